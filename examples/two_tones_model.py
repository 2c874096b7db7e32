"""The model of two_tones.toml: an atom in a driven cavity, in the frame of that drive."""

import numpy as np

import vpt_hpc as vpt


def model(levels: int = 6, g: float = 2) -> vpt.Model:
    a = np.kron(np.diag(np.sqrt(np.arange(1, levels)), 1), np.eye(2))
    lower = np.kron(np.eye(levels), [[0, 0], [1, 0]])
    n, excited = a.T @ a, lower.T @ lower
    return vpt.Model(
        [g * (a.T @ lower + lower.T @ a), ("F", a + a.T), ("Delta", -n - excited)],
        [a, (0.5, lower)],
        frequency="omega",
        harmonics={1: [("probe", lower + lower.T)]},  # 2 probe σˣ cos ωt
        observables={"n": n, "excited": excited},
        dims=[levels, 2],
    )
