"""What blocks cost, from their sizes alone. The constants are fits to measured runs."""

from dataclasses import dataclass

import numpy as np

from ...linalg.blocks.layout import ENTRIES_AT_A_TIME, Blocks
from ...linalg.blocks.no_jump import KEPT_BYTES, first_restart
from ...models.liouvillian import Family
from .. import hilbert
from ..costs import INTERPRETER_BYTES, Costs
from .recipe import Structure

_WORK_VECTORS = 12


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


def block_costs(structure: Structure, family: Family) -> BlockCosts:
    orbits, blocks = structure.orbits, structure.blocks
    rows = sum(left.size * left.partners for left, _ in structure.components)
    pattern = hilbert.no_jump_pattern([family]).values()
    nonzeros = rows * (
        1 + sum((m.nnz - np.count_nonzero(m.diagonal())) / m.shape[0] for m in pattern)
    )
    sandwiches = 2.0 * len(blocks.shapes)
    for (sites, jump), _ in orbits.channels(hilbert.jumps([family])):
        places = orbits.group.order / len(orbits.fixing(sites))
        nonzeros += rows * jump.nnz / jump.shape[0] * places**2 / 2
        sandwiches += len(blocks.shapes) * places
    iterations = 36 if len(family.dims) > 1 else 80
    return BlockCosts(
        blocks.starts[-1], nonzeros, blocks, orbits.states.count, sandwiches, iterations
    )
