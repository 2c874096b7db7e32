"""The slow end of the Liouvillian's spectrum, in each sector and overall."""

from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from ..models.formulas import Estimate
from ..models.liouvillian import Liouvillian
from ..models.model import Model
from ..problems.modes import ModeTask, prepare_modes
from ..problems.steady.task import grid_for
from ..runtime.driver import on_ranks
from ..runtime.grid import Parameters
from ..runtime.options import make_options, refuse_series
from ..runtime.result import RESERVED_NAMES, Result, provenance, refuse_clashes, warn
from .slow_modes import SlowModes

COUNTS = "eigen_solves", "surveys", "products"
_UNREACHABLE = (
    "Double precision resolves no more, as the value is tiny beside the Liouvillian or its mode is "
    "ill-conditioned, as near an exceptional point. Raise rtol"
)
_OVERALL = "gap", "smallest_modulus", "frequency"
_ESTIMATED = *_OVERALL, "sector_gaps", "sector_moduli", "sector_frequencies"
_OWN_COUNTS = "linear_solves", "reduced_solves", "left_solves"
_OTHERS = "slowest_sector", "sector", "mode", "eigenvalue", "sector_residuals", *RESERVED_NAMES
_NAMES = *_ESTIMATED, *(f"{name}_error" for name in _ESTIMATED), *_OTHERS


def gaps(
    model: Model,
    parameters: Parameters | None = None,
    *,
    modulus: bool = True,
    keep_modes: bool = False,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """Of the eigenvalues Lv = λv but the steady state's: `gap` = min −Re λ, and min |λ|.

    `frequency` is |Im λ| of the slowest mode. `sector_gaps`, `sector_frequencies` and
    `sector_moduli` have the same for each sector. `modulus=False` skips min |λ|, which costs
    linear solves. `keep_modes` adds each sector's slowest `mode` and its `eigenvalue`. A mode is
    accepted when ‖Lv − λv‖ ≤ tol × the damping scale, with ‖v‖ = 1, and refined until its rate is
    right to `rtol` of itself. Each quantity has an absolute `<name>_error`.

    >>> from vpt_hpc import models
    >>> data = gaps(models.kerr(10), {"Delta": 3, "K": 0, "F": 0, "kappa": 1})
    >>> [round(data[name].item(), 6) for name in ("gap", "frequency", "smallest_modulus")]
    [0.5, 3.0, 1.0]
    """
    started = perf_counter()
    with on_ranks(comm, progress) as context:
        with context.world.agreeing():
            options = make_options(solver, without=("order",) if modulus else ("order", "linear"))
            refuse_series(options, "gaps")
            grid = grid_for(model, parameters, {})
            refuse_clashes(_NAMES, grid.values)
            liouvillian = Liouvillian(model, grid.values, grid.count)
            task = prepare_modes(grid, liouvillian, options, context.resources, modulus, keep_modes)
            if keep_modes:
                count = grid.count * len(task.sectors)
                context.resources.require_matrices(model._factors, count, "keep_modes")
        modes = SlowModes(task, context)
        seconds = context.world.broadcast(perf_counter() - started)
    warn((result := _result(task, modes)).warnings)
    layout = {"ranks": context.world.size, "groups": task.plan.groups, "solve_seconds": seconds}
    counts = {name: modes.counts[name] for name in (*COUNTS, *_OWN_COUNTS)}
    return result.dataset(provenance() | layout | counts)


def _result(task: ModeTask, modes: SlowModes) -> Result:
    options, count, axis = task.options, task.grid.count, {"sector": modes.labels}
    result = Result(task.grid, options, {point: why.text for point, why in modes.reasons.items()})
    is_told = np.zeros(count, bool)
    for name, found in modes.estimates.items():
        result.add_estimate(name, found, axis if found.values.ndim > 1 else None)
        misses = (found.errors > options.rtol * found.sizes).reshape(count, -1).any(axis=1)
        if (misses & ~is_told).any():
            result.judge(name, found, _UNREACHABLE)
        is_told |= misses

    gap = modes.estimates["gap"]
    rates = modes.estimates["sector_gaps"]
    frequencies = np.abs(modes.slowest.imag)
    slack = options.tol * task.liouvillian.damping * task.liouvillian.unit
    blur = (options.rtol * np.abs(gap.values) + 2 * gap.errors)[:, None] + 2 * rates.errors
    ties = rates.values <= gap.values[:, None] + np.minimum(slack[:, None], blur)
    slowest = np.arange(count), np.where(ties, frequencies, np.inf).argmin(axis=1)
    each = Estimate(frequencies, rates.errors.copy(), rates.sizes)
    result.add_estimate(
        "frequency", Estimate(frequencies[slowest], each.errors[slowest], gap.sizes)
    )
    result.add_estimate("sector_frequencies", each, axis)
    labels, dims = np.array(modes.labels, object), task.liouvillian.model._factors
    result.add("slowest_sector", np.where(result.is_solved, labels[slowest[1]], ""))
    if task.keeps_modes:
        result.add_matrices("mode", modes.matrices(), ~result.is_solved, dims, "sector")
        result.add("eigenvalue", modes.slowest, axis)
    result.add("sector_residuals", modes.residual, axis)
    result.add_verdict(modes.residual.max(axis=1))
    result.warnings += modes.warnings
    return result
