"""What the benchmarks of the 3×4 and 4×4 lattices share."""

from typing import Any

from harness import timed, world

import vpt_hpc as vpt
from vpt_hpc.parallel import Team
from vpt_hpc.problems.steady.task import prepare
from vpt_hpc.runtime.options import make_options
from vpt_hpc.runtime.plan import Resources

POINT = {"Jx": 0.9, "Jy": 1.1, "Jz": 1, "gamma": 1}
TOL = 1e-8

# From an independent implementation of the orbit basis with shifted ILU, good to 1e-8 and 1e-6.
KNOWN = {
    (3, 4): {"mz": -0.6420060469},
    (4, 4): {"mz": -0.6550275, "sxx": 0.173876, "purity": 0.1474435},
}


def sweep(shape: list[int], changes: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Time a whole sweep, the building of its matrices included."""
    model, grid = vpt.models.xyz(shape), POINT | changes
    vpt.steady_state(vpt.models.xyz((2, 2)), POINT, linear="no_jump")  # loads the kernels
    plan = prepare(model, grid, None, make_options(options), Resources.of(Team(world()))).plan
    data, seconds = timed(lambda: vpt.sweep(model, grid, progress=False, **options))
    if not data.converged.all():
        raise RuntimeError(data.attrs["warnings"])
    measured = {
        name: data.attrs[name] for name in ("anchors", "iterations", "escalations", "build_seconds")
    }
    if not changes:
        known = KNOWN[shape[0], shape[1]]
        measured["differences"] = {name: data[name].item() - value for name, value in known.items()}
    return measured | {"seconds": seconds, "planned_gib": plan.memory / 2**30}
