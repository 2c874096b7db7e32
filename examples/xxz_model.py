"""The model file of the xxz job."""

import numpy as np

import vpt_hpc as vpt

x, y, z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
lower = np.array([[0, 0], [1, 0]])


def model(sites: int) -> vpt.Model:
    chain = vpt.Lattice.chain(sites, periodic=False)
    return vpt.Model(
        hamiltonian=[chain.on_bonds(x, x) + chain.on_bonds(y, y), ("Delta", chain.on_bonds(z, z))],
        jumps=[("eps", chain.at(0, lower.T)), ("eps", chain.at(sites - 1, lower))],
        observables={"z0": chain.at(0, z), "z1": chain.at(1, z)},
    )
