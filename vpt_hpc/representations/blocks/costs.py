"""What blocks cost, from their sizes alone. The constants are fits to measured runs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from symmetry.local import combine, mapped

from ...linalg.blocks.layout import ENTRIES_AT_A_TIME, Blocks
from ...linalg.blocks.no_jump import KEPT_BYTES, first_restart
from ...models.liouvillian import Family
from .. import hilbert
from ..costs import INTERPRETER_BYTES, STIFF, Costs, SparseCosts
from .recipe import Structure

_WORK_VECTORS = 12
MAX_BLOCKS = 4096
"""Each block costs some calls a product, so charges that cut finer than this are not used."""


@dataclass(frozen=True)
class BlockCosts(Costs):
    """`nonzeros` are those of the reduced matrices, of which there are some `sandwiches`."""

    blocks: Blocks
    states: int
    sandwiches: float
    iterations: int

    solvers = ("no_jump",)

    @property
    def _sides(self) -> np.ndarray:
        return np.sqrt(np.prod(self.blocks.shapes, axis=1, dtype=float))

    @property
    def build_seconds(self) -> float:
        return 0.03 + 3e-7 * self.nonzeros + 2e-4 * self.sandwiches

    @property
    def spectrum_seconds(self) -> float:
        return float(np.sum(5e-5 + 5e-10 * self._sides**3))

    @property
    def spectrum_bytes(self) -> float:
        return 40 * self.unknowns

    def seconds(self, linear: str) -> float:
        sides, parts = self._sides, self.blocks.parts
        factors = np.sum(1e-4 + 1.4e-9 * sides**2 * (sides + 300))
        product = np.sum(8e-5 + 3e-10 * sides**2 * (sides + 100)) + 5e-6 * self.sandwiches
        product += 1e-10 * self.nonzeros * np.average(sides, weights=sides)
        return float(parts * (factors + self.iterations * product))

    def solver_bytes(self, linear: str, ranks: int) -> float:
        largest, unknowns = self._sides.max() ** 2 * self.blocks.parts, self.unknowns
        factors = max(32 * unknowns / ranks, 32 * largest, min(KEPT_BYTES, 1500 * unknowns) / ranks)
        received = 16 * min(unknowns, ENTRIES_AT_A_TIME + largest) * (ranks > 1)
        vectors = (
            8
            * (1.5 * min(first_restart(unknowns), 1.2 * self.iterations) + _WORK_VECTORS)
            * unknowns
            / ranks
        )
        matrices = 40 * self.nonzeros / min(ranks, len(self._sides)) + 200 * self.states
        return INTERPRETER_BYTES + factors + received + vectors + matrices + 24 * largest

    def useful_ranks(self, linear: str) -> int:
        return max(1, int(self.seconds(linear) / 0.15))


@dataclass(frozen=True)
class AssembledCosts(SparseCosts):
    """Each rank assembles a whole term before it keeps its own rows."""

    @property
    def build_seconds(self) -> float:
        return 0.03 + 4e-7 * self.nonzeros

    def solver_bytes(self, linear: str, ranks: int) -> float:
        return super().solver_bytes(linear, ranks) + 60 * self.nonzeros


def block_costs(structure: Structure, family: Family, is_assembled: bool) -> Costs:
    orbits, blocks, density = structure.orbits, structure.blocks, structure.orbits.states.density
    moduli = (dict(mapped(abs, local.items())) for local in hilbert.hamiltonians(family))
    pattern = combine(((1, local) for local in moduli), entrywise=True)
    beside = mapped(lambda m: sp.csr_array(sp.triu(m, 1) + sp.tril(m, -1)), pattern.items())
    # The entries in a row of a generator and of each kind of jump, and how many of those there are.
    own, jumps = 1 + sum(map(density, beside)), list[tuple[float, float]]()
    for term in (term for term in family.terms if term.channels is not None):
        assert term.channels is not None
        jumps.append((sum(map(density, term.pieces)), len(term.channels)))
        own += jumps[-1][0] ** 2
    single = (p for t in family.terms if t.is_jump and t.channels is None for p in t.pieces)
    for jump, _ in orbits.channels(single):
        places = orbits.group.order / len(orbits.fixing(jump[0]))
        jumps.append((density(jump) * places / 2, places))
    size, largest = blocks.starts[-1], max(map(max, blocks.shapes))
    if is_assembled:
        nonzeros = size * min(size, 4 * own + 2 * sum(4 * row**2 * count for row, count in jumps))
        return AssembledCosts(
            size, nonzeros, 0.5 * size**2, 0.2 * size**3, STIFF, size / 4, largest
        )
    rows = sum(left.size * left.partners for left, _ in structure.components)
    nonzeros = rows * (own + sum(row * count for row, count in jumps))
    sandwiches = len(blocks.shapes) * (2 + sum(count for _, count in jumps))
    iterations = 36 if len(family.dims) > 1 else 80
    return BlockCosts(size, nonzeros, blocks, orbits.states.count, sandwiches, iterations)
