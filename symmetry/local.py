"""Sums of matrices that each act on a few sites."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from .basis import regrouped, without_rounding

Sites = tuple[int, ...]
LocalSum = dict[Sites, sp.csr_array]
"""One matrix for each support. A support lists its sites in ascending order."""

EQUAL = 1e-13


def on_ascending_sites(
    sites: Sequence[int] | np.ndarray, matrix: sp.sparray, sizes: Sequence[int] | np.ndarray
) -> tuple[Sites, sp.csr_array]:
    """Reorder a matrix's tensor factors. `sizes` has the factor size of every lattice site."""
    order = np.argsort(sites).tolist()
    matrix = sp.csr_array(matrix)
    if order != sorted(order):
        index = regrouped([sizes[site] for site in sites], order)
        matrix = matrix[index][:, index]
    return tuple(sorted(map(int, sites))), matrix


def combine(weighted: Iterable[tuple[complex, LocalSum]]) -> LocalSum:
    """Σ weight × sum, leaving out the supports on which it vanishes."""
    total: LocalSum = {}
    size: dict[Sites, float] = {}
    for weight, local in weighted:
        for sites, matrix in local.items() if weight else ():
            total[sites] = total[sites] + weight * matrix if sites in total else weight * matrix
            size[sites] = max(size.get(sites, 0), abs(weight) * largest(matrix))
    cleaned = {sites: without_rounding(matrix, size[sites]) for sites, matrix in total.items()}
    return {sites: matrix for sites, matrix in cleaned.items() if matrix.nnz}


def largest(matrix: sp.sparray) -> float:
    return float(np.abs(matrix.data).max(initial=0))


def equal(left: sp.csr_array, right: sp.csr_array) -> bool:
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


def conserves_parity(local: LocalSum, odd: Sequence[np.ndarray]) -> bool:
    """Whether a sum of superoperators never mixes even and odd strings."""
    for sites, matrix in local.items():
        parity = np.zeros(1, np.int64)
        for site in sites:
            parity = np.bitwise_xor.outer(parity, odd[site]).ravel()
        rows, columns = matrix.nonzero()
        if np.any(parity[rows] != parity[columns]):
            return False
    return True
