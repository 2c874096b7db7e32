"""Small models with small values: against bare stacked solves, RydIQule and a QuTiP loop.

Needs the `benchmark` extra: VPT_EXTRAS=dev,benchmark scripts/benchmark small
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from harness import on_ranks, report, timed
from small_models import (
    EIT,
    JAYNES_CUMMINGS,
    JC_GRID,
    JC_JUMPS,
    JC_OBSERVABLES,
    JC_TERMS,
    projector,
)

import vpt_hpc as vpt

SIDE, REPEATS = 1000, 3
GRID = {"d": np.linspace(-5, 5, SIDE), "v": np.linspace(-75, 75, SIDE)}
OBSERVABLES = {"P2": projector(2), "probe": qutip.projection(3, 0, 1)}


def fastest(action: Callable[[], Any]) -> float:
    return min(timed(action)[1] for _ in range(REPEATS))


def rydiqule_sensor() -> Any:
    """The same ladder, with its two detunings as the axes."""
    import rydiqule

    sensor = rydiqule.Sensor(3)
    sensor.add_coupling((0, 1), rabi_frequency=0.1, detuning=np.linspace(-80, 80, SIDE))
    sensor.add_coupling((1, 2), rabi_frequency=2, detuning=np.linspace(-122, 122, SIDE))
    sensor.add_decoherence((1, 0), 1)
    sensor.add_decoherence((2, 1), 1e-4)
    return lambda: rydiqule.solve_steady_state(sensor)


def three_levels() -> dict[str, Any]:
    def sweep(**solver: Any) -> Any:
        return vpt.sweep(EIT, GRID, observables=OBSERVABLES, progress=False, **solver)

    if (data := sweep()).warnings or data.P2.min() <= 0:
        raise RuntimeError("the map is not right")
    random = np.random.default_rng(0)
    matrices, right_sides = random.random((SIDE**2, 9, 9)), random.random((SIDE**2, 9, 1))
    return {
        "auto": fastest(sweep),
        "pointwise": fastest(lambda: sweep(method="pointwise")),
        "bare": fastest(lambda: np.linalg.solve(matrices, right_sides)),
        "rydiqule": fastest(rydiqule_sensor()),
    }


def jaynes_cummings() -> dict[str, Any]:
    def sweep() -> Any:
        return vpt.sweep(JAYNES_CUMMINGS, JC_GRID, observables=JC_OBSERVABLES, progress=False)

    static = qutip.liouvillian(JC_TERMS[0], JC_JUMPS).to("CSR")
    detuning, drive = (qutip.liouvillian(term).to("CSR") for term in JC_TERMS[1:])

    def loop(detunings: np.ndarray, **settings: Any) -> None:
        for Delta in detunings:
            for F in JC_GRID["F"]:
                state = qutip.steadystate(static + Delta * detuning + F * drive, **settings)
                qutip.expect([JC_OBSERVABLES["n"], JC_OBSERVABLES["G2"]], state)

    choices = [{"sparse": False}, {"sparse": True}, {"sparse": True, "use_rcm": True}]
    best = min(choices, key=lambda s: timed(lambda: loop(JC_GRID["Delta"][:4], **s))[1])
    baseline = fastest(lambda: loop(JC_GRID["Delta"], **best))
    return {"seconds": fastest(sweep), "qutip": baseline, "settings": best}


def main() -> None:
    found = on_ranks(1, three_levels)
    print(f"Three levels, {SIDE**2:,} points: {found}")
    report("Bare stacked numpy.linalg.solve", found["bare"], found["auto"])
    report("RydIQule's solve_steady_state", found["rydiqule"], found["auto"])
    found = on_ranks(1, jaynes_cummings)
    print(f"Jaynes–Cummings map: {found}")
    report("qutip.steadystate at each point", found["qutip"], found["seconds"])
