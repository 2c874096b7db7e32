"""The model file of the pxp job. Level 1 is the Rydberg state."""

import numpy as np

import vpt_hpc as vpt

lower, x, n = np.array([[0, 1], [0, 0]]), np.array([[0, 1], [1, 0]]), np.diag([0, 1])


def model(sites: int) -> vpt.Model:
    ring, empty = vpt.Lattice.chain(sites), np.eye(2) - n
    triples = [(i, (i + 1) % sites, (i + 2) % sites) for i in range(sites)]
    drive = sum(ring.at(triple, empty, x, empty) for triple in triples)
    return vpt.Model(
        hamiltonian=[("Omega", drive), ("Delta", -ring.on_sites(n))],
        jumps=[ring.on_sites(lower)],
        observables={"n": ring.at(0, n), "n0n2": ring.at((0, 2), n, n)},
    )
