"""The entries of a sector's blocks as a basis: its operators, functionals and matrices."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from symmetry.local import LocalSum, Sites, adjoint

from ...linalg.blocks.layout import overlaps
from ...linalg.blocks.terms import Recipe, Sandwich
from ...models.liouvillian import Family, Source
from ..protocol import Basis, Sector, Spectrum
from . import matrices
from .operators import BlockOperators
from .recipe import Structure, averaged, recipe, sandwiches


class BlockBasis(BlockOperators):
    """A `protocol.Basis` of the entries of all blocks, each times √d for its d partners."""

    def __init__(self, sector: Sector, structure: Structure) -> None:
        self.sector, self.structure, self._blocks = sector, structure, structure.blocks

    def _recipe(self, family: Family) -> Recipe:
        return recipe(self.structure, family)

    def _touching(self, rows: range) -> Iterator[tuple[int, slice, slice]]:
        """Each block with entries among some rows: those entries, and their place in the rows."""
        spans = list(map(self._blocks.span, range(len(self._blocks.shapes))))
        return ((block, entries, place) for block, entries, _, place in overlaps(spans, [rows]))

    def source(self, source: Source, steady: Basis, rows: range) -> LinearOperator:
        assert isinstance(steady, BlockBasis)
        ours, theirs = ends = self.structure, steady.structure
        targets, every = (
            {block for block, *_ in self._touching(rows)},
            range(len(theirs.components)),
        )
        # Moving a piece by g multiplies its part in this sector by the character.
        phases = None if ours.characters is None else ours.characters.conj()
        found: list[Sandwich] = []
        if source.partner is not None and all(source.operators):
            A, B = source.operator.total(), adjoint(source.partner.total())
            sides = ours.reduction(A, theirs, beside=B), ours.reduction(B, theirs, beside=A)
            found += sandwiches(sides, ends, targets, every, np.array(source.left))
        pieces = source.operator.total().items() if source.partner is None else ()
        for sites, matrix in ours.orbits.summed(pieces, phases):
            one = ours.reduction({sites: sp.eye_array(matrix.shape[0], format="csr")}, theirs)
            for factor, is_left in (source.left, True), (source.right, False):
                if factor:
                    own = ours.reduction({sites: matrix if is_left else matrix.conj().T}, theirs)
                    sides = (own, one) if is_left else (one, own)
                    found += sandwiches(sides, ends, targets, every, np.array(factor))
        action = partial(self._source_times, found, theirs, rows)
        return LinearOperator((len(rows), steady.sector.size), action, dtype=float)

    def _source_times(
        self, found: list[Sandwich], steady: Structure, rows: range, vector: np.ndarray
    ) -> np.ndarray:
        states, image = matrices.complex_blocks(steady.blocks, vector.ravel()), np.zeros(len(rows))
        sums = {b: np.zeros(self._blocks.shapes[b], complex) for b, *_ in self._touching(rows)}
        for own in found:
            half = own.left @ states[own.source]
            sums[own.target] += own.weights * (own.right.conj() @ half.T).T
        for block, entries, place in self._touching(rows):
            image[place] = sums[block].view(float).ravel()[entries]
        return image

    def _traces(self) -> sp.csr_array:
        blocks, count = self._blocks, self._blocks.parts * self.sector.has_trace
        columns, values = [np.zeros(0, int)], [np.zeros(0)]
        for block, (left, right) in enumerate(self.structure.components if count else ()):
            if left is right:
                columns.append(
                    blocks.starts[block] + count * (left.size + 1) * np.arange(left.size)
                )
                values.append(np.full(left.size, np.sqrt(left.partners)))
        places = np.add.outer(np.arange(count), np.concatenate(columns))
        arrays = (
            np.tile(np.concatenate(values), count),
            places.ravel(),
            places.shape[1] * np.arange(count + 1),
        )
        return sp.csr_array(arrays, shape=(count, self.sector.size))

    def functional(self, operator: LocalSum, rows: range) -> np.ndarray:
        own, found = self.structure, np.zeros(len(rows), complex)
        reductions = own.reductions(operator, own.characters)
        for block, entries, place in self._touching(rows):
            left, right = own.components[block]
            reduced = np.sqrt(left.partners) * averaged(reductions, right, left)
            if self._blocks.parts == 1:
                whole = ((reduced.T + reduced) / 2 + 0.5j * (reduced.T - reduced)).toarray("C")
            else:
                whole = np.multiply.outer(reduced.T.toarray("C"), [1, 1j])
            found[place] = whole.ravel()[entries]
        return found

    def populations(self, sites: Sites) -> sp.csr_array:
        orbits, parts = self.structure.orbits, []
        states, counts = orbits.up_to(orbits.fixing(sites))
        for block, (own, _) in enumerate(self.structure.components):
            is_own = orbits.label_of[states] == own.label
            frames, starts, _ = own.frames(states[is_own])
            overlaps = frames.conj().swapaxes(1, 2) @ frames
            packed = (
                (overlaps.real + overlaps.imag) * counts[is_own, None, None] / np.sqrt(own.partners)
            )
            state, row, column = np.nonzero(packed)
            places = (
                self._blocks.starts[block]
                + (starts[state] + row) * own.size
                + starts[state]
                + column
            )
            levels = orbits.states.levels(states[is_own], sites)[state]
            parts.append((packed[state, row, column], levels, places))
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        shape = len(orbits.states.steps(sites)), self.sector.size
        return sp.csr_array((values, tuple(places)), shape=shape)

    def frobenius_weights(self) -> np.ndarray:
        return np.broadcast_to(1.0, self.sector.size)

    def eigenvalues(self, vector: np.ndarray) -> Spectrum:
        counts = [left.partners for left, _ in self.structure.components]
        blocks = zip(matrices.complex_blocks(self._blocks, vector), counts, strict=True)
        values = [np.linalg.eigvalsh(block) / np.sqrt(count) for block, count in blocks]
        return Spectrum(np.concatenate(values), np.repeat(counts, list(map(len, values))))

    def to_matrix(self, vector: np.ndarray, sites: Sequence[int] | None = None) -> np.ndarray:
        blocks = matrices.complex_blocks(self._blocks, vector)
        return matrices.partial_trace(self.structure, blocks, sites)

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        return _packed(matrices.projected(self.structure, matrix))

    def from_product(self, states: Sequence[np.ndarray]) -> np.ndarray:
        return _packed(matrices.of_product(self.structure, states))


def _packed(blocks: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([(block.real + block.imag).ravel() for block in blocks])
