"""Sums of matrices that each act on a few sites.

For fermions, a matrix is what it would be if its sites were the only ones, filled in their order.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from .basis import regrouped, without_cancelled, without_rounding

T = TypeVar("T")
Sites = tuple[int, ...]
LocalSum = dict[Sites, sp.csr_array]
"""One matrix for each support. A support lists its sites in ascending order."""

Piece = tuple[Sites, sp.csr_array]

EQUAL = 1e-13


def exchange_signs(filled: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """For each row of fermion modes: −1 if moving them to their targets swaps an odd number."""
    targets, swaps = np.broadcast_to(targets, filled.shape), np.zeros(len(filled), np.int64)
    for mode in range(1, filled.shape[1]):
        passed = filled[:, :mode] * (targets[:, :mode] > targets[:, [mode]])
        swaps += filled[:, mode] * passed.sum(axis=1)
    return 1 - 2 * (swaps % 2)


def on_ascending_sites(
    sites: Sequence[int] | np.ndarray,
    matrix: sp.sparray,
    sizes: Sequence[int] | np.ndarray,
    fermions: bool = False,
) -> Piece:
    """Reorder a matrix's tensor factors. `sizes` has the factor size of every lattice site."""
    order = np.argsort(sites).tolist()
    matrix = sp.csr_array(matrix)
    if order != sorted(order):
        if fermions:
            filled = np.indices([2] * len(sites)).reshape(len(sites), -1).T
            signs = sp.diags_array(1.0 * exchange_signs(filled, np.array(sites)), format="csr")
            matrix = signs @ matrix @ signs
        index = regrouped([sizes[site] for site in sites], order)
        matrix = matrix[index][:, index]
    return tuple(sorted(map(int, sites))), matrix


def widened(piece: Piece, sites: Sites, dims: Sequence[int], fermions: bool) -> sp.csr_array:
    """The same operator as a matrix on more sites."""
    others = [site for site in sites if site not in piece[0]]
    matrix = sp.kron(piece[1], sp.eye_array(prod(dims[site] for site in others)), "csr")
    return on_ascending_sites([*piece[0], *others], matrix, dims, fermions)[1]


def joined(left: Piece, right: Piece, dims: Sequence[int]) -> tuple[Sites, tuple]:
    """The sites of two pieces, and a key that all pairs share that look the same on theirs."""
    sites = tuple(sorted({*left[0], *right[0]}))
    layout = tuple((dims[site], site in left[0], site in right[0]) for site in sites)
    return sites, (id(left[1]), id(right[1]), layout)


def multiply(left: LocalSum, right: LocalSum, dims: Sequence[int], fermions: bool) -> LocalSum:
    made: dict[tuple, sp.csr_array] = {}
    terms = []
    for pair in product(left.items(), right.items()):
        sites, key = joined(*pair, dims)
        if key not in made:
            first, second = (widened(piece, sites, dims, fermions) for piece in pair)
            made[key] = without_cancelled(first @ second, abs(first) @ abs(second))
        terms.append((1, {sites: made[key]}))
    return combine(terms, entrywise=True)


def combine(weighted: Iterable[tuple[complex, LocalSum]], entrywise: bool = False) -> LocalSum:
    """Σ weight × sum, leaving out the supports on which it vanishes.

    Rounding error is dropped: what is tiny beside the largest entry, or, if `entrywise`, beside
    its own parts.
    """
    parts: dict[Sites, list[tuple[complex, sp.csr_array]]] = {}
    for weight, local in weighted:
        for sites, matrix in local.items() if weight else ():
            parts.setdefault(sites, []).append((weight, matrix))
    total: LocalSum = {}
    made: dict[tuple[object, ...], sp.csr_array] = {}  # most bonds share their matrices
    for sites, own in parts.items():
        if (key := tuple((weight, id(matrix)) for weight, matrix in own)) not in made:
            first, *others = (weight * matrix for weight, matrix in own)
            matrix = sum(others, first)
            if entrywise and others:
                made[key] = without_cancelled(matrix, sum(map(abs, others), abs(first)))
            else:
                size = 0 if entrywise else max(map(largest, [first, *others]))
                made[key] = without_rounding(matrix, size)
        total[sites] = made[key]
    return {sites: matrix for sites, matrix in total.items() if matrix.nnz}


def mapped(
    function: Callable[[sp.csr_array], T], pieces: Iterable[tuple[Sites, sp.csr_array]]
) -> list[tuple[Sites, T]]:
    """A function of each matrix, called once for those that several sites share."""
    pieces = list(pieces)
    made = {key: function(matrix) for key, matrix in {id(m): m for _, m in pieces}.items()}
    return [(sites, made[id(matrix)]) for sites, matrix in pieces]


def adjoint(local: LocalSum) -> LocalSum:
    return dict(mapped(lambda matrix: sp.csr_array(matrix.conj().T), local.items()))


def on_all_sites(local: LocalSum, dims: Sequence[int]) -> sp.csr_array:
    """A sum of operators as one matrix on the whole Hilbert space."""
    size = prod(dims)
    total = sp.csr_array((size, size))
    for sites, matrix in local.items():
        order = [*sites, *(site for site in range(len(dims)) if site not in sites)]
        index, entries = regrouped(dims, order).reshape(matrix.shape[0], -1), matrix.tocoo()
        places = index[entries.row].ravel(), index[entries.col].ravel()
        total = total + sp.csr_array((entries.data.repeat(index.shape[1]), places), total.shape)
    return total


def largest(matrix: sp.sparray) -> float:
    return float(np.abs(matrix.data).max(initial=0))


def equal(left: sp.csr_array, right: sp.csr_array) -> bool:
    if left is right:
        return True
    return left.shape == right.shape and largest(left - right) <= EQUAL * largest(left)


def is_invariant(local: LocalSum, permutation: np.ndarray, dims: Sequence[int]) -> bool:
    """Whether moving each site i to `permutation[i]` leaves a sum of superoperators unchanged."""
    sizes = np.square(dims)
    if np.any(sizes[permutation] != sizes):
        return False
    for sites, matrix in local.items():
        image, moved = on_ascending_sites(permutation[list(sites)], matrix, sizes)
        if image not in local or not equal(local[image], moved):
            return False
    return True


def parity_changes(local: LocalSum, odd: Sequence[np.ndarray]) -> set[int]:
    """Has 0 if any entry of a sum of superoperators keeps parity, and 1 if any flips it."""
    changes = set()
    for sites, matrix in local.items():
        parity = reduce(np.bitwise_xor.outer, (odd[site] for site in sites)).ravel()
        rows, columns = matrix.nonzero()
        changes |= set(np.unique(parity[rows] ^ parity[columns]).tolist())
    return changes


def conserves_parity(local: LocalSum, odd: Sequence[np.ndarray]) -> bool:
    return 1 not in parity_changes(local, odd)


def in_both_orders(local: LocalSum, sizes: np.ndarray) -> Iterator[tuple[Sites, sp.csr_array]]:
    """Each term, and one on two sites again with those swapped."""
    swapped: dict[tuple[int, int], sp.csr_array] = {}
    for sites, matrix in local.items():
        yield sites, matrix
        if len(sites) == 2:
            if (key := (id(matrix), sizes[sites[0]])) not in swapped:
                swapped[key] = on_ascending_sites((1, 0), matrix, sizes[list(sites[::-1])])[1]
            yield sites[::-1], swapped[key]
