"""201 points on the 3×4 lattice against cold solves, and on one rank against two."""

from typing import Any

import numpy as np
from harness import on_ranks, report, timed
from large import POINT, TOL, sweep
from pointwise import point_solver

import vpt_hpc as vpt

LINE = {"Jy": np.linspace(0.9, 1.3, 201).tolist()}
SAMPLE = [25, 75, 125, 175]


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
    on_ranks(1, sweep, [3, 4], {}, {})  # compiles the kernels of large blocks, if need be
    print(f"3×4 at Jy = 1.1: {on_ranks(1, sweep, [3, 4], {}, {'tol': 1e-10})}")
    one, two = (on_ranks(ranks, sweep, [3, 4], LINE, {"tol": TOL}) for ranks in (1, 2))
    print(f"201 points on one rank: {one}\n201 points on two ranks: {two}")
    report("One rank against two", one["seconds"], two["seconds"], 1.5)
    cold = on_ranks(1, cold_solves)
    report("Bare cold solves, on one rank", cold["bare"], one["seconds"], 20)
    report("steady_state at each point, on one rank", cold["whole"], one["seconds"], 20)
