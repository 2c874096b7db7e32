"""Which site permutations leave operators and dissipators alone, from their matrix elements.

An *element* is a product of one |m⟩⟨n| on each of some sites. A permutation takes it to another,
times a sign for fermions. So no superoperator is formed, and terms may have any number of sites.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from . import group
from .hashing import Lookup, hashing
from .local import Piece, exchange_signs

_SAME, _SAME_COLOUR = 1e-12, 1e-9


class _Elements:
    """The different elements of some pieces, with their `values` in a row for each piece.

    Supports are padded with a site past the last, so that all are equally long.
    """

    def __init__(self, pieces: Sequence[Piece], dims: Sequence[int], fermions: bool) -> None:
        self._count = len(dims)
        self._hashing, sharing = np.append(hashing(len(dims)), 0), dict[tuple, list[int]]()
        for number, (sites, matrix) in enumerate(pieces):
            sharing.setdefault((id(matrix), *(dims[site] for site in sites)), []).append(number)
        width = max((len(key) - 1 for key in sharing), default=1)
        places, owners, values = [np.zeros((3, 0, width), int)], [np.zeros(0, int)], [np.zeros(0)]
        for (_, *own), numbers in sharing.items():
            entries, count = pieces[numbers[0]][1].tocoo(), len(numbers)
            part = np.zeros((3, count, entries.nnz, width), int)
            part[0] = len(dims)
            part[0, ..., : len(own)] = np.array([pieces[n][0] for n in numbers])[:, None]
            for side, levels in zip(part[1:], (entries.row, entries.col), strict=True):
                side[..., : len(own)] = np.transpose(np.unravel_index(levels, own))
            places.append(part.reshape(3, -1, width))
            owners.append(np.repeat(numbers, entries.nnz))
            values.append(np.tile(entries.data, count))
        self._sites, self._rows, self._columns = every = np.concatenate(places, axis=1)
        keys, firsts, kinds = np.unique(self._keys(self._sites), True, True)
        self._sites, self._rows, self._columns = every[:, firsts]
        self._lookup, shape = Lookup(keys), (len(pieces), len(keys))
        self.values = sp.csr_array((np.concatenate(values), (np.concatenate(owners), kinds)), shape)
        self.parities = (self._rows + self._columns).sum(axis=1) % 2
        self.has_signs = fermions and width > 1

    def _keys(self, sites: np.ndarray) -> np.ndarray:
        return (self._hashing[sites] * (1 + (self._rows << 20) + self._columns)).sum(axis=1)

    def moved(self, permutation: np.ndarray) -> tuple[np.ndarray, np.ndarray | int]:
        """Each one's image, or −1 if that is not among them, and its sign."""
        sites = np.append(permutation, self._count)[self._sites]
        sides = (self._rows, self._columns) if self.has_signs else ()
        signs = np.prod([exchange_signs(side, sites) for side in sides], axis=0)
        return self._lookup(self._keys(sites)), signs

    def marks(self, seed: int) -> sp.csr_array:
        """For each element and site, an arbitrary number that depends on what acts there."""
        a, b, c = np.random.default_rng(seed).uniform(1, 2, 3)
        own = np.sin(a * self._rows + b * self._columns + c) * (self._sites < self._count)
        own *= 2 + np.sin(own.sum(axis=1, keepdims=True))
        rows = np.indices(own.shape)[0].ravel()
        return sp.csr_array(
            (own.ravel(), (rows, self._sites.ravel() % self._count)), (len(own), self._count)
        )

    def features(self, values: np.ndarray) -> np.ndarray:
        """A table by pairs of sites that moves with them. Tiny values count as much as others."""
        sizes = np.where(values == 0, 1, np.abs(values))
        phases = np.abs(values) / sizes if self.has_signs else values / sizes
        weights = ((0.6 + 0.8j) * phases).real + np.log(sizes) / 7
        return (self.marks(0).T @ sp.csr_array(self.marks(1) * weights[:, None])).toarray()


class Sum:
    """An operator: some pieces times `weights`, which are what is left of parts of some `sizes`."""

    def __init__(
        self,
        pieces: Sequence[Piece],
        dims: Sequence[int],
        fermions: bool,
        weights: np.ndarray | None = None,
        sizes: np.ndarray | None = None,
    ) -> None:
        self._elements = own = _Elements(pieces, dims, fermions)
        weights = np.ones(len(pieces)) if weights is None else weights
        self._values = own.values.T @ weights
        self._slack = _SAME * (abs(own.values).T @ (np.abs(weights) if sizes is None else sizes))
        self._values[np.abs(self._values) <= self._slack / 10] = 0
        self.keeps_parity = not self._values[own.parities == 1].any()

    def factor(self, permutation: np.ndarray) -> complex:
        """The number that a permutation multiplies it by, or NaN if it changes it otherwise."""
        if not self._values.any():
            return 1
        places, signs = self._elements.moved(permutation)
        moved, there = signs * self._values, np.append(self._values, 0)[places]
        if not there[largest := np.abs(moved).argmax()]:
            return np.nan
        factor = complex(moved[largest] / there[largest])
        slack = self._slack + np.append(self._slack, 0)[places]
        return factor if np.all(np.abs(moved - factor * there) <= slack) else np.nan

    def holds(self, permutation: np.ndarray) -> bool:
        return bool(abs(self.factor(permutation) - 1) <= _SAME)

    def features(self) -> Iterator[np.ndarray]:
        yield self._elements.features(self._values)


class Dissipator:
    """Σ rate × D[J], where each J is a row of `channels` times the pieces.

    That is a matrix Γ between elements, which is never formed: a random vector tests it.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        dims: Sequence[int],
        fermions: bool,
        channels: sp.sparray,
        rates: np.ndarray,
    ) -> None:
        self._elements = own = _Elements(pieces, dims, fermions)
        self._jumps, self._rates = sp.csr_array(channels @ own.values), rates
        self._vector = np.random.default_rng(0).uniform(1, 2, self._jumps.shape[1])
        self._image, moduli = self._times(self._vector), abs(self._jumps)
        self._slack = _SAME * (moduli.T @ (np.abs(rates) * (moduli @ self._vector)))
        self.keeps_parity = not np.any((moduli @ own.parities) * (moduli @ (1 - own.parities)))

    def _times(self, vector: np.ndarray) -> np.ndarray:
        return self._jumps.T @ (self._rates * (self._jumps.conj() @ vector))

    def holds(self, permutation: np.ndarray) -> bool:
        places, signs = self._elements.moved(permutation)
        if np.any(places < 0):
            return False
        image = signs * self._times(signs * self._vector[places])
        return bool(np.all(np.abs(image - self._image[places]) <= self._slack[places]))

    def features(self) -> Iterator[np.ndarray]:
        own, moduli = self._elements, abs(self._jumps)
        yield own.features((moduli * moduli).T @ np.abs(self._rates))
        if not own.has_signs:
            left, right = (self._jumps @ own.marks(seed) for seed in (0, 1))
            table = (left.T @ sp.csr_array(right.conj() * self._rates[:, None])).toarray()
            yield ((0.6 + 0.8j) * table).real / np.abs(table).max(initial=1e-300)


class Invariance:
    """The symmetry that some operators and dissipators share."""

    def __init__(self, parts: Sequence[Sum | Dissipator], dims: Sequence[int]) -> None:
        self._parts, self._dims = parts, np.array(dims)

    def holds(self, permutation: np.ndarray) -> bool:
        is_alike = np.array_equal(self._dims[permutation], self._dims)
        return is_alike and all(part.holds(permutation) for part in self._parts)

    def conserves(self, odd: object) -> bool:
        """Whether it keeps the parity of the sum of all levels, a lattice's only one."""
        return all(part.keeps_parity for part in self._parts)

    def _colours(self) -> np.ndarray:
        """Numbers for the sites and their ordered pairs, which every symmetry keeps."""
        colours = np.diag(self._dims).ravel()
        for table in (table.ravel() for part in self._parts for table in part.features()):
            ranking = np.lexsort([table, colours])
            is_new = np.diff(table[ranking]) > _SAME_COLOUR * max(1, np.abs(table).max())
            colours[ranking] = np.r_[0, np.cumsum(is_new | (np.diff(colours[ranking]) > 0))]
        return colours.reshape(len(self._dims), -1)

    def automorphisms(self, likely: Sequence[np.ndarray]) -> np.ndarray:
        """All symmetries or, if those are too many, a subgroup with the `likely` ones."""
        candidates, count = group.graph_generators(self._colours()), len(self._dims)
        valid = list(filter(self.holds, candidates))
        if (
            len(valid) < len(candidates)
            and (whole := group.generate(candidates, count)) is not None
        ):
            return whole[list(map(self.holds, whole))]
        return group.bounded_subgroup([*filter(self.holds, likely), *valid], count)

    def classes(self) -> list[np.ndarray]:
        """Sets of sites that can be permuted in any way, and each other site alone."""
        found: list[np.ndarray] = []
        for sites in group.twins(self._colours()):
            holds = all(map(self.holds, group.shuffles(sites, len(self._dims))))
            found += [sites] if holds else list(sites[:, None])
        return found
