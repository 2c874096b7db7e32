"""The entries of blocks of the reduced space as a basis.

A conserved charge can leave thousands of blocks of one entry, so all are treated at once.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.hashing import Lookup
from symmetry.local import LocalSum, Sites
from symmetry.states import Entries

from ...linalg.blocks.layout import Blocks
from ...linalg.blocks.terms import Recipe, Sandwich, Sides
from ...models.liouvillian import Family, Source
from ..blocks.operators import BlockOperators
from ..blocks.recipe import decay_rates
from ..protocol import Basis, Spectrum
from .terms import reduced


def _runs(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths in turn: each item's run, and its place in that."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


class EmitterBasis(BlockOperators):
    """A `protocol.Basis` whose complex entries are those of R at some `rows` and `columns`."""

    def __init__(self, sector: Any) -> None:
        self.sector, self._space, labels = sector, sector.space, sector.charges.labels
        self._members, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        self._firsts, pairs = np.r_[0, np.cumsum(sizes)], sector.pairs
        blocks, places = _runs(sector.shapes.prod(axis=1))
        sides = zip(pairs[blocks].T, np.divmod(places, sector.shapes[blocks, 1]), strict=True)
        self.rows, self.columns = (self._members[self._firsts[own] + n] for own, n in sides)
        self._lookup = Lookup(self.rows * self._space.count + self.columns)
        self._identity = sp.eye_array(self._space.count, format="csr")

    @property
    def _blocks(self) -> Blocks:  # type: ignore[override]
        return self.sector.blocks

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._lookup(rows.astype(np.int64) * self._space.count + columns)

    def _mirror_images(self) -> np.ndarray:
        return self._places(self.columns, self.rows)

    @cached_property
    def _unpacking(self) -> sp.csr_array:
        """From a vector to the complex entries."""
        own = sp.eye_array(self.sector.dimension, format="csr")
        if not self.sector.is_hermitian:
            return sp.csr_array(sp.kron(own, [[1, 1j]], "csr"))
        return (0.5 + 0.5j) * own + (0.5 - 0.5j) * own[self._mirror_images()]

    def _outer(self, left: sp.sparray, right: sp.sparray, source: "EmitterBasis") -> Entries:
        """The entries of R ↦ left R right†, from those of a source to these."""
        a, b = sp.csc_array(left), sp.csc_array(right)
        widths = np.diff(b.indptr)[source.columns]
        columns, places = _runs(np.diff(a.indptr)[source.rows].astype(np.int64) * widths)
        i, j = np.divmod(places, widths[columns])
        i, j = i + a.indptr[source.rows[columns]], j + b.indptr[source.columns[columns]]
        is_inside = (rows := self._places(a.indices[i], b.indices[j])) >= 0
        return Entries(
            rows[is_inside], columns[is_inside], (a.data[i] * b.data[j].conj())[is_inside]
        )

    def _entries(self, family: Family) -> Iterator[list[Entries]]:
        generators, jumps = reduced(self._space, family)
        for term, generator in enumerate(generators):
            sides = [(generator, self._identity), (self._identity, generator)]
            sides += [(j.weights[term] * j.left, j.right) for j in jumps if j.weights[term]]
            yield [self._outer(left, right, self) for left, right in sides]

    def _recipe(self, family: Family) -> Recipe:
        own, pairs, labels = (
            reduced(self._space, family),
            self.sector.pairs,
            self.sector.charges.labels,
        )
        sets = np.split(self._members, self._firsts[1:-1])
        number = {pair: n for n, pair in enumerate(map(tuple, pairs.tolist()))}

        def sides(block: int) -> Sides:
            left, right = ([g[sets[a]][:, sets[a]] for g in own.generators] for a in pairs[block])
            return left, left if self.sector.is_hermitian else right

        def jumps(targets: Collection[int], sources: Collection[int]) -> list[Sandwich]:
            found = []
            for left, right, weights in own.jumps:
                moves = np.full((2, len(sets)), -1)
                for move, (rows, columns) in zip(
                    moves, (left.nonzero(), right.nonzero()), strict=True
                ):
                    move[labels[columns]] = labels[rows]
                for source in sources:
                    a, b = pairs[source]
                    if (target := number.get((moves[0, a], moves[1, b]), -1)) in targets:
                        first = second = left[sets[moves[0, a]]][:, sets[a]]
                        if left is not right or a != b:
                            second = right[sets[moves[1, b]]][:, sets[b]]
                        found.append(Sandwich(target, source, first, second, weights))
            return found

        return Recipe(sides, jumps, decay_rates(family))

    def source(self, source: Source, steady: Basis, rows: range) -> sp.csr_array:
        assert isinstance(steady, EmitterBasis)
        each = []
        for factor, *both in source.sides:
            left, right = (self._identity if o is None else self._space.operator(o) for o in both)
            each.append(self._outer(factor * left, right.conj().T, steady))
        *places, values = map(np.concatenate, zip(*each, strict=True))
        shape = len(self.rows), len(steady.rows)
        found = sp.csr_array((values, tuple(places)), shape) @ steady._unpacking
        both = sp.kron(found.real, [[1], [0]], "csr") + sp.kron(found.imag, [[0], [1]], "csr")
        return sp.csr_array(both)[rows.start : rows.stop]

    def _functional(self, operator: sp.sparray) -> sp.csr_array:
        """One row."""
        entries = sp.coo_array(operator)
        is_inside = (places := self._places(entries.col, entries.row)) >= 0
        arrays = entries.data[is_inside], places[is_inside], [0, is_inside.sum()]
        return sp.csr_array(arrays, shape=(1, len(self.rows))) @ self._unpacking

    def _traces(self) -> sp.csr_array:
        trace = self._functional(self._identity)
        both = sp.csr_array(sp.vstack([trace.real, trace.imag], "csr"), copy=True)
        both.eliminate_zeros()
        return both[: self.sector.has_trace * (2 - self.sector.is_hermitian)]

    def functional(self, operator: LocalSum, rows: range) -> np.ndarray:
        return self._functional(self._space.operator(operator)).toarray()[0, rows.start : rows.stop]

    def populations(self, sites: Sites) -> sp.csr_array:
        paths = self._space.stacked(self._space.kinds(sites))
        count = prod(self.sector.dims[site] for site in sites)
        each = (self._functional(paths[n::count].T @ paths[n::count]).real for n in range(count))
        return sp.csr_array(sp.vstack(list(each), "csr"))

    def frobenius_weights(self) -> np.ndarray:
        return np.exp(-self._space.dilutions[self.rows]).repeat(2 - self.sector.is_hermitian)

    def eigenvalues(self, vector: np.ndarray) -> Spectrum:
        entries, sides = self._unpacking @ vector, self.sector.shapes[:, 0]
        of_entry, values, dilutions = np.repeat(sides, sides**2), [], []
        for side in np.unique(sides):
            values.append(np.linalg.eigvalsh(entries[of_entry == side].reshape(-1, side, side)))
            dilutions.append(self._space.dilutions[self.rows[of_entry == side][::side]])
        return Spectrum(
            np.concatenate(values, None), np.ones(sides.sum()), np.concatenate(dilutions)
        )

    def to_matrix(self, vector: np.ndarray, sites: Sequence[int] | None = None) -> np.ndarray:
        sites = range(len(self.sector.dims)) if sites is None else sites
        paths = self._space.stacked(self._space.kinds(sites))
        state = sp.csr_array(
            (self._unpacking @ vector, (self.rows, self.columns)), self._identity.shape
        )
        count = prod(self.sector.dims[site] for site in sites)
        left, right = (_by_level(own, count) for own in (paths @ state, paths))
        used = np.flatnonzero(np.diff(right.indptr))
        if len(used) > 4 * count:
            return (left @ right.T).toarray()
        return left[:, used].toarray() @ right[:, used].toarray().T

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        paths = self._space.paths(self._space.kinds(range(len(self.sector.dims))))
        entries = np.sum([own.T @ matrix @ own for own, _ in paths], axis=0)[
            self.rows, self.columns
        ]
        return entries.real + entries.imag

    def from_product(self, states: Sequence[np.ndarray]) -> np.ndarray:
        entries = self._space.product(states)[self.rows, self.columns]
        return entries.real + entries.imag


def _by_level(stacked: sp.sparray, count: int) -> sp.csc_array:
    """With a row for each level of the last factor, and all other indices in the columns."""
    own = sp.coo_array(stacked)
    others, levels = np.divmod(own.row.astype(np.int64), count)
    shape = count, own.shape[0] // count * own.shape[1]
    return sp.csc_array((own.data, (levels, others * own.shape[1] + own.col)), shape)
