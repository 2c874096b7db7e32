"""The model file of the hubbard job. Site i of the chain has the modes 2i and 2i + 1."""

import numpy as np

import vpt_hpc as vpt

c, n = np.array([[0, 1], [0, 0]]), np.diag([0, 1])


def model(sites: int) -> vpt.Model:
    modes = vpt.Lattice(2 * sites, [(m, m + 2) for m in range(2 * sites - 2)], fermions=True)
    hop, first, last = modes.on_bonds(c.T, c), (0, 1), (2 * sites - 2, 2 * sites - 1)
    double = [modes.at((2 * i, 2 * i + 1), n, n) for i in range(sites)]
    jumps = [("rate", modes.at(m, c.T)) for m in first] + [("rate", modes.at(m, c)) for m in last]
    observables = {"n_last": sum(modes.at(m, n) for m in last), "double0": double[0]}
    observables["current"] = lambda rate, n_last: rate * n_last
    return vpt.Model([-hop - hop.dag(), ("U", sum(double))], jumps, observables=observables)
