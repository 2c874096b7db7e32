"""The model of bit_flip.toml: a cat qubit, held by two-photon loss at rate 1."""

import numpy as np

import vpt_hpc as vpt


def model(levels: int = 30) -> vpt.Model:
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    # The jump a² − size is the jump a² with this Hamiltonian.
    hamiltonian = [("size", 0.5j * (a.T @ a.T - a @ a))]
    jumps = [a @ a, (0.01, a), (0.001, a.T @ a)]
    return vpt.Model(hamiltonian, jumps, observables={"x": a + a.T, "n": a.T @ a})
