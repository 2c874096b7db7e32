"""An orthonormal basis of Hermitian operators, in which every Liouvillian is a real matrix.

A site of dimension d has d² basis operators, called letters. A qubit has (1, Z, X, Y)/√2. Any
other site has, as letter m·d + n, |m⟩⟨m| or one of the two Hermitian combinations of |m⟩⟨n|. A
*string* has one letter a site and is numbered with site 0 as its most significant digit.
"""

from collections.abc import Sequence
from functools import cache, reduce
from math import prod

import numpy as np
import scipy.sparse as sp

ROUNDING = 1e-14
_PAULIS = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, -1j, 1j, 0]])


@cache
def letters(dim: int) -> sp.csr_array:
    """The unitary whose column a is letter a, flattened row by row."""
    if dim == 2:
        return sp.csr_array(_PAULIS.T / np.sqrt(2))
    index = np.arange(dim * dim)
    m, n = np.divmod(index, dim)
    own = np.select([m == n, m < n], [0.5, np.sqrt(0.5)], 1j * np.sqrt(0.5))
    entries = np.r_[own, own.conj()], (np.r_[index, n * dim + m], np.r_[index, index])
    return sp.csr_array(entries)


def odd_letters(odd_levels: np.ndarray) -> np.ndarray:
    """Which letters change sign under ρ ↦ PρP, where P is −1 on `odd_levels` and 1 elsewhere."""
    differ = odd_levels[:, None] != odd_levels
    if len(odd_levels) == 2:
        return np.array([0, 0, 1, 1]) * int(differ.any())
    return differ.ravel().astype(np.int64)


def regrouped(shape: Sequence[int], order: Sequence[int]) -> np.ndarray:
    """For each flat index of a tensor transposed to `order`, its flat index before."""
    return np.arange(prod(shape)).reshape(shape).transpose(order).ravel()


def strings(dims: Sequence[int]) -> sp.csr_array:
    """The unitary whose columns are the strings of a few sites, flattened row by row."""
    product = reduce(lambda left, right: sp.kron(left, right, "csr"), map(letters, dims))
    return sp.csr_array(product)[_rows_then_columns(dims)]


def _rows_then_columns(dims: Sequence[int]) -> np.ndarray:
    count = len(dims)
    order = [*range(0, 2 * count, 2), *range(1, 2 * count, 2)]
    return regrouped(np.repeat(dims, 2).tolist(), order)


def without_rounding(matrix: sp.sparray, size: float | None = None) -> sp.csr_array:
    """Drop what is left of terms of magnitude `size` that cancel."""
    matrix = sp.csr_array(matrix, copy=True)
    size = np.abs(matrix.data).max(initial=0) if size is None else size
    matrix.data[np.abs(matrix.data) <= ROUNDING * size] = 0
    matrix.eliminate_zeros()
    return matrix


def _in_strings(superoperator: sp.sparray, dims: Sequence[int]) -> sp.csr_array:
    change = strings(dims)
    return without_rounding((change.conj().T @ superoperator @ change).real)


def commutator(hamiltonian: sp.sparray, dims: Sequence[int]) -> sp.csr_array:
    """ρ ↦ −i[H, ρ] for a Hermitian H."""
    one = sp.eye_array(prod(dims))
    return _in_strings(-1j * (sp.kron(hamiltonian, one) - sp.kron(one, hamiltonian.T)), dims)


def dissipator(jump: sp.sparray, dims: Sequence[int]) -> sp.csr_array:
    """ρ ↦ JρJ† − {J†J, ρ}/2."""
    one = sp.eye_array(prod(dims))
    loss = jump.conj().T @ jump / 2
    return _in_strings(sp.kron(jump, jump.conj()) - sp.kron(loss, one) - sp.kron(one, loss.T), dims)


def two_sided(left: sp.sparray, right: sp.sparray, dims: Sequence[int]) -> sp.csr_array:
    """ρ ↦ Aρ + ρB, which is complex unless it keeps ρ Hermitian."""
    one, change = sp.eye_array(prod(dims)), strings(dims)
    return without_rounding(change.conj().T @ (sp.kron(left, one) + sp.kron(one, right.T)) @ change)


def expand(
    operator: sp.sparray, sites: Sequence[int], dims: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The strings s, and Tr(s·O), that make up an operator O on `sites` of a lattice."""
    local_dims = [dims[site] for site in sites]
    weights = strings(local_dims).conj().T @ operator.toarray().ravel()
    present = np.flatnonzero(np.abs(weights) > ROUNDING * np.abs(weights).max())
    own = string_strides(dims)[list(sites)] @ np.unravel_index(present, np.square(local_dims))
    others, traces = identity_strings(dims, without=sites)
    return np.add.outer(own, others).ravel(), np.outer(weights[present], traces).ravel()


def identity_strings(
    dims: Sequence[int], without: Sequence[int] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The strings, and their traces, that make up the identity on all sites but some."""
    codes, traces = np.zeros(1, np.int64), np.ones(1)
    for site, (dim, stride) in enumerate(zip(dims, string_strides(dims), strict=True)):
        if site not in without:
            diagonal = np.zeros(1, np.int64) if dim == 2 else np.arange(dim) * (dim + 1)
            codes = np.add.outer(codes, stride * diagonal).ravel()
            traces = np.repeat(traces * np.sqrt(dim / len(diagonal)), len(diagonal))
    return codes, traces


def string_strides(dims: Sequence[int]) -> np.ndarray:
    """What one step in each site's letter adds to a string's number."""
    return np.array([prod(dims[site + 1 :]) ** 2 for site in range(len(dims))], np.int64)


def to_operator(components: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """The dense operator with the given component on every string."""
    paired = _on_each_site(components, [letters(dim) for dim in dims])
    return paired[_rows_then_columns(dims)].reshape(prod(dims), -1)


def from_operator(operator: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """The inverse of `to_operator`. Real when the operator is Hermitian, up to rounding."""
    paired = np.empty(operator.size, complex)
    paired[_rows_then_columns(dims)] = operator.ravel()
    return _on_each_site(paired, [letters(dim).conj().T for dim in dims])


def _on_each_site(vector: np.ndarray, matrices: Sequence[sp.sparray]) -> np.ndarray:
    for matrix in matrices:
        # The transposition sends the finished site to the back, so the next one leads.
        vector = (matrix @ vector.reshape(matrix.shape[1], -1)).T
    return vector.ravel()
