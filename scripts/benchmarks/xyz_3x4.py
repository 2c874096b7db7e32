"""201 points on the 3×4 lattice against cold solves, and on one rank against two."""

from typing import Any

import numpy as np
from harness import CORES, on_ranks, report, timed
from large import POINT, TOL, sweep
from pointwise import point_solver

import vpt_hpc as vpt

LINE = {"Jy": np.linspace(0.9, 1.3, 201).tolist()}
SAMPLE = [25, 75, 125, 175]
REPEATS = 5


def cold_solves() -> dict[str, Any]:
    """Bare solves with the matrices at hand, and whole calls of steady_state."""
    model = vpt.models.xyz((3, 4))
    with point_solver(model, POINT | LINE, "ilu", TOL) as solver:
        solver.solve(SAMPLE[0])
        _, bare = timed(lambda: [solver.solve(point) for point in SAMPLE])
    _, whole = timed(
        lambda: [vpt.steady_state(model, POINT | {"Jy": LINE["Jy"][n]}) for n in SAMPLE]
    )
    return {"bare": bare * 201 / len(SAMPLE), "whole": whole * 201 / len(SAMPLE)}


def main() -> None:
    on_ranks(CORES, sweep, [3, 4], LINE, {})  # compiles the kernels of large blocks, if need be
    print(f"3×4 at Jy = 1.1: {on_ranks(1, sweep, [3, 4], {}, {'tol': 1e-10})}")
    runs = [on_ranks(ranks, sweep, [3, 4], LINE, {"tol": TOL}) for ranks in (1, 2) * REPEATS]
    print(f"Seconds on one and two ranks in turn: {[round(run['seconds'], 2) for run in runs]}")
    one, two = (
        sorted(runs[first::2], key=lambda run: run["seconds"])[REPEATS // 2] for first in (0, 1)
    )
    print(f"201 points on one rank: {one}\n201 points on two ranks: {two}")
    report("One rank against two", one["seconds"], two["seconds"])
    cold = on_ranks(1, cold_solves)
    report("Bare cold solves, on one rank", cold["bare"], one["seconds"])
    report("steady_state at each point, on one rank", cold["whole"], one["seconds"])
