"""The 3×3 phase diagram against solving each point, against QuTiP, and against itself."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from math import comb
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
import qutip
from harness import CORES, on_ranks, report, timed, world
from pointwise import PointSolver, point_solver

import vpt_hpc as vpt

TOL, SIDE = 1e-7, 101
LU_POINTS, LINES, REPEATS = 60, 10, 5
QUTIP_POINTS, QUTIP_PATIENCE = [(0.9, 1.1), (1.5, 0.5)], 20.0
MODEL = vpt.models.xyz((3, 3))


def grid(side: int) -> dict[str, Any]:
    return {"Jx": np.linspace(0, 2, side), "Jy": np.linspace(0, 2, side), "Jz": 1, "gamma": 1}


def diagram(side: int, repeats: int) -> dict[str, Any]:
    vpt.sweep(MODEL, grid(3), progress=False)  # loads the kernels
    runs = [
        timed(lambda: vpt.sweep(MODEL, grid(side), tol=TOL, progress=False)) for _ in range(repeats)
    ]
    data = runs[0][0]
    if not data.converged.all():
        raise RuntimeError("some points did not converge")
    return {
        "seconds": median(s for _, s in runs),
        "anchors": data.anchors,
        "iterations": data.iterations,
    }


@contextmanager
def own_solver(linear: str) -> Iterator[PointSolver]:
    with point_solver(MODEL, grid(SIDE), linear, TOL) as solver:
        solver.solve(0)  # the symbolic factorisation is not timed
        yield solver


def lu_at_each_point() -> dict[str, Any]:
    sample = np.random.default_rng(0).choice(SIDE**2, LU_POINTS, replace=False)
    with own_solver("lu") as solver:
        _, seconds = timed(lambda: [solver.solve(p) for p in sample[world().rank :: CORES]])
    return {"seconds": seconds * SIDE**2 / LU_POINTS}


def ilu_at_each_point(degree: int) -> dict[str, Any]:
    """Start from the polynomial of that degree through the previous points of the line."""

    def walk(lines: np.ndarray) -> None:
        for line in lines:
            states: list[np.ndarray] = []
            for point in range(line * SIDE, (line + 1) * SIDE):
                known = states[: degree + 1]
                terms = [(-1) ** n * comb(len(known), n + 1) * x for n, x in enumerate(known)]
                states.insert(0, solver.solve(point, np.sum(terms, axis=0) if terms else None))

    lines = ((np.arange(LINES) + 0.5) * SIDE / LINES).astype(int)[world().rank :: CORES]
    with own_solver("ilu") as solver:
        walk(lines)  # the whole grid would share its ILU factors among ten times the points
        seconds = median(timed(lambda: walk(lines))[1] for _ in range(3))
    return {"seconds": seconds * SIDE / LINES}


def qutip_at_each_point() -> dict[str, Any]:
    """mesolve from the neighbouring point's steady state, until the residual or patience ends."""
    Jx, Jy = QUTIP_POINTS[world().rank]
    neighbour = {"Jx": Jx, "Jy": Jy - 2 / (SIDE - 1), "Jz": 1, "gamma": 1}
    state = vpt.steady_state(MODEL, neighbour, comm=world().Split(world().rank)).to_qutip()
    sigmas = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
    x, y, z, jumps = ([qutip.expand_operator(s, [2] * 9, i) for i in range(9)] for s in sigmas)
    bonds = vpt.Lattice.square((3, 3)).bonds
    hamiltonian = sum(J * s[i] * s[j] for J, s in [(Jx, x), (Jy, y), (1, z)] for i, j in bonds)
    liouvillian = qutip.liouvillian(hamiltonian, jumps)
    options = {"matrix_form": True, "atol": 1e-12, "rtol": 1e-9, "nsteps": 10**6}
    seconds, residual = 0.0, np.inf
    while residual > TOL and seconds < QUTIP_PATIENCE:
        started = perf_counter()
        state = qutip.mesolve(hamiltonian, state, [0, 1], jumps, options=options).final_state
        seconds += perf_counter() - started
        residual = liouvillian(state).norm("fro")
    mean = np.mean(world().allgather(seconds))
    return {"seconds": mean * SIDE**2 / CORES, "residuals": world().allgather(residual)}


def whole_command() -> float:
    root = Path(__file__).parents[2]
    with TemporaryDirectory() as folder:
        command = [Path(sys.executable).with_name("vpt-hpc"), "run", root / "examples/xyz_3x3.toml"]
        started = perf_counter()
        launcher = [root / "scripts/mpirun", "-n", str(CORES)]
        subprocess.run([*launcher, *command], cwd=folder, check=True, capture_output=True)
        return perf_counter() - started


def main() -> None:
    ours = on_ranks(CORES, diagram, SIDE, REPEATS)
    seconds = ours["seconds"]
    print(f"3×3 phase diagram: {ours}; with start-up and the file, {whole_command():.1f} s")
    report("One rank", on_ranks(1, diagram, SIDE, REPEATS)["seconds"], seconds)
    finer = on_ranks(CORES, diagram, 321, 3)
    print(f"321×321: {finer}, {finer['seconds'] / seconds:.2f}x the time")
    report("LU at each point", on_ranks(CORES, lu_at_each_point)["seconds"], seconds)
    for degree in (0, 1, 3, 5):
        baseline = on_ranks(CORES, ilu_at_each_point, degree)["seconds"]
        report(f"ILU at each point, extrapolating by degree {degree}", baseline, seconds)
    slowest = on_ranks(CORES, qutip_at_each_point)
    report(f"QuTiP, to residuals {slowest['residuals']}", slowest["seconds"], seconds)
