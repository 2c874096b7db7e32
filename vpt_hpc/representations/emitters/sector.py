"""A sector of identical sites, as the planner sees it."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from math import factorial, prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from symmetry import group, irreps
from symmetry.charges import Charges
from symmetry.hashing import Lookup
from symmetry.local import LocalSum, Sites
from symmetry.schur import Emitters, total_size
from symmetry.states import MAX_STATES

from ...errors import TooLargeError
from ...linalg.blocks.layout import Blocks
from ...machine import format_count, require_memory
from ...models.liouvillian import Family, Liouvillian, Source
from ...parallel import Team
from .. import hilbert
from ..blocks.costs import MAX_BLOCKS, AssembledCosts, BlockCosts
from ..costs import Costs, band_widths
from ..orbits.sector import steady_sector
from ..orbits.symmetries import fits_orbits, is_in_reach_of_orbits
from .basis import EmitterBasis
from .terms import reduced

_FEW_CLASSES, _FEW_LEVELS = 3, 4
_ITERATIONS = 150
"""Collective jumps are many between two decays of the slowest mode."""


@dataclass(frozen=True, eq=False)
class EmitterSector:
    """A `protocol.Sector` of the reduced space, with a block for each of some `pairs` of charges.

    Blocks hold their probabilities, each at most 1. The Frobenius norm would weigh them by up to
    2^−N/2, and no residual in it would say anything.
    """

    space: Emitters
    dims: tuple[int, ...]
    charges: Charges
    pairs: np.ndarray
    identity: Callable[[], list[Any]]
    is_hermitian: bool = True
    is_assembled: bool = True

    is_entrywise = True
    is_isometric = False

    @cached_property
    def shapes(self) -> np.ndarray:
        return np.bincount(self.charges.labels)[self.pairs]

    @cached_property
    def dimension(self) -> int:
        return int(self.shapes.prod(axis=1).sum())

    @property
    def size(self) -> int:
        return self.dimension * (2 - self.is_hermitian)

    @cached_property
    def has_trace(self) -> bool:
        return bool(np.any(self.pairs[:, 0] == self.pairs[:, 1]))

    @cached_property
    def blocks(self) -> Blocks:
        colours = self.charges.colours()[self.pairs[:, 0]].tolist()
        return Blocks(list(map(tuple, self.shapes.tolist())), colours, 2 - self.is_hermitian)

    @cached_property
    def key(self) -> str:
        parts = [*self.space.classes, self.charges.labels, self.pairs, self.size]
        described = repr([np.asarray(part).tolist() for part in parts])
        return f"emitters {hashlib.sha256(described.encode()).hexdigest()[:16]}"

    def symmetry(self) -> str:
        sizes = " and ".join(str(len(sites)) for sites in self.space.classes if len(sites) > 1)
        blocks = f"{len(self.pairs):,} block(s) of up to {self.shapes.max():,} states"
        return f"all permutations of {sizes} identical sites, and charges: {blocks}"

    def representative(self, sites: Sites) -> Sites:
        return self.space.first(sites)

    def costs(self, family: Family) -> Costs:
        generators, jumps = reduced(self.space, family)
        pattern = sum(map(abs, generators[1:]), abs(generators[0]))
        sides = [(self._entries(jump.left, 0), self._entries(jump.right, 1)) for jump in jumps]
        own = self._entries(pattern, 0), self._entries(pattern, 1)
        if not self.is_assembled:
            nonzeros = sum(float(left.sum()) for left, _ in [own, *sides])
            count = (2 + len(jumps)) * len(self.pairs)
            return BlockCosts(
                self.size, nonzeros, self.blocks, self.space.count, count, _ITERATIONS
            )
        products = [*sides, (own[0], self.shapes[:, 1]), (self.shapes[:, 0], own[1])]
        nonzeros = sum(float(left @ right) for left, right in products) * self.size / self.dimension
        links = sum((abs(jump.left) for jump in jumps), pattern)
        width = max(np.mean(band_widths(links) - 1), 1) * self.size / self.space.count
        factors = self.size * max(width, 1), self.size * max(width, 1) ** 2
        largest = int(self.shapes.max())
        return AssembledCosts(self.size, nonzeros, *factors, _ITERATIONS, width, largest)

    def _entries(self, matrix: sp.csr_array, side: int) -> np.ndarray:
        """How many a matrix has in the columns that one side of each block spans."""
        labels = self.charges.labels[matrix.indices]
        return np.bincount(labels, minlength=self.charges.count)[self.pairs[:, side]] * 1.0

    def check_size(self) -> None:
        """Its states are listed already."""

    def entrywise(self) -> "EmitterSector":
        return self

    def matrix_free(self) -> "EmitterSector":
        is_square = not self.is_hermitian or np.array_equal(*self.pairs.T)
        if len(self.pairs) > MAX_BLOCKS or not is_square:
            raise TooLargeError(
                f'linear = "no_jump" does not take these {len(self.pairs):,} blocks of identical '
                'sites. Use linear = "auto".'
            )
        return replace(self, is_assembled=False)

    def reached_by(self, sources: Sequence[Source], is_complex: bool) -> "EmitterSector":
        sides, mean = (both for source in sources for _, *both in source.sides), self.space.operator
        links = ([o if o is None else [mean(o).nonzero()] for o in both] for both in sides)
        pairs = self.charges.fed(links, list(map(tuple, self.pairs.tolist())))
        return replace(self, pairs=np.array(pairs), is_hermitian=False)

    @cached_property
    def basis(self) -> EmitterBasis:
        return EmitterBasis(self)

    def shared_basis(self, team: Team) -> AbstractContextManager[EmitterBasis]:
        return nullcontext(self.basis)


def emitter_sector(
    families: Sequence[Family], fields: Sequence[LocalSum] = (), uses_charges: bool = True
) -> EmitterSector | None:
    """That of the steady state, if identical sites make up most of the symmetry."""
    liouvillian = families[0]
    assert isinstance(liouvillian, Liouvillian)
    model, dims = liouvillian.model, liouvillian.dims
    limit = group.MAX_ORDER if fits_orbits(model, fields) else 5
    if model._fermions or model._max_excitations or factorial(len(dims)) <= limit:
        return None
    classes = hilbert.invariance(model, families, fields).classes()
    order, levels = (
        prod(factorial(len(c)) for c in classes),
        max(dims[c[0]] * (len(c) > 1) for c in classes),
    )
    is_plain = len(classes) <= _FEW_CLASSES and levels <= _FEW_LEVELS
    if order <= (limit if is_plain else max(limit, irreps.MAX_ORDER)):
        return None
    if (count := total_size(dims, classes)) > MAX_STATES:
        raise TooLargeError(
            f"With all its symmetry the model has {format_count(count)} states, and the limit is "
            f"{MAX_STATES:,}. Use fewer sites or levels, or make more sites identical."
        )
    space = Emitters(dims, classes)
    charges = _charges(space, families, uses_charges)
    kept = hilbert.populated(charges, liouvillian) if uses_charges else np.arange(charges.count)

    def identity() -> list[Any]:
        """Orbits have solved such jobs, which are stored under the subgroup that they took."""
        return (
            steady_sector(model, "auto", *families).identity()
            if is_in_reach_of_orbits(model)
            else classes
        )

    return EmitterSector(space, dims, charges, np.c_[kept, kept], identity)


def _charges(space: Emitters, families: Sequence[Family], uses_charges: bool) -> Charges:
    each = [reduced(space, family) for family in families]
    keeping = [generator.nonzero() for own in each for generator in own.generators]
    if not uses_charges:
        firsts = np.unique(space.shapes, return_index=True, return_inverse=True)[1:]
        keeping.append((firsts[0][firsts[1]], np.arange(space.count)))
    maps = [(abs(jump.left) + abs(jump.right)).nonzero() for own in each for jump in own.jumps]
    return Charges.finest(space.count, keeping, maps)


def symmetric_sectors(steady: EmitterSector) -> Iterator[EmitterSector]:
    """All symmetric operators: those with the steady state, and then the others by size."""
    charges, count = steady.charges, steady.charges.count
    (shapes := np.zeros(count, int))[charges.labels] = steady.space.shapes
    remedy = "Use fewer sites."
    require_memory(200 * np.square(np.bincount(shapes)).sum(), "The list of sectors", remedy)
    members = sp.csr_array((np.ones(count), (np.arange(count), shapes)))
    pairs = np.transpose((members @ members.T).sorted_indices().nonzero()).astype(int)
    find, every = Lookup(pairs @ [count, 1]), np.arange(len(pairs))
    is_diagonal = pairs[:, 0] == pairs[:, 1]
    images = [find(pairs @ [1, count]), np.where(is_diagonal, is_diagonal.argmax(), every)]
    for moved in (move[pairs] for move in charges.moves):
        images.append(np.where(moved.min(axis=1) >= 0, find(moved @ [count, 1]), every))
    links = np.ones(len(images) * len(pairs)), (np.tile(every, len(images)), np.concatenate(images))
    parts = connected_components(sp.coo_array(links, (len(pairs),) * 2), directed=False)[1]
    sizes = np.bincount(parts)
    sizes[parts[is_diagonal.argmax()]] = len(pairs) + 1
    for part in np.argsort(-sizes, kind="stable"):
        yield replace(steady, pairs=pairs[parts == part])
