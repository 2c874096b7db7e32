"""Answers that owe nothing to this project's code: QuTiP on the full space, and a closed form."""

from math import prod

import numpy as np
import qutip


def placed(matrix, sites, dims):
    """A matrix on some sites as a QuTiP operator on all."""
    local = [dims[site] for site in sites]
    operator = qutip.Qobj(np.asarray(matrix, complex), dims=[local, local])
    return qutip.expand_operator(operator, list(dims), list(sites)).to("CSR")


def random_matrix(random, *dims, hermitian=False):
    real, imaginary = random.normal(size=(2, prod(dims), prod(dims)))
    matrix = real + 1j * imaginary
    return matrix + matrix.conj().T if hermitian else matrix


def xyz_state(site_count, bonds, Jx, Jy, Jz, gamma):
    dims = [2] * site_count
    sigmas = qutip.sigmax().full(), qutip.sigmay().full(), qutip.sigmaz().full()
    pair = sum(J * np.kron(sigma, sigma) for J, sigma in zip((Jx, Jy, Jz), sigmas, strict=True))
    jumps = [placed(gamma**0.5 * qutip.sigmam().full(), [site], dims) for site in range(site_count)]
    return qutip.steadystate(sum(placed(pair, bond, dims) for bond in bonds), jumps)


def kerr_photons(Delta, K, F, kappa):
    """⟨a†a⟩ for H = −Δa†a − K/2 a†a†aa + F(a + a†), from Drummond and Walls (1980)."""
    c, z = (2 * Delta + 1j * kappa) / K, 8 * (F / K) ** 2
    n = np.arange(600)
    terms = np.cumprod(np.r_[1, z / ((n + 1) * np.abs(c + n) ** 2)])
    return terms @ np.arange(len(terms)) / terms.sum() / 2
