"""The weighted differences between a model and data, and their derivatives."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import SolveError
from ...problems.derivatives.solve import gradients, prepare_derivatives, solve_derivatives
from ...problems.steady.dataset import attributes, to_result
from ...problems.steady.task import Task
from ...representations.protocol import Sector
from ...runtime.driver import Context, Distances, Journal, Run, handing_over
from ...runtime.options import Options
from ...runtime.plan import with_cheapest_derivatives
from ...runtime.table import Table
from ...variational.anchors import Anchors
from ...variational.problem import Anchor
from .calibration import Calibration, Instrument

_JACOBIAN_ACCURACY = 1e-8
_NEAR = 1e-4
"""With direct solves, a state that has moved further is found faster from new anchors alone."""


@dataclass(frozen=True)
class Evaluation:
    """The model at `values` of the fitted parameters.

    `noise` is the norm of the solver's error in `residuals`. A column of `jacobian` that is no
    larger than its own error is zero. It leaves out what the `instruments` can make up for, which
    have columns of their own in `whole_jacobian`. `attributes` are those of a sweep's result.
    """

    values: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    whole_jacobian: np.ndarray
    instruments: dict[str, Instrument]
    noise: float
    predictions: dict[str, np.ndarray]
    attributes: dict[str, Any]

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def step(self) -> tuple[np.ndarray, dict[str, Instrument], float]:
        return self.values, self.instruments, self.cost


class Best(Table):
    """The lowest cost so far and its values, in one row, from which a stopped fit goes on."""

    name = "fit"

    def __init__(self, fitted: int) -> None:
        super().__init__(1)
        self.values, self.cost = self.column("values", np.nan, fitted), self.column("cost", np.inf)


class Bases(Journal):
    """A journal that keeps the anchors of one evaluation in memory for the next."""

    def __init__(self, is_stopping: Callable[[], bool]) -> None:
        super().__init__(is_stopping)
        self._anchors, self._layout = Anchors(), tuple[object, ...]()

    def adapt(self, task: Task, distance: float) -> None:
        """Forget the vectors if they are of another space, or from too far away to help."""
        plan, layout = task.plan, (task.sector.key, task.plan.groups, task.plan.budget.series)
        # Even distant vectors save iterations, as initial guesses.
        if layout != self._layout or (plan.is_direct and distance > _NEAR):
            self._anchors.clear()
        self._layout, self._anchors.limit = layout, plan.budget.kept // plan.budget.series

    def anchors(self, run: Run, sector: Sector, distances: Distances) -> Iterator[Anchor]:
        return iter([Anchor(*stored) for stored in self._anchors.items()])

    def save_anchor(self, run: Run, sector: Sector, anchor: Anchor) -> None:
        self._anchors.add(anchor.point, anchor.vectors)


class Misfit:
    """The model against the data, at any values of the fitted parameters. Calls are collective."""

    def __init__(
        self, calibration: Calibration, fitted: Sequence[str], options: Options, context: Context
    ) -> None:
        self._calibration, self._fitted = calibration, fitted
        self._options, self._bases = options, Bases(context.journal.is_stopping)
        self._context = replace(context, journal=self._bases)
        self._latest = self._speeds = np.zeros(len(fitted))
        self.counts: Counter[str] = Counter()
        self._journal, self.best = context.journal, Best(len(fitted))
        with context.world.agreeing():
            self._journal.restore(self.best)

    def __call__(self, values: np.ndarray) -> Evaluation:
        """Raises `InputError` where the model is not valid, and `SolveError` where unsolved."""
        measured, world = self._calibration.measured, self._context.world
        values = world.broadcast(values)
        points = measured.at(dict(zip(self._fitted, values.tolist(), strict=True)))

        def solved(context: Context) -> tuple[Task, Any, Run]:
            with world.agreeing():
                asked = measured.model, points, self._fitted, measured.observables, self._options
                task = prepare_derivatives(*asked, context.resources)
            self._bases.adapt(task, np.abs(values - self._latest) @ self._speeds)
            return task, *solve_derivatives(task, context)

        task, table, run = handing_over(self._context, solved)
        self.counts += run.counts + Counter(evaluations=1)
        self._options = with_cheapest_derivatives(
            self._options, task.plan.linear, table.anchor.sum(), len(points)
        )
        data = to_result(task, table).dataset(attributes(task, run))
        if table.reasons:
            raise SolveError(data.attrs["warnings"].splitlines()[0])
        self._latest, self._speeds = values, world.broadcast(table.tangent_scales.max(axis=0))
        slopes = gradients(task, table, self._fitted)
        found = world.on_first(lambda: self._compared(values, data, slopes))
        if found.cost < self.best.cost[0]:
            self.best.values[0], self.best.cost[0] = values, found.cost
            self.best.finish(0)
            world.on_first(lambda: self._journal.save(self.best, True))
        return found

    def _compared(self, values: np.ndarray, data: xr.Dataset, slopes: Any) -> Evaluation:
        calibration, measured = self._calibration, self._calibration.measured
        instruments, predictions, columns, errors, column_errors = {}, {}, {}, {}, {}
        for name, (derivatives, doubts) in slopes.items():
            if not np.isfinite(data[name].values + derivatives.sum(axis=1)).all():
                raise SolveError(f"{name} or its derivative is not a number at some points.")
            own = measured.part_of(name, data[name].values)
            instruments[name] = instrument = calibration.best(name, own)
            predictions[name] = instrument(own, calibration.x)
            factors = instrument.gain * instrument.phase(calibration.x)[:, None]
            columns[name] = np.c_[
                factors * measured.slopes_of(name, data[name].values, derivatives),
                calibration.derivatives(name, instrument, own),
            ]
            errors[name] = abs(instrument.gain) * data[f"{name}_error"].values
            column_errors[name] = abs(instrument.gain) * doubts
        doubt = np.linalg.norm(measured.stacked(column_errors), axis=0)
        # A parameter may move the state and not the data, which leaves only noise in its column.
        doubt += _JACOBIAN_ACCURACY * self._speeds * np.linalg.norm(measured.stacked(predictions))
        own, others = np.hsplit(whole := measured.stacked(columns), [len(values)])
        own[:, np.linalg.norm(own, axis=0) <= doubt] = 0
        others = others / (np.linalg.norm(others, axis=0) + 1e-300)
        jacobian = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
        jacobian[:, np.linalg.norm(jacobian, axis=0) <= doubt] = 0
        residuals = measured.stacked(predictions) - measured.target
        noise = float(np.linalg.norm(measured.stacked(errors)))
        return Evaluation(
            values, residuals, jacobian, whole, instruments, noise, predictions, data.attrs
        )
