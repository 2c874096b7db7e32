"""Superoperators as users give them, in QuTiP's convention of stacked columns."""

from math import isqrt, prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.local import largest

from ..errors import InputError
from .operators import SiteOperator, is_qobj, to_matrix

_SINGLE_PRECISION = 1e-6
"""QuTiP's PIQS computes its rates in single precision, and keeps the trace no better."""


def to_superoperator(given: Any, label: str) -> SiteOperator:
    """Its one piece acts on ρ flattened row by row, and keeps the trace to the last digit."""
    if is_qobj(given) and (not given.issuper or given.superrep != "super"):
        raise InputError(
            f"{label} is not a superoperator in QuTiP's usual form. Make one with liouvillian or "
            "to_super, or list an operator in hamiltonian or jumps."
        )
    matrix = to_matrix(given, label, is_super=True)
    if (side := isqrt(matrix.shape[0])) ** 2 != matrix.shape[0]:
        raise InputError(f"{label} has size {matrix.shape[0]}, which must be a square number.")
    swap = np.arange(side**2).reshape(side, side).T.ravel()
    swapped = matrix[swap][:, swap].sorted_indices()
    if largest(swapped - matrix.conj()) > _SINGLE_PRECISION * largest(matrix):
        raise InputError(
            f"{label} does not keep ρ Hermitian. Add its conjugate part to it, in the same term."
        )
    modes = tuple(map(int, given.dims[0][0])) if is_qobj(given) else None
    modes = modes if modes is None or prod(modes) == side else (side,)
    return SiteOperator((((0,), _keeping_trace(swapped, side, label)),), (side,), modes=modes)


def _keeping_trace(matrix: sp.csr_array, side: int, label: str) -> sp.csr_array:
    """What rounding has lost from a column is shared among that column's populations."""
    populations = (side + 1) * np.arange(side)
    moduli = abs(rows := matrix[populations]).tocoo()
    leaks, sizes = rows.sum(axis=0), moduli.sum(axis=0)
    if np.any(np.abs(leaks) > _SINGLE_PRECISION * sizes + 1e-13 * largest(matrix)):
        raise InputError(
            f"{label} does not keep the trace, which changes at a rate of up to "
            f"{np.abs(leaks).max():.2g}. Add the part that puts it back, in the same term."
        )
    shares = leaks[moduli.col] * moduli.data / sizes[moduli.col]
    return matrix - sp.csr_array((shares, (populations[moduli.row], moduli.col)), matrix.shape)


def level_decays(matrix: sp.csr_array) -> np.ndarray:
    """The rate at which each population decays or, if none does, each coherence."""
    rates = np.abs(matrix.diagonal().real)
    rates[rates <= 1e-14 * largest(matrix)] = 0
    populations = rates[:: isqrt(len(rates)) + 1]
    return populations if populations.any() else rates
