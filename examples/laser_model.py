"""The model file of the laser job. Rates are in units of the collective one."""

import numpy as np

import vpt_hpc as vpt

lower, z = np.array([[0, 0], [1, 0]]), np.diag([1, -1])


def model(sites: int) -> vpt.Model:
    atoms = vpt.Lattice(sites)
    S = atoms.on_sites(lower)
    return vpt.Model(
        jumps=[S.collective(), ("pump", S.dag()), ("decay", S)],
        observables={"mz": atoms.at(0, z), "intensity": S.dag() * S},
    )
