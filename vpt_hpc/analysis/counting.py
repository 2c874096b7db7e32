"""Counting statistics of the jumps: current, noise and skewness."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.coefficients import Values
from ..models.extended import Extended
from ..models.formulas import Estimate
from ..models.liouvillian import LindbladTerm
from ..models.model import Model
from ..problems.cumulants import ORDERS, CountingProblem, CountTable, refine
from ..problems.steady import estimates
from ..problems.steady.dataset import attributes, over_damping, state_warnings
from ..problems.steady.solve import solve
from ..problems.steady.task import Task, check_result_names, checked_model, prepare
from ..runtime.driver import Context, answer, running
from ..runtime.grid import Parameters
from ..runtime.options import make_options, refuse_series
from ..runtime.result import Result
from ..runtime.table import Stage
from ..variational.error_control import error_ratios

NAMES = "current", "noise", "skewness"


def counting(
    model: Model,
    parameters: Parameters | None = None,
    *,
    weights: Sequence[float],
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """The first three cumulants, each over the time, of a count that each jump adds its weight to.

    `weights` has one number for each entry of the model's `jumps`. The result has `current`,
    `noise` and `skewness`, each with its `_error`.

    >>> dot = Model([], [("left", [[0, 0], [1, 0]]), ("right", [[0, 1], [0, 0]])])
    >>> data = counting(dot, {"left": 1, "right": 1}, weights=[0, 1])
    >>> [round(data[name].item(), 6) for name in ("current", "noise", "skewness")]
    [0.5, 0.25, 0.125]
    """

    def solved(context: Context) -> xr.Dataset:
        with context.world.agreeing():
            options = make_options(solver, without=("order",))
            refuse_series(options, "counting")
            given = _checked(weights, len(checked_model(model)._jumps))
            counts = np.unique(given[given != 0])
            family = partial(_counted, [np.flatnonzero(given == weight) for weight in counts])
            options = options if options.method == "pointwise" else replace(options, order=0)
            task = prepare(
                model, parameters, {}, options, context.resources, family=family, right_sides=ORDERS
            )
            check_result_names(dict.fromkeys(NAMES), task.grid)
        table = CountTable(task)
        run = solve(
            task,
            table,
            context,
            lambda basis, own, _: CountingProblem(task, basis, own, table, counts),
        )
        ratios = np.max(
            [error_ratios(f.errors, f.sizes, options.rtol) for f in _estimates(task, table)], axis=0
        )
        if (is_short := context.world.broadcast((ratios > 1) & (table.stage == Stage.OPEN))).any():
            with running(table, task.plan, context) as second:
                basis, points = second.open(task.sector), second.divide(is_short)
                with second.working():
                    refine(task, table, counts, points, basis, second)
                second.share(points)
            run.counts += second.counts
        result = Result(task.grid, options, {p: why.text for p, why in table.reasons.items()})
        for name, found in zip(NAMES, _estimates(task, table), strict=True):
            result.add_estimate(name, found)
            result.judge(name, found, estimates.remedy(task, table.stage))
        result.add_verdict(over_damping(task, table.residual), table.anchor)
        result.warnings += state_warnings(task, table, ~table.flagged)
        return result.dataset(attributes(task, run))

    return answer(comm, progress, solved)


def _checked(weights: Any, count: int) -> np.ndarray:
    try:
        given = np.asarray(weights).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        given = np.zeros(0)
    if given.shape != (count,) or not np.isfinite(given).all() or not given.any():
        raise InputError(
            f"weights must be {count} real number(s), one for each entry of the model's jumps, "
            "and not all 0."
        )
    return given


def _counted(alike: list[np.ndarray], model: Model, values: Values, count: int) -> Extended:
    """The Liouvillian, and JρJ† for each set of jumps that count `alike`."""
    terms = [
        LindbladTerm(
            t.label,
            True,
            t.operator.pieces,
            t.coefficient.at(values, count).real,
            t.operator.channels,
            has_loss=False,
        )
        for t in model._jumps
    ]
    return Extended(model, values, count, [[terms[n] for n in own] for own in alike])


def _estimates(task: Task, table: CountTable) -> list[Estimate]:
    unit, rtol = np.where(table.flagged, np.nan, task.liouvillian.unit), task.options.rtol
    each = zip(
        table.cumulants.T * unit,
        table.cumulant_errors(np.arange(table.count)).T * unit,
        strict=True,
    )
    found = (
        estimates.across_crossings(Estimate(v, e, np.abs(v)), task.grid, rtol) for v, e in each
    )
    return [estimates.with_zeros(own, table.stage == Stage.AT_ROUNDING, rtol) for own in found]
