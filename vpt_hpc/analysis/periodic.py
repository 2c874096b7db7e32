"""Sweeps of periodically driven models, with as many harmonics as the tolerance needs."""

from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from symmetry.local import largest

from ..errors import InputError
from ..models.extended import Periodic
from ..models.model import Model, select_observables
from ..models.observables import (
    Expectation,
    Formula,
    Listed,
    Observable,
    Purity,
    Truncation,
    leaves_of,
)
from ..problems.steady import estimates
from ..problems.steady.dataset import attributes, to_result
from ..problems.steady.solve import solve
from ..problems.steady.table import StateTable
from ..problems.steady.task import Task, prepare
from ..runtime.driver import Context
from ..runtime.options import Options
from ..runtime.table import Reason
from ..variational import geometry
from ..variational.error_control import AMPLIFICATION

MAX_HARMONICS = 400
_PILOTS, _MARGIN = 5, 0.1


def periodic_task(
    model: Model,
    parameters: Any,
    observables: Any,
    options: Options,
    resources: Any,
    harmonic: Any = 0,
    highest: int = 0,
    **more: Any,
) -> Task:
    """Check every input and plan for the harmonics up to the `highest`, or for the fewest."""
    if not isinstance(harmonic, Integral) or isinstance(harmonic, bool):
        raise InputError(f"harmonic must be a whole number, not {harmonic!r}.")
    selected, made = select_observables(model, observables, derived=True), dict[Any, Any]()
    if harmonic and observables is None:
        selected = {name: kind for name, kind in selected.items() if not isinstance(kind, Purity)}
    for name, kind in selected.items():
        if not all(
            isinstance(leaf, Expectation if harmonic else Expectation | Purity)
            for leaf in leaves_of([kind])
        ):
            raise InputError(
                f"Observable {name!r} does not apply to a periodic drive, which gives operators, "
                "functions of those, and the mean purity. Leave it out."
            )
    selected = {name: _at_harmonic(kind, int(harmonic), made) for name, kind in selected.items()}
    family = partial(Periodic, highest=highest or abs(int(harmonic)) + 2 * max(model._drives))
    return prepare(
        model, parameters, selected, options, resources, family=family, may_be_banded=True, **more
    )


def _at_harmonic(kind: Observable, harmonic: int, made: dict[Any, Any]) -> Observable:
    if harmonic and kind not in made:
        if isinstance(kind, Formula):
            made[kind] = replace(
                kind, inputs={n: _at_harmonic(k, harmonic, made) for n, k in kind.inputs.items()}
            )
        elif isinstance(kind, Listed):
            made[kind] = Listed(tuple(_at_harmonic(k, harmonic, made) for k in kind.entries))
        elif isinstance(kind, Expectation):
            made[kind] = replace(kind, offset=0.0, harmonic=harmonic)
    return made.get(kind, kind)


def sweep_periodic(
    model: Model,
    parameters: Any,
    observables: Any,
    options: Options,
    context: Context,
    harmonic: Any,
    keep_states: bool,
) -> xr.Dataset:
    """Pilot points choose the harmonics. If any other point needs more, all are solved again."""
    world = context.world

    def planned(points: Any, own: Options, highest: int = 0, **more: Any) -> Task:
        with world.agreeing():
            return periodic_task(
                model, points, observables, own, context.resources, harmonic, highest, **more
            )

    grid = (first := planned(parameters, options)).grid
    with world.agreeing():
        if keep_states and harmonic:
            raise InputError("keep_states gives the mean over a period. Leave out harmonic.")
        if keep_states:
            context.resources.require_matrices(model._factors, grid.count)
    at = grid.scaled_parameters
    pilots = np.union1d(
        corners := geometry.corners(at), geometry.spread(at, _PILOTS, at[corners], at)
    )
    points = [{name: column[n] for name, column in grid.values.items()} for n in pilots]
    highest, earlier = first.liouvillian.highest, None
    while highest < MAX_HARMONICS:
        task = planned(points, replace(options, method="pointwise", order=None), highest)
        solve(task, table := task.table(), context.aside())
        short, earlier = world.broadcast(_truncated(task, table, earlier, _MARGIN))
        if not len(short):
            break
        highest = _more(model, highest)
    earlier = None
    while True:
        task = planned(parameters, options, highest, keep_vectors=keep_states)
        (table := task.table()).name = f"harmonics{highest}"
        run = solve(task, table, context)
        short, earlier = world.broadcast(_truncated(task, table, earlier, 1))
        if not len(short) or highest >= MAX_HARMONICS:
            break
        highest = _more(model, highest)
    why = f"it needs more than {highest} harmonics. Raise the frequency, or lower the drive"
    table.reasons |= dict.fromkeys(short.tolist(), Reason(why))
    table.errors[short] = np.nan
    with world.agreeing():
        counts = {"harmonics": highest, "harmonic": harmonic}
        return to_result(task, table).dataset(attributes(task, run) | counts)


def _more(model: Model, highest: int) -> int:
    step = max(model._drives)
    return highest + step * max(1, highest // (4 * step))


def _strengths(task: Task) -> np.ndarray:
    """The size of the drive at each point, in the Liouvillian's unit."""
    drives = (term for term in task.liouvillian.terms if term.harmonic)
    sizes = (np.abs(term.weights) * sum(largest(m) for _, m in term.pieces) for term in drives)
    return sum(sizes, np.zeros(task.grid.count)) / task.liouvillian.unit


def _truncated(
    task: Task, table: StateTable, earlier: Any, margin: float
) -> tuple[np.ndarray, Any]:
    """Adds the truncation to a table's errors. Returns the points that need more, and its values.

    The last harmonics bound that error. A small value may be far better than the bound, which
    only its agreement with the `earlier` one, from fewer harmonics, can show.
    """
    readout, every = task.readout, np.arange(table.count)
    tails = table.spectral[:, readout.spectral[Truncation()].start, 0]
    errors = estimates.errors_of(task, table, every)
    values, doubts = np.zeros(errors.shape, complex), np.outer(tails, np.full(errors.shape[1], 2))
    for index, (kind, leaf) in enumerate(estimates.measure(task, table).items()):
        values[:, index] = leaf.values
        if isinstance(kind, Expectation):
            values[:, index] = readout.expectation(kind, table.readouts)
            doubts[:, index] = tails * sum(map(largest, kind.operator.total().values()))
    noise = errors
    if earlier is not None:
        doubts, noise = np.fmin(doubts, np.abs(values - earlier[0])), errors + earlier[1]
    table.errors[:] = np.where(doubts > 3 * noise, errors + doubts, errors)
    ratios = estimates.ratios(task, table, every, margin * estimates.usual_shares(task))
    is_short = ((ratios > 1) & (doubts > 3 * noise)).any(axis=1)
    with np.errstate(all="ignore"):  # flagged points have no errors
        own = table.state_errors(task.liouvillian.damping, every)
        is_short |= tails - own > (limit := margin * AMPLIFICATION * task.options.tol)
        # The first harmonic that is left out may be on a resonance as narrow as the gap.
        fed = (
            tails
            * _strengths(task)
            * np.fmax(table.sensitivities[:, 0], 1 / task.liouvillian.damping)
        )
        is_short |= fed**2 > _MARGIN * limit
    return np.flatnonzero(is_short & ~table.flagged), (values, errors)
