"""Recycled susceptibility and gap sweeps of the 3×3 XYZ lattice, against each point afresh."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr
from harness import CORES, on_ranks, report, timed, world

import vpt_hpc as vpt

LINE = np.linspace(0.8, 1.6, 101)
AGREEMENT = 1e-5

Solve = Callable[..., xr.DataArray]


def parameters(Jy: Any) -> dict[str, Any]:
    return {"Jx": 0.9, "Jy": Jy, "Jz": 1, "gamma": 1}


def sample(count: int) -> np.ndarray:
    """The middle points of `count` equal parts of the line."""
    return ((np.arange(count) + 0.5) * len(LINE) / count).astype(int)


def susceptibility(model: vpt.Model, Jy: Any, **options: Any) -> xr.DataArray:
    name = "susceptibility_tensor"
    return vpt.sweep(model, parameters(Jy), observables=[name], progress=False, **options)[name]


def gaps(model: vpt.Model, Jy: Any, **options: Any) -> xr.DataArray:
    return vpt.gaps(model, parameters(Jy), modulus=False, progress=False, **options).sector_gaps


def afresh(
    solve: Solve, model: vpt.Model, swept: xr.DataArray, count: int, **options: Any
) -> tuple[float, float]:
    """The time of one call a point, scaled to the whole line, and the largest disagreement.

    Each rank takes its own points, and counts no time spent waiting for another.
    """
    from mpi4py import MPI

    world().Barrier()
    started, differences = perf_counter(), []
    for point in sample(count)[world().rank :: world().size]:
        alone = solve(model, LINE[point], comm=MPI.COMM_SELF, **options)
        differences.append(np.abs(alone.values - swept.values[point]).max())
    seconds = world().allreduce(perf_counter() - started) / world().size
    return seconds * len(LINE) / count, float(np.max(world().allgather(np.max(differences))))


def measure_susceptibility(side: int, count: int) -> dict[str, Any]:
    model = vpt.models.xyz((side, side))
    susceptibility(model, LINE[:4])  # loads the compiled kernels
    swept, seconds = timed(lambda: susceptibility(model, LINE))
    cold = min(afresh(susceptibility, model, swept, count, linear=name) for name in ("lu", "ilu"))
    shared = timed(lambda: susceptibility(model, LINE, method="pointwise"))[1]
    return {"seconds": seconds, "afresh": cold[0], "difference": cold[1], "pointwise": shared}


def measure_gaps(side: int, count: int) -> dict[str, Any]:
    model = vpt.models.xyz((side, side))
    gaps(vpt.models.xyz((2, 2)), 1.0)  # loads the compiled kernels
    swept, seconds = timed(lambda: gaps(model, LINE))
    cold, difference = afresh(gaps, model, swept, count)
    return {"seconds": seconds, "afresh": cold, "difference": difference}


def compare(name: str, measure: Callable[..., Any], side: int, count: int) -> Any:
    found = on_ranks(CORES, measure, side, count)
    if not found["difference"] <= AGREEMENT:
        raise SystemExit(f"{name}: the sweep and fresh solves differ by {found['difference']:.1e}")
    print(f"{name}, {len(LINE)} points, {CORES} ranks: agrees to {found['difference']:.1e}")
    report(f"  each point afresh, {count} timed", found["afresh"], found["seconds"])
    return found


def main() -> None:
    side = 3
    found = compare("Susceptibility", measure_susceptibility, side, 16)
    ratio = found["pointwise"] / found["seconds"]
    print(f"  pointwise, sharing blocks and ILU: {found['pointwise']:.2f} s, {ratio:.2f}x")
    compare("Gaps of all sectors", measure_gaps, side, 10)
