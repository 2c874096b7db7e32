"""Identical sites by Schur–Weyl duality, which for spins is the Dicke basis.

N sites of d levels make up ⊕ V_λ ⊗ M_λ over the partitions λ of N. Permutations act on M_λ alone,
so a symmetric ρ is ⊕ R_λ ⊗ 1/dim M_λ, and R is a density matrix on the *reduced space* ⊕ V_λ.
Its states are Gelfand–Tsetlin patterns. Taking one site off embeds V_λ in V_μ ⊗ ℂᵈ, for each μ
with one box less, and that gives the action of any local term.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, product
from math import comb, prod

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from .basis import kron_all, regrouped
from .hashing import Lookup, hashing
from .local import LocalSum, Sites

CANCELLED = 32 * np.finfo(float).eps
"""Each coefficient is a product of several square roots."""

Path = tuple[sp.csr_array, sp.csr_array]
"""An isometry from each V_λ into one V_ν ⊗ some sites, and the same times √(dim M_ν/dim M_λ)."""


def reduced_size(count: int, dim: int) -> int:
    """The number of patterns, by Littlewood's identity."""
    pairs = comb(dim, 2)
    each = ((count - 2 * n, n) for n in range(count // 2 + 1))
    return sum(comb(rest + dim - 1, rest) * comb(n + pairs - 1, n) for rest, n in each)


def _extended(table: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    counts = np.maximum(high - low + 1, 0)
    values = np.arange(counts.sum()) + np.repeat(low - np.cumsum(counts) + counts, counts)
    return np.c_[table.repeat(counts, axis=0), values]


def _row(dim: int, length: int) -> slice:
    """Where a pattern has its row of that length. The longest is λ, and comes first."""
    start = (dim * (dim + 1) - length * (length + 1)) // 2
    return slice(start, start + length)


@lru_cache(32)
def _patterns(count: int, dim: int) -> np.ndarray:
    table = np.zeros((1, 0), int)
    for row in range(dim):
        left = count - table.sum(axis=1)
        table = _extended(
            table, -(-left // (dim - row)), np.minimum(left, table.min(1, initial=count))
        )
    for length in range(dim, 1, -1):
        for above in range(_row(dim, length).start, _row(dim, length).stop - 1):
            table = _extended(table, table[:, above + 1], table[:, above])
    return table


def _log_multiplicities(count: int, dim: int) -> np.ndarray:
    """ln dim M_λ for each pattern, by Frobenius's formula."""
    heights = _patterns(count, dim)[:, :dim] + np.arange(dim)[::-1]
    gaps = sum(np.log(high - low) for high, low in combinations(heights.T, 2))
    return gammaln(count + 1) + gaps - gammaln(heights + 1).sum(axis=1)


def _clebsch_gordan(smaller: np.ndarray, dim: int, boxes: tuple[int, ...]) -> np.ndarray:
    """For patterns that gain one box in each of their longest rows, at the places `boxes`."""
    found = np.ones(len(smaller))
    for depth, box in enumerate(boxes):
        upper, lower = (
            smaller[:, _row(dim, n)] - np.arange(n) for n in (dim - depth, dim - depth - 1)
        )
        own, others = upper[:, [box]], np.delete(upper, box, axis=1)
        if depth + 1 == len(boxes):
            squares = (lower - own - 1) / (others - own)
        else:
            below, rest = lower[:, [boxes[depth + 1]]], np.delete(lower, boxes[depth + 1], axis=1)
            squares = np.c_[
                (others - below) / (others - own), (rest - own - 1) / (rest - below - 1)
            ]
            found *= 1 if box <= boxes[depth + 1] else -1
        found *= np.sqrt(np.abs(squares.prod(axis=1)))
    return found


@lru_cache(64)
def _branches(count: int, dim: int) -> list[Path]:
    """One site is taken off, with a box from each row of λ in turn."""
    patterns, fewer = _patterns(count, dim), _patterns(count - 1, dim)
    weights = hashing(patterns.shape[1])
    find, keys, heights = (
        Lookup(fewer @ weights),
        patterns @ weights,
        patterns[:, :dim] - np.arange(dim),
    )
    paths = []
    for top in range(min(count, dim)):
        found = []
        for rows in range(1, dim + 1):
            for boxes in product([top], *(range(min(count, dim - n)) for n in range(1, rows))):
                places = [_row(dim, dim - n).start + box for n, box in enumerate(boxes)]
                columns = np.flatnonzero((smaller := find(keys - weights[places].sum())) >= 0)
                values = _clebsch_gordan(fewer[smaller[columns]], dim, boxes)
                found.append((values, smaller[columns] * dim + dim - rows, columns))
        values, *where = map(np.concatenate, zip(*found, strict=True))
        gaps = heights[:, [top]] - np.delete(heights, top, axis=1)
        shares = (heights[:, top] + dim - 1) / count * np.prod((gaps - 1) / gaps, axis=1)
        shape, weighted = (len(fewer) * dim, len(patterns)), values * np.sqrt(shares[where[1]])
        plain, weighted = (sp.csr_array((own, tuple(where)), shape) for own in (values, weighted))
        paths.append((plain, weighted))
    return paths


@lru_cache(32)
def _paths(count: int, dim: int, taken: int) -> list[Path]:
    if not taken:
        return [(sp.eye_array(len(_patterns(count, dim)), format="csr"),) * 2]
    later, site = _paths(count - 1, dim, taken - 1), sp.eye_array(dim)
    found = (
        (sp.kron(then[0], site, "csr") @ first[0], sp.kron(then[1], site, "csr") @ first[1])
        for first, then in product(_branches(count, dim), later)
    )
    return [path for path in found if path[0].nnz]


def _between(left: sp.csr_array, matrix: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """leftᵀ(1 ⊗ matrix)right, without what is left where that cancels."""
    middle = sp.kron(sp.eye_array(left.shape[0] // matrix.shape[0]), matrix, "csr")
    found, sizes = left.T @ (middle @ right), abs(left).T @ (abs(middle) @ abs(right))
    return sp.csr_array(found.multiply(abs(found) > CANCELLED * sizes))


class Emitters:
    """The reduced space of a lattice with `classes` of identical sites: the product of theirs.

    Each of its states has the number of its λ among `shapes`, and `dilutions`, ln dim M_λ.
    """

    def __init__(self, dims: Sequence[int], classes: Sequence[np.ndarray]) -> None:
        self.classes, self._kinds = classes, [(len(own), dims[own[0]]) for own in classes]
        self._class_of = {int(site): n for n, own in enumerate(classes) for site in own}
        self._known: dict[tuple[int, ...], list[Path]] = {}
        shapes, dilutions = np.zeros(1, int), np.zeros(1)
        for count, dim in self._kinds:
            own, logarithms = np.zeros(dim, int), np.zeros(dim)
            if count > 1:
                own = np.unique(_patterns(count, dim)[:, :dim], axis=0, return_inverse=True)[1]
                logarithms = _log_multiplicities(count, dim)
            shapes = np.add.outer(shapes * (own.max() + 1), own).ravel()
            dilutions = np.add.outer(dilutions, logarithms).ravel()
        self.shapes, self.dilutions, self.count = shapes, dilutions, len(shapes)

    def kinds(self, sites: Sequence[int]) -> tuple[int, ...]:
        """The class of each."""
        return tuple(self._class_of[site] for site in sites)

    def first(self, sites: Sites) -> Sites:
        """The first sites of the same kinds."""
        kinds = self.kinds(sites)
        return tuple(int(self.classes[k][kinds[:n].count(k)]) for n, k in enumerate(kinds))

    def paths(self, kinds: tuple[int, ...]) -> list[Path]:
        """All ways to take off sites of these kinds, which are the last factors, in that order."""
        if kinds not in self._known:
            each, shape, firsts = [], list[int](), []
            for kind, (count, dim) in enumerate(self._kinds):
                taken, alone = kinds.count(kind), [(sp.eye_array(dim, format="csr"),) * 2]
                each.append(_paths(count, dim, taken) if count > 1 else alone)
                firsts.append(len(shape))
                shape += [each[-1][0][0].shape[0] // dim**taken, *[dim] * taken]
            sites = [firsts[kind] + 1 + kinds[:n].count(kind) for n, kind in enumerate(kinds)]
            rows = regrouped([n for n in shape if n > 1], _ranks(shape, [*firsts, *sites]))
            self._known[kinds] = [
                (
                    kron_all([path[0] for path in own])[rows],
                    kron_all([path[1] for path in own])[rows],
                )
                for own in product(*each)
            ]
        return self._known[kinds]

    def stacked(self, kinds: tuple[int, ...]) -> sp.csr_array:
        return sp.csr_array(sp.vstack([path[1] for path in self.paths(kinds)], "csr"))

    def operator(self, local: LocalSum) -> sp.csr_array:
        """The mean of an operator over all permutations."""
        counts: dict[tuple[tuple[int, ...], int], list] = {}
        for sites, matrix in local.items():
            counts.setdefault((self.kinds(sites), id(matrix)), [0, matrix])[0] += 1
        sums: dict[tuple[int, ...], sp.csr_array] = {}
        for (kinds, _), (count, matrix) in counts.items():
            sums[kinds] = sums[kinds] + count * matrix if kinds in sums else count * matrix
        means = (self._mean(kinds, matrix) for kinds, matrix in sums.items())
        return sum(means, sp.csr_array((self.count, self.count), dtype=complex))

    def _mean(self, kinds: tuple[int, ...], matrix: sp.csr_array) -> sp.csr_array:
        """Puts the sites back one by one. A sum over all paths would be long, and lose digits."""
        rests = [reduced_size(n - kinds.count(k), dim) for k, (n, dim) in enumerate(self._kinds)]
        shape = [*rests, *(self._kinds[kind][1] for kind in kinds)]
        order = np.argsort([*range(len(rests)), *kinds], kind="stable").tolist()
        index = regrouped([n for n in shape if n > 1], _ranks(shape, order))
        found, before = sp.kron(sp.eye_array(prod(rests)), matrix, "csr")[index][:, index], 1
        for kind, (count, dim) in enumerate(self._kinds):
            for sites in range(count - kinds.count(kind) + 1, count + 1) if count > 1 else ():
                side = reduced_size(sites - 1, dim) * dim
                around = sp.eye_array(before), sp.eye_array(found.shape[0] // before // side)
                each = (weighted for _, weighted in _branches(sites, dim))
                steps = sp.vstack([kron_all([around[0], own, around[1]]) for own in each], "csr")
                found = _between(steps, found, steps)
            before *= reduced_size(count, dim)
        return found

    def product(self, states: Sequence[np.ndarray]) -> sp.csr_array:
        """The R of a density matrix for each site, which is the same within a class."""
        factors = []
        for sites, (count, dim) in zip(self.classes, self._kinds, strict=True):
            own = sp.csr_array(states[sites[0]])
            factors.append(own if count == 1 else sp.eye_array(1, format="csr"))
            for n in range(1, count + 1) if count > 1 else ():
                more = sp.kron(factors[-1], own, "csr")
                factors[-1] = sum(step.T @ more @ step for step, _ in _branches(n, dim))
        return kron_all(factors)

    def kraus(self, kinds: tuple[int, ...], matrix: sp.csr_array) -> list[sp.csr_array]:
        """The K with Σ K R K′† for the mean of AρA′† over all permutations."""
        paths = self.paths(kinds)
        return [_between(to[0], matrix, start[1]) for to, start in product(paths, paths)]


def _ranks(shape: list[int], order: list[int]) -> list[int]:
    """An order of axes without those of length 1, as NumPy takes only a few dozen."""
    return [sum(n > 1 for n in shape[:axis]) for axis in order if shape[axis] > 1]


def total_size(dims: Sequence[int], classes: Sequence[np.ndarray]) -> int:
    return prod(reduced_size(len(own), dims[own[0]]) for own in classes)
