"""Steady states over many points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.model import Model, require_periodic
from ..models.observables import Gap, Susceptibility, leaves_of
from ..problems.modes import ModeTask, prepare_modes
from ..problems.response.solve import solve_response
from ..problems.response.table import ResponseTable
from ..problems.response.task import ResponseTask, prepare_response
from ..problems.steady.dataset import Additions, attributes, to_result
from ..problems.steady.solve import solve
from ..problems.steady.task import Task, checked_model, prepare
from ..runtime.driver import Context, answer
from ..runtime.grid import Parameters
from ..runtime.options import Options, make_options
from ..runtime.plan import Resources
from ..runtime.result import refuse_clashes
from . import derived
from .gaps import COUNTS
from .periodic import sweep_periodic
from .slow_modes import SlowModes


def sweep(
    model: Model,
    parameters: Parameters,
    *,
    observables: Sequence[str] | Mapping[str, Any] | None = None,
    keep_states: bool = False,
    initial_state: Any = None,
    harmonic: int = 0,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """Solve Lρ = 0 with Tr ρ = 1 at every point, and return the observables.

    Each sequence in `parameters` is one axis of a grid. A list of dictionaries gives scattered
    points instead. `solver` takes the `[solver]` keys of a job. An observable is an operator, a
    name, a list, or a function of observables and parameters or of `rho`. Each comes with an
    `_error` that meets `rtol`, or causes an `AccuracyWarning`. So does a point that cannot be
    trusted: it has `converged` false, a `reason`, and NaN for what is undetermined. Where there
    are several steady states, an `initial_state` selects its long-time limit. Under a periodic
    drive, values are means over a period, or the coefficients of exp(−inωt) for a `harmonic` n.

    >>> from vpt_hpc import models
    >>> data = sweep(models.xyz((2, 2)), {"Jx": 0.9, "Jy": [0.9, 1.2], "Jz": 1, "gamma": 1})
    >>> data.mz.values.round(6)
    array([-1.      , -0.659049])
    """

    def solved(context: Context) -> xr.Dataset:
        with context.world.agreeing():
            asked = model, parameters, observables, make_options(solver)
            is_periodic = checked_model(model)._drives
            if harmonic != 0:
                require_periodic(model)
            if initial_state is not None and is_periodic:
                raise InputError("initial_state does not apply to a periodic drive. Leave it out.")
        if is_periodic:
            return sweep_periodic(*asked, context, harmonic, keep_states)
        with context.world.agreeing():
            planned = prepare_sweep(
                *asked, context.resources, keep_vectors=keep_states, initial_state=initial_state
            )
            if keep_states:
                context.resources.require_matrices(model._factors, planned.steady.grid.count)
        return evaluate(planned, context)

    return answer(comm, progress, solved)


@dataclass(frozen=True)
class Sweep:
    """A planned sweep: its steady states, and the solves in other sectors that follow them."""

    steady: Task
    response: ResponseTask | None
    modes: ModeTask | None


def prepare_sweep(
    model: Model,
    parameters: Any,
    observables: Any,
    options: Options,
    resources: Resources,
    **more: Any,
) -> Sweep:
    """Check every input and make the plans. Not collective."""
    task = prepare(model, parameters, observables, options, resources, may_be_banded=True, **more)
    response, modes, taken = None, None, [*task.grid.values, *task.readout.observables]
    for kind in leaves_of(task.readout.observables.values()):
        if isinstance(kind, Gap) and not modes:
            refuse_clashes(["sector", "gap_residual"], taken)
            modes = prepare_modes(task.grid, task.liouvillian, options, resources)
        elif isinstance(kind, Susceptibility) and not response:
            refuse_clashes(["spin_axis", "field_axis", "susceptibility_residual"], taken)
            response = prepare_response(task, derived.susceptibility_question(kind), resources)
    return Sweep(task, response, modes)


def evaluate(planned: Sweep, context: Context) -> xr.Dataset:
    """The result, on every rank."""
    task, table, more = planned.steady, planned.steady.table(), Additions()
    residuals: dict[str, np.ndarray] = {}
    if responses := planned.response and ResponseTable(planned.response):
        with context.world.agreeing():
            context.journal.restore(responses)
    run = solve(task, table, context, needs_state=responses.pending if responses else False)
    counts = attributes(task, run)
    if responses:
        solve_response(responses, table, context)
        residuals["susceptibility_residual"] = responses.residual
        counts["response_anchors"] = int(responses.anchor.sum())
        more = Additions(reasons=responses.reasons, stages=responses.stage)
    if planned.modes:
        modes = SlowModes(planned.modes, context, ~table.flagged)
        residuals["gap_residual"] = modes.residual.max(axis=1)
        more.reasons = more.reasons | modes.reasons
        counts |= {name: modes.counts[name] for name in COUNTS}
    with context.world.agreeing():
        for kind in leaves_of(task.readout.observables.values()):
            if isinstance(kind, Gap):
                more.leaves[kind], more.axes[kind] = derived.gap(kind, modes)
            elif isinstance(kind, Susceptibility) and responses:
                more.leaves[kind], more.axes[kind] = derived.susceptibility(kind, responses)
        result = to_result(task, table, more)
        result.warnings += modes.warnings if planned.modes else []
        for name, values in residuals.items():
            result.add(name, values)
        return result.dataset(counts)
