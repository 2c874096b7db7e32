"""An orthonormal basis of Hermitian operators, in which every Liouvillian is a real matrix.

A site of dimension d has d² basis operators, called letters. Letter m·d + n is the *matrix unit*
|m⟩⟨m|, or one of the two Hermitian combinations of |m⟩⟨n|. A *string* has one letter a site and is
numbered with site 0 as its most significant digit.

A qubit has the Pauli letters (1, Z, X, Y)/√2, which make the sparsest matrices but cannot hold a
small population, as (1 + ⟨Z⟩)/2 cancels. With `units`, it has |0⟩⟨0| and |1⟩⟨1| for the first two,
and an entry counts as rounding error only beside its own parts, however small it is.
"""

from collections.abc import Iterable, Sequence
from functools import cache, reduce
from math import prod

import numpy as np
import scipy.sparse as sp

ROUNDING = 1e-14
_CANCELLED = 4 * np.finfo(float).eps
_PAULIS = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, -1j, 1j, 0]])


@cache
def letters(dim: int, units: bool = False) -> sp.csr_array:
    """The unitary whose column a is letter a, flattened row by row."""
    if dim == 2:
        paulis = _PAULIS.T / np.sqrt(2)
        return sp.csr_array(np.c_[np.eye(4)[:, [0, 3]], paulis[:, 2:]] if units else paulis)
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


def strings(dims: Sequence[int], units: bool = False) -> sp.csr_array:
    """The unitary whose columns are the strings of a few sites, flattened row by row."""
    return kron_all(letters(dim, units) for dim in dims)[_rows_then_columns(dims)]


def kron_all(factors: Iterable[sp.sparray]) -> sp.csr_array:
    return sp.csr_array(reduce(lambda left, right: sp.kron(left, right, "csr"), factors))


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


def without_cancelled(matrix: sp.sparray, magnitudes: sp.sparray) -> sp.csr_array:
    """Drop each entry that is rounding error beside the `magnitudes` of its own parts."""
    return sp.csr_array(matrix.multiply(abs(matrix) > _CANCELLED * magnitudes))


def in_strings(
    superoperator: sp.sparray, dims: Sequence[int], units: bool, is_real: bool = True
) -> sp.csr_array:
    change = strings(dims, units)
    matrix = change.conj().T @ superoperator @ change
    matrix = matrix.real if is_real else matrix
    if not units:
        return without_rounding(matrix)
    # A real part owes nothing to the other part's rounding, or a frequency would hide a slow rate.
    if is_real:
        real, imaginary = abs(change.real), abs(change.imag)
        own, other = abs(superoperator.real), abs(superoperator.imag)
        sizes = real.T @ (own @ real + other @ imaginary)
        return without_cancelled(matrix, sizes + imaginary.T @ (own @ imaginary + other @ real))
    return without_cancelled(matrix, abs(change).T @ abs(superoperator) @ abs(change))


def commutator(hamiltonian: sp.sparray, dims: Sequence[int], units: bool = False) -> sp.csr_array:
    """ρ ↦ −i[H, ρ] for a Hermitian H."""
    one = sp.eye_array(prod(dims))
    both = sp.kron(hamiltonian, one, "csr") - sp.kron(one, hamiltonian.T, "csr")
    return in_strings(-1j * both, dims, units)


def dissipator(jump: sp.sparray, dims: Sequence[int], units: bool = False) -> sp.csr_array:
    """ρ ↦ JρJ† − {J†J, ρ}/2."""
    one, loss = sp.eye_array(prod(dims)), jump.conj().T @ jump / 2
    losses = sp.kron(loss, one, "csr") + sp.kron(one, loss.T, "csr")
    return in_strings(sp.kron(jump, jump.conj(), "csr") - losses, dims, units)


def sandwich(
    left: sp.sparray, right: sp.sparray, dims: Sequence[int], units: bool = False
) -> sp.csr_array:
    """ρ ↦ AρB, which is complex unless it keeps ρ Hermitian."""
    return in_strings(sp.kron(left, right.T, "csr"), dims, units, is_real=False)


def gain(jump: sp.sparray, dims: Sequence[int], units: bool = False) -> sp.csr_array:
    """ρ ↦ JρJ†."""
    return in_strings(sp.kron(jump, jump.conj(), "csr"), dims, units)


def two_sided(
    left: sp.sparray, right: sp.sparray, dims: Sequence[int], units: bool = False
) -> sp.csr_array:
    """ρ ↦ Aρ + ρB, which is complex unless it keeps ρ Hermitian."""
    one = sp.eye_array(prod(dims))
    both = sp.kron(left, one, "csr") + sp.kron(one, right.T, "csr")
    return in_strings(both, dims, units, is_real=False)


def components(
    operator: sp.sparray, sites: Sequence[int], dims: Sequence[int], units: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The strings s, and Tr(s·O), that make up an operator O on `sites` of a lattice."""
    local_dims = [dims[site] for site in sites]
    if len(sites) <= 2:
        weights = strings(local_dims, units).conj().T @ operator.toarray().ravel()
    else:  # the change of basis has too many entries to be formed
        weights = from_operator(operator.toarray(), local_dims, units)
    present = np.flatnonzero(np.abs(weights) > (0 if units else ROUNDING * np.abs(weights).max()))
    own = string_strides(dims)[list(sites)] @ np.unravel_index(present, np.square(local_dims))
    others, traces = identity_strings(dims, sites, units)
    return np.add.outer(own, others).ravel(), np.outer(weights[present], traces).ravel()


def diagonal_letters(dim: int) -> np.ndarray:
    """Those that span the populations."""
    return np.arange(dim) * (1 if dim == 2 else dim + 1)


def identity_strings(
    dims: Sequence[int], without: Sequence[int] = (), units: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The strings, and their traces, that make up the identity on all sites but some."""
    codes, traces = np.zeros(1, np.int64), np.ones(1)
    for site, (dim, stride) in enumerate(zip(dims, string_strides(dims), strict=True)):
        if site not in without:
            diagonal = diagonal_letters(dim)[: 1 if dim == 2 and not units else dim]
            codes = np.add.outer(codes, stride * diagonal).ravel()
            traces = np.repeat(traces * np.sqrt(dim / len(diagonal)), len(diagonal))
    return codes, traces


def string_strides(dims: Sequence[int]) -> np.ndarray:
    """What one step in each site's letter adds to a string's number."""
    return np.array([prod(dims[site + 1 :]) ** 2 for site in range(len(dims))], np.int64)


def to_operator(components: np.ndarray, dims: Sequence[int], units: bool = False) -> np.ndarray:
    """The dense operator with the given component on every string."""
    paired = _on_each_site(components, [letters(dim, units) for dim in dims])
    return paired[_rows_then_columns(dims)].reshape(prod(dims), -1)


def from_operator(operator: np.ndarray, dims: Sequence[int], units: bool = False) -> np.ndarray:
    """The inverse of `to_operator`. Real when the operator is Hermitian, up to rounding."""
    paired = np.empty(operator.size, complex)
    paired[_rows_then_columns(dims)] = operator.ravel()
    return _on_each_site(paired, [letters(dim, units).conj().T for dim in dims])


def _on_each_site(vector: np.ndarray, matrices: Sequence[sp.sparray]) -> np.ndarray:
    for matrix in matrices:
        # The transposition sends the finished site to the back, so the next one leads.
        vector = (matrix @ vector.reshape(matrix.shape[1], -1)).T
    return vector.ravel()
