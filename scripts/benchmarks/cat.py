"""The cat's cost with its gradient in g2, F and K_a, against QuTiP with finite differences."""

import warnings
from functools import cache
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr
from harness import CORES, on_ranks, report, timed, world

import vpt_hpc as vpt
from vpt_hpc.analysis.fitting.calibration import Calibration
from vpt_hpc.analysis.fitting.measurements import Measurements
from vpt_hpc.analysis.fitting.misfit import Misfit
from vpt_hpc.linalg import team_of
from vpt_hpc.runtime.driver import Context
from vpt_hpc.runtime.options import Options
from vpt_hpc.runtime.plan import Resources

LEVELS, TOL = (10, 6), 1e-7
SIDES = 41, 101
FITTED = {"g2": 2.0, "F": 2.0, "K_a": 0.1}
KNOWN = {"K_b": 0.3, "chi": 0.0, "kappa_a": 0.1, "kappa_b": 10.0}
RANGES = {"Delta_a": (-5, 5), "Delta_b": (-10, 10)}
STEPS = {"first evaluation": 0, "after a step of 1%": 1e-2, "after a step of 0.001%": 1e-5}
SAMPLE = 12
"""The points of the coarsest grid on which QuTiP is timed and the answers are compared."""

_ITERATIVE = {"use_precond": True, "use_rcm": True, "rtol": TOL / 10, "atol": 0, "maxiter": 300}
SETTINGS: list[dict[str, Any]] = [
    {},
    {"use_rcm": True},
    {"use_wbm": True},
    {"use_rcm": True, "solver": "spsolve", "permc_spec": "NATURAL"},
    {"solver": "spsolve", "permc_spec": "MMD_ATA"},
    {"solver": "mkl_spsolve"},
    {"method": "power"},
    {"solver": "gmres", **_ITERATIVE},
    {"solver": "bicgstab", **_ITERATIVE},
    *(
        {"solver": solver, "permc_spec": "NATURAL", "drop_tol": drop, **_ITERATIVE}
        for solver in ("gmres", "bicgstab")
        for drop in (1e-3, 1e-2, 3e-2, 1e-1)
    ),
]


def axes(side: int) -> dict[str, np.ndarray]:
    return {name: np.linspace(*ends, side) for name, ends in RANGES.items()}


def sample() -> list[dict[str, float]]:
    random = np.random.default_rng(0)
    return [{n: random.choice(axis) for n, axis in axes(SIDES[0]).items()} for _ in range(SAMPLE)]


def ours(side: int) -> dict[str, Any]:
    """What `fit` calls at each step. Its work does not depend on the data's values."""
    model, grid, start = vpt.models.cat(LEVELS), axes(side), np.array(list(FITTED.values()))

    context = Context(team_of(None), Resources.of(team_of(None)))

    def misfit(coordinates: dict[str, Any]) -> Misfit:
        data = xr.DataArray(0j, coordinates, list(coordinates), "S11")
        measured = Measurements(model, data, KNOWN, list(FITTED), None, None, None)
        return Misfit(
            Calibration(measured, False, False, None), list(FITTED), Options(tol=TOL), context
        )

    misfit(axes(2))(start)  # loads the compiled kernels, and shares no basis
    evaluate, values, found = misfit(grid), start, {}
    for name, step in STEPS.items():
        values = values * (1 + step)
        evaluate.counts.clear()
        evaluation, seconds = timed(lambda values=values: evaluate(values))
        found[name] = seconds, evaluate.counts["anchors"]
        if not step:
            parts = np.c_[evaluation.residuals, evaluation.jacobian].reshape(2, side, side, -1)
    places = [tuple(np.abs(grid[n] - point[n]).argmin() for n in grid) for point in sample()]
    return found | {"answers": [parts[:, i, j].tolist() for i, j in places]}


@cache
def qutip_terms() -> tuple[dict[str, Any], Any]:
    """The Liouvillian's terms, built once so that a point costs only their sum and its solve."""
    import qutip

    a, b = (qutip.expand_operator(qutip.destroy(n), LEVELS, mode) for mode, n in enumerate(LEVELS))
    hamiltonian = {
        "Delta_a": -a.dag() * a,
        "Delta_b": -b.dag() * b,
        "g2": a**2 * b.dag() + a.dag() ** 2 * b,
        "F": b + b.dag(),
        "K_a": -(a.dag() ** 2) * a**2,
        "K_b": -(b.dag() ** 2) * b**2,
    }
    terms = {name: qutip.liouvillian(term) for name, term in hamiltonian.items()}
    terms |= {"kappa_a": qutip.lindblad_dissipator(a), "kappa_b": qutip.lindblad_dissipator(b)}
    return {name: term.to("csr") for name, term in terms.items()}, b


def reflection(point: dict[str, float], settings: dict[str, Any]) -> complex:
    import qutip

    (terms, b), values = qutip_terms(), KNOWN | FITTED | point
    state = qutip.steadystate(sum(values[n] * term for n, term in terms.items()), **settings)
    return 1 - 1j * values["kappa_b"] * qutip.expect(b, state) / values["F"]


def shifted(point: dict[str, float], step: float, settings: dict[str, Any]) -> np.ndarray:
    return np.array([reflection(point | {n: x + step}, settings) for n, x in FITTED.items()])


def fastest_settings() -> dict[str, Any]:
    """Of those that run here and give S11 to `TOL` on the whole sample."""
    points = sample()[world().rank :: world().size]
    exact = [reflection(point, {}) for point in points]

    def seconds(settings: dict[str, Any], count: int) -> float:
        started = perf_counter()
        try:
            found = [reflection(point, settings) for point in points[:count]]
            is_right = np.allclose(found, exact[:count], 0, TOL)
        except Exception:
            is_right = False
        return world().allreduce(perf_counter() - started if is_right else np.inf)

    ranked = sorted(SETTINGS, key=lambda settings: seconds(settings, 2))
    return next(settings for settings in ranked if np.isfinite(seconds(settings, len(points))))


def baseline() -> dict[str, Any]:
    """Forward differences, four solves a point, are timed. Central ones check our answers."""
    warnings.simplefilter("ignore")
    settings, points = fastest_settings(), sample()
    mine = points[world().rank :: world().size]
    _, seconds = timed(
        lambda: [(shifted(p, 1e-5, settings) - reflection(p, settings)) / 1e-5 for p in mine]
    )
    found = world().allgather(
        [
            np.r_[reflection(p, {}), (shifted(p, 1e-5, {}) - shifted(p, -1e-5, {})) / 2e-5]
            for p in mine
        ]
    )
    rows = [found[n % world().size][n // world().size] for n in range(SAMPLE)]
    answers = [[row.real.tolist(), row.imag.tolist()] for row in rows]
    return {"settings": settings, "seconds_a_point": seconds / SAMPLE, "answers": answers}


def main() -> None:
    ranges = ", ".join(f"{name} in {list(ends)}" for name, ends in RANGES.items())
    print(f"Cat, levels {LEVELS}, {ranges}, tol {TOL:g}, {CORES} cores")
    theirs = on_ranks(CORES, baseline)
    print(f"QuTiP's fastest settings: {theirs['settings']}, timed on {SAMPLE} points")
    for side in SIDES:
        found = on_ranks(CORES, ours, side)
        if side == SIDES[0]:
            errors = np.linalg.norm(np.subtract(found["answers"], theirs["answers"]), axis=1)
            worst = (errors / np.linalg.norm(theirs["answers"], axis=1)).max(axis=0)
            print(
                f"Largest relative difference: S11 {worst[0]:.1e}, gradient {worst[1:].max():.1e}"
            )
            print(f"Agreement to 1e-6: {'met' if worst.max() <= 1e-6 else 'MISSED'}")
        for name in STEPS:
            seconds, anchors = found[name]
            title = f"{side}x{side}, {name} ({anchors} anchors), QuTiP"
            report(title, side**2 * theirs["seconds_a_point"], seconds)
