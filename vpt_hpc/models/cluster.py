"""A periodic lattice as one cluster of an infinite one, whose other copies act by mean fields."""

from copy import copy
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from symmetry.lattice import Lattice
from symmetry.local import LocalSum, Piece, combine, on_ascending_sites

from ..errors import InputError
from .coefficients import Values
from .model import Model, Term, require_constant
from .operators import HERMITIAN, Bond


class Cluster:
    """The `inner` model, without the bonds that leave the cluster, and what those add to it.

    They add Σ h_m O_m with h = K⟨O⟩. O_m is one of the Hermitian `operators`, on one of the
    `sites`. The first of each site's is the identity.
    """

    def __init__(self, model: Model) -> None:
        require_constant(model)
        lattice, dims = model._lattice, model._site_dims
        if lattice is None or not lattice.leaving or model._fermions or model._max_excitations:
            raise InputError(
                "mean_field needs a periodic chain, square, triangular or honeycomb lattice of "
                "spins or bosons, without max_excitations. That lattice is the cluster."
            )
        for term in model._jumps:
            if term.operator.channels is not None or _divided(term, lattice)[1]:
                raise InputError(
                    f"{term.label} reaches across the cluster's boundary, which mean_field allows "
                    "only in the Hamiltonian. Use jumps that lie within the cluster."
                )
        self.inner, self._terms = copy(model), model._hamiltonian
        each = [_divided(term, lattice) for term in self._terms]
        self.inner._hamiltonian = [
            replace(term, operator=replace(term.operator, pieces=tuple(inside)))
            for term, (inside, _) in zip(self._terms, each, strict=True)
        ]
        self.inner._terms = self.inner._hamiltonian + model._jumps
        leaving = [
            (n, ends, _paired(m, *(dims[i] for i in ends)))
            for n, (_, own) in enumerate(each)
            for ends, m, _ in own
        ]
        factors = [part for *_, paired in leaving for part in (paired, paired.T)]
        bases = {dim: _span([f for f in factors if len(f) == dim**2], dim) for dim in set(dims)}
        counts = [len(bases[dim]) for dim in dims]
        self.sites, starts = np.repeat(np.arange(len(dims)), counts), np.cumsum([0, *counts])
        self.kinds = np.concatenate(list(map(np.arange, counts)))
        self.operators = [row.reshape(dim, dim) for dim in dims for row in bases[dim]]
        self._couplings = np.zeros((len(each), starts[-1], starts[-1]), complex)
        for number, (i, j), paired in leaving:
            block = bases[dims[i]].conj() @ paired @ bases[dims[j]].conj().T
            self._couplings[number, starts[i] : starts[i + 1], starts[j] : starts[j + 1]] += block
        self._couplings = (self._couplings + self._couplings.swapaxes(1, 2)) * (self.kinds > 0)[
            :, None
        ]

    def couplings(self, values: Values, count: int) -> np.ndarray:
        """K at each point."""
        coefficients = np.reshape(
            [t.coefficient.at(values, count) for t in self._terms], (-1, count)
        )
        found = np.tensordot(coefficients.T, self._couplings, 1)
        if np.abs(found.imag).max() > 100 * HERMITIAN * np.abs(found).max():
            raise InputError(
                "The bonds of the Hamiltonian are not Hermitian. Add their conjugates."
            )
        return found.real

    def operator(self, amplitudes: np.ndarray) -> LocalSum:
        """Σ amplitudes_m O_m."""
        each = zip(amplitudes, self.sites.tolist(), self.operators, strict=True)
        return combine(
            ((w, {(site,): sp.csr_array(m)}) for w, site, m in each if w), entrywise=True
        )

    def tilted_means(self, disorder: float) -> np.ndarray:
        """⟨O⟩ in a product state that has no symmetry but that its sites differ by `disorder`."""
        random, found = np.random.default_rng(0), []
        for site in np.unique(self.sites):
            own = [self.operators[n] for n in np.flatnonzero(self.sites == site)]
            ket = (0.8 * np.exp(0.6j)) ** np.arange(len(own[0]))
            ket = ket * (1 + disorder * random.standard_normal((len(ket), 2)) @ [1, 1j])
            found += [np.vdot(ket, matrix @ ket).real / np.vdot(ket, ket).real for matrix in own]
        return np.array(found)


def _paired(matrix: sp.csr_array, first: int, second: int) -> np.ndarray:
    """With a row for each entry on the first site, and a column for each on the second."""
    tensor = matrix.toarray().reshape(first, second, first, second)
    return tensor.swapaxes(1, 2).reshape(first**2, second**2)


def _span(factors: list[np.ndarray], dim: int) -> np.ndarray:
    """Orthonormal Hermitian matrices, as rows, that span the identity and some columns."""
    one = np.eye(dim).reshape(1, -1) / np.sqrt(dim)
    rows = np.vstack([0 * one, *(f.T / max(np.abs(f).max(), 1e-300) for f in factors)])
    rows = np.vstack([rows, 1j * rows]).reshape(-1, dim, dim)
    rows = (rows + rows.conj().swapaxes(1, 2)).reshape(len(rows), -1)
    parts = np.ascontiguousarray(rows - rows @ one.T @ one).view(float)
    # Picking rows, rather than rotating them, keeps the matrices sparse.
    triangle, pivots = scipy.linalg.qr(parts.T, mode="r", pivoting=True)
    picked = parts[pivots[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-12)]]
    unit = np.linalg.solve(np.linalg.cholesky(picked @ picked.T), picked)
    return np.vstack([one, np.ascontiguousarray(unit).view(complex)])


def _divided(term: Term, lattice: Lattice) -> tuple[list[Piece], list[Bond]]:
    """The pieces inside the cluster, and the bonds that leave it."""
    operator, periods = term.operator, np.array(lattice.periods)
    assert lattice.cells is not None
    bonds, inside = list(operator.bonds or ()), []
    is_unclear = operator.bonds is None and any(i == j for i, j in lattice.leaving)
    for sites, matrix in operator.unbonded:
        # A term that is no bond is taken to join the nearest copies of its sites.
        spans = 2 * np.ptp(lattice.cells[list(sites)], axis=0) * (periods > 1)
        is_unclear |= any(spans == periods) or (any(spans > periods) and len(sites) > 2)
        if np.any(spans > periods):
            bonds.append(Bond((sites[0], sites[-1]), matrix, True))
        else:
            inside.append((sites, matrix))
    if is_unclear:
        raise InputError(
            f"{term.label} may reach across the cluster's boundary, and mean_field cannot tell "
            "how. Write it with on_bonds, without weights or products, or use a larger cluster."
        )
    inside += [on_ascending_sites(b.sites, b.matrix, operator.dims) for b in bonds if not b.leaves]
    return inside, [bond for bond in bonds if bond.leaves]
