"""Time evolution, noise, a periodic drive and cluster mean field, each on one core."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import qutip
import scipy.linalg
from cases import example
from harness import on_ranks, report, timed

import vpt_hpc as vpt

SIZES, TIMES = np.linspace(1, 5, 21), np.geomspace(1e-1, 1e6, 50)
KERR = {"Delta": np.linspace(-6, 2, 41), "K": 0.5, "F": np.linspace(0.1, 2.5, 41), "kappa": 1}
TONES = {"Delta": np.linspace(-3, 3, 41), "omega": np.linspace(1, 5, 41), "F": 0.3, "probe": 0.2}
CUT = {"Jx": 0.9, "Jy": np.linspace(0.9, 1.5, 101), "Jz": 1, "gamma": 1}
SAMPLE = [(5, 30), (20, 20), (33, 38)]


def compared(
    ours: Callable[[Any], Any], grid: dict, routes: dict[str, Callable[..., Any]], sample: list
) -> dict[str, Any]:
    """Our whole grid against the fastest of some routes, which take the indices of a point."""
    ours({name: np.ravel(values)[:2] for name, values in grid.items()})  # loads the kernels
    found, seconds = timed(lambda: ours(grid))
    count, each = np.prod([np.size(values) for values in grid.values()]), {}
    for name, route in routes.items():
        started = perf_counter()
        misses = [np.abs(route(*at) - found.values[at]).max() for at in sample]
        each[name] = (perf_counter() - started) * count / len(sample), float(max(misses))
    return {"seconds": seconds, "routes": each}


def bit_flip() -> dict[str, Any]:
    a, start = qutip.destroy(30), qutip.coherent(30, 1.5)
    x, model = a + a.dag(), example("bit_flip")

    def whole(n: int) -> qutip.Qobj:
        return qutip.liouvillian(None, [a**2 - SIZES[n], 0.1 * a, np.sqrt(1e-3) * a.dag() * a])

    def by_mesolve(n: int) -> Any:
        asked = {"e_ops": [x], "options": {"method": "diag"}}
        return qutip.mesolve(whole(n), start, np.r_[0, TIMES], **asked).expect[0][1:]

    def by_eigenvectors(n: int) -> Any:
        values, vectors = scipy.linalg.eig(whole(n).full().real)
        weights = np.linalg.solve(vectors, start.proj().full().ravel("F"))
        return np.exp(np.outer(TIMES, values)) @ (x.full().ravel() @ vectors * weights)

    def ours(grid: dict) -> Any:
        return vpt.evolve(
            model, grid, initial_state=start, times=TIMES, observables=["x"], progress=False
        ).x

    routes = {"mesolve, diag": by_mesolve, "NumPy on the real matrix": by_eigenvectors}
    return compared(ours, {"size": SIZES}, routes, [(3,), (17,)])


def noise() -> dict[str, Any]:
    a = qutip.destroy(40).to("csr")

    def by_qutip(i: int, j: int) -> Any:
        H = -KERR["Delta"][i] * a.dag() * a - 0.25 * a.dag() ** 2 * a**2
        whole = qutip.liouvillian(H + KERR["F"][j] * (a + a.dag()), [a])
        return qutip.countstat_current_noise(whole, [a], rhoss=qutip.steadystate(whole))[1].item()

    def ours(grid: dict) -> Any:
        return vpt.counting(vpt.models.kerr(40), grid, weights=[1], progress=False).noise.squeeze()

    return compared(ours, KERR, {"countstat_current_noise": by_qutip}, SAMPLE)


def two_tones() -> dict[str, Any]:
    a, lower = qutip.destroy(6) & qutip.qeye(2), qutip.qeye(6) & qutip.sigmam()
    n, model = a.dag() * a, example("two_tones")

    def by_qutip(iterations: int, i: int, j: int) -> Any:
        half = 2 * a.dag() * lower + TONES["F"] * a
        H = half + half.dag() - TONES["Delta"][i] * (n + lower.dag() * lower)
        jumps, drive = [a, np.sqrt(0.5) * lower], 2 * TONES["probe"] * (lower + lower.dag())
        state = qutip.steadystate_fourier(H, jumps, drive, TONES["omega"][j], iterations)
        return qutip.expect(n, state)

    def ours(grid: dict) -> Any:
        return vpt.sweep(model, grid, observables=["n"], progress=False).n.squeeze()

    routes = {f"steadystate_fourier, n_it={k}": partial(by_qutip, k) for k in (2, 3, 4, 6)}
    return compared(ours, TONES, routes, SAMPLE)


def cluster() -> dict[str, Any]:
    def ours(grid: dict, **solver: Any) -> Any:
        return vpt.mean_field(
            vpt.models.xyz((3, 3)), grid, observables=["mz"], progress=False, **solver
        ).mz.squeeze()

    def in_full(*points: int) -> Any:
        return ours(CUT | {"Jy": CUT["Jy"][list(points)]}, method="pointwise")

    return compared(ours, CUT, {"full solves": in_full}, [(10,), (50,), (90,)])


def main() -> None:
    for case in bit_flip, noise, two_tones, cluster:
        found = on_ranks(1, case)
        for name, (seconds, miss) in found["routes"].items():
            report(f"{case.__name__}: {name}, within {miss:.0e}", seconds, found["seconds"])
