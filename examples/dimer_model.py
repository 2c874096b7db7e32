"""The model file of the dimer job."""

import numpy as np

import vpt_hpc as vpt


def model(levels: int) -> vpt.Model:
    """Two Kerr resonators that exchange photons. Only the first is driven."""
    lowering, identity = np.diag(np.sqrt(np.arange(1, levels)), 1), np.eye(levels)
    a, b = np.kron(lowering, identity), np.kron(identity, lowering)
    return vpt.Model(
        hamiltonian=[
            ("Delta", -(a.T @ a + b.T @ b)),
            ("K", -(a.T @ a.T @ a @ a + b.T @ b.T @ b @ b) / 2),
            ("J", a.T @ b + b.T @ a),
            ("F", a + a.T),
        ],
        jumps=[("kappa", a), ("kappa", b)],
        observables={"n_a": a.T @ a, "n_b": b.T @ b},
        dims=[levels, levels],
    )
