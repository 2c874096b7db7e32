"""A 101×101 Kerr map against a loop over qutip.steadystate with its best settings."""

from statistics import median
from typing import Any

import numpy as np
import qutip
from harness import CORES, on_ranks, report, timed, world

import vpt_hpc as vpt

LEVELS, TOL, SAMPLE = 70, 1e-7, 100
GRID: dict[str, Any] = {
    "Delta": np.linspace(-8, 4, 101),
    "F": np.linspace(0, 4, 101),
    "K": 0.5,
    "kappa": 1,
}
# The power method is slower, and fails at F = 0.
SETTINGS: list[dict[str, Any]] = [
    {"sparse": True, "use_rcm": rcm, **ordering}
    for rcm in (False, True)
    for ordering in ({}, {"solver": "spsolve", "permc_spec": "MMD_AT_PLUS_A"})
]


def measure() -> dict[str, Any]:
    model = vpt.models.kerr(LEVELS)
    vpt.steady_state(model, {"Delta": 0, "F": 1, "K": 1, "kappa": 1})  # loads the kernels
    runs = [
        timed(lambda: vpt.sweep(model, GRID, observables=["n"], tol=TOL, progress=False))
        for _ in range(3)
    ]
    data = runs[0][0]

    a = qutip.destroy(LEVELS, dtype="CSR")
    fixed = qutip.liouvillian(-GRID["K"] / 2 * a.dag() ** 2 * a**2, [a])
    detuning, drive = qutip.liouvillian(-a.dag() * a), qutip.liouvillian(a + a.dag())
    sample = np.random.default_rng(0).integers(101, size=(SAMPLE, 2))[world().rank :: CORES]

    def loop(points: np.ndarray, settings: dict[str, Any]) -> float:
        """Returns the largest difference from the sweep."""
        liouvillians = (
            fixed + GRID["Delta"][i] * detuning + GRID["F"][j] * drive for i, j in points
        )
        found = [qutip.expect(a.dag() * a, qutip.steadystate(L, **settings)) for L in liouvillians]
        return float(np.abs(found - data.n.values[tuple(points.T)]).max())

    best = min(SETTINGS, key=lambda s: world().allreduce(timed(lambda: loop(sample[:6], s))[1]))
    difference, baseline = timed(lambda: loop(sample, best))
    return {
        "seconds": median(seconds for _, seconds in runs),
        "baseline": baseline * data.n.size / SAMPLE,
        "settings": best,
        "difference": difference,
        "converged": int(data.converged.sum()),
        "anchors": data.anchors,
    }


def main() -> None:
    found = on_ranks(CORES, measure)
    print(f"Kerr map: {found}")
    report("qutip.steadystate at each point", found["baseline"], found["seconds"])
