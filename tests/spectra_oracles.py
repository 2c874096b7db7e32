"""Spectra and response from the full Liouvillian, built by QuTiP, and reference values."""

import numpy as np
import qutip

import vpt_hpc as vpt

XYZ_POINT = {"Jx": 0.9, "Jy": 1.1, "Jz": 1, "gamma": 1}

# The periodic 2×3 XYZ lattice at XYZ_POINT, from the dense eigenvalues of each projected block:
# k, parity, size, slowest rate, its frequency, and the smallest modulus. Good to 1e-8.
XYZ_SECTORS = [
    ((0, 0), 0, 356, 0.746354332, 0.451906395, 0.872504544),
    ((0, 0), 1, 344, 0.160786582, 0.0, 0.160786582),
    ((0, 1), 0, 350, 1.06331834, 5.865258197, 1.073117521),
    ((0, 1), 1, 340, 0.682360485, 6.004119299, 1.370508461),
    ((0, 2), 0, 350, 1.06331834, 5.865258197, 1.073117521),
    ((0, 2), 1, 340, 0.682360485, 6.004119299, 1.370508461),
    ((1, 0), 0, 332, 1.07782923, 3.793985481, 2.32067692),
    ((1, 0), 1, 344, 0.691899615, 3.991060203, 2.063650615),
    ((1, 1), 0, 330, 1.009157637, 9.984319377, 2.220714732),
    ((1, 1), 1, 340, 0.774048345, 9.982772702, 2.130242162),
    ((1, 2), 0, 330, 1.009157637, 9.984319377, 2.220714732),
    ((1, 2), 1, 340, 0.774048345, 9.982772702, 2.130242162),
]
# The same model, by central differences of the full density matrix. Good to 1e-4.
XYZ_SUSCEPTIBILITY = [[-2.9106, -4.3711], [4.3607, 3.0182]]


def whole(operator):
    """A lattice operator as a matrix on the whole system."""
    return sum(piece.full() for piece in pieces(operator))


def pieces(operator):
    dims = list(operator.dims)
    for sites, matrix in operator.pieces:
        local = qutip.Qobj(matrix.toarray(), dims=[[dims[site] for site in sites]] * 2)
        yield qutip.expand_operator(local, dims, list(sites))


def random_model(seed, lattice, levels=2, parity=False):
    """Complex terms that are the same on each site and bond. Parameter g scales the bonds.

    Also returns the function from g to the dense Liouvillian, which stacks columns.
    """
    random = np.random.default_rng(seed)

    def draw(count, change):
        size = levels**count
        odd = np.indices([levels] * count).sum(axis=0).ravel() % 2
        matrix = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
        return matrix * ((odd[:, None] ^ odd == change) if parity else 1) / 2

    site, bond = draw(1, 0), draw(2, 0)
    site, bond = lattice.on_sites(site + site.conj().T), lattice.on_bonds(bond + bond.conj().T)
    jump = lattice.on_sites(draw(1, 1) + np.eye(levels, k=1))

    def liouvillian(g):
        hamiltonian = sum(pieces(site)) + g * sum(pieces(bond))
        return qutip.liouvillian(hamiltonian, list(pieces(jump))).full()

    return vpt.Model([site, ("g", bond)], [jump]), liouvillian


def decaying(matrix):
    """The eigenvalues but the steady state's."""
    values = np.linalg.eigvals(matrix)
    return np.delete(values, np.abs(values).argmin())


def resolvent(liouvillian, source, probe, omega):
    """Tr(probe x) for (L + iω) x = source(ρ), which is traceless."""
    side = len(probe)
    trace = np.eye(side).ravel()
    regular = liouvillian - np.outer(trace, trace)
    state = np.linalg.solve(regular, -trace).reshape(side, side, order="F")
    right_side = source(state).ravel("F")
    solution = np.linalg.solve(regular + 1j * omega * np.eye(side**2), right_side)
    return np.trace(probe @ solution.reshape(side, side, order="F"))
