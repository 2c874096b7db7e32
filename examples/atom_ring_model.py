"""The model file of the atom_ring job. Lengths are in units of the wavelength over 2π."""

import numpy as np

import vpt_hpc as vpt

lower, n = np.array([[0, 1], [0, 0]]), np.diag([0, 1])


def model(sites: int, ka: float) -> vpt.Model:
    atoms, angles = vpt.Lattice.complete(sites), np.pi * np.arange(sites) / sites
    r = ka * np.abs(np.sin(angles[:, None] - angles)) / np.sin(np.pi / sites)
    hop = atoms.on_bonds(lower.T, lower, weights=[-np.cos(r[b]) / r[b] / 2 for b in atoms.bonds])
    S = atoms.on_sites(lower)
    return vpt.Model(
        hamiltonian=[hop + hop.dag(), ("Omega", (S + S.dag()) / 2), ("Delta", -atoms.on_sites(n))],
        jumps=[atoms.correlated(lower, np.sinc(r / np.pi))],
        observables={"n": atoms.at(0, n), "intensity": S.dag() * S},
    )
