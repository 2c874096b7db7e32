"""The weighted differences between a model and data, and their derivatives."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import SolveError
from ...models.model import Model
from ...problems.derivatives.solve import gradients, prepare_derivatives, solve_derivatives
from ...problems.steady.dataset import attributes, to_result
from ...problems.steady.task import Task
from ...representations.protocol import Sector
from ...runtime.driver import Context, Journal, Run, handing_over
from ...runtime.options import Options
from ...runtime.plan import with_cheapest_derivatives
from ...runtime.table import Table
from ...variational.anchors import Anchors
from ...variational.problem import Anchor
from .measurements import Measurements

_JACOBIAN_ACCURACY = 1e-8
_NEAR = 1e-4
"""With direct solves, a state that has moved further is found faster from new anchors alone."""


@dataclass(frozen=True)
class Evaluation:
    """The model at `values` of the fitted parameters.

    `noise` is the norm of the solver's error in `residuals`. A column of `jacobian` that is no
    larger than its own error is zero. `attributes` are those of a sweep's result.
    """

    values: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    noise: float
    predictions: dict[str, np.ndarray]
    attributes: dict[str, Any]

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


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

    def anchors(self, run: Run, sector: Sector) -> Iterator[Anchor]:
        return iter([Anchor(*stored) for stored in self._anchors.items()])

    def save_anchor(self, run: Run, sector: Sector, anchor: Anchor) -> None:
        self._anchors.add(anchor.point, anchor.vectors)


class Misfit:
    """The model against the data, at any values of the fitted parameters. Calls are collective."""

    def __init__(
        self,
        model: Model,
        measurements: Measurements,
        fitted: Sequence[str],
        options: Options,
        context: Context,
    ) -> None:
        self._model, self._measurements, self._fitted = model, measurements, fitted
        self._options, self._bases = options, Bases(context.journal.is_stopping)
        self._context = replace(context, journal=self._bases)
        self._latest = self._speeds = np.zeros(len(fitted))
        self.counts: Counter[str] = Counter()
        self._journal, self.best = context.journal, Best(len(fitted))
        with context.world.agreeing():
            self._journal.restore(self.best)

    def __call__(self, values: np.ndarray) -> Evaluation:
        """Raises `InputError` where the model is not valid, and `SolveError` where unsolved."""
        measured, world = self._measurements, self._context.world
        values = world.broadcast(values)
        points = measured.at(dict(zip(self._fitted, values.tolist(), strict=True)))

        def solved(context: Context) -> tuple[Task, Any, Run]:
            with world.agreeing():
                asked = self._model, points, self._fitted, measured.observables, self._options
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
        predictions, columns, errors, column_errors = {}, {}, {}, {}
        for name, (derivatives, doubts) in gradients(task, table, self._fitted).items():
            if not np.isfinite(data[name].values + derivatives.sum(axis=1)).all():
                raise SolveError(f"{name} or its derivative is not a number at some points.")
            predictions[name], columns[name] = measured.observed(data[name].values, derivatives)
            errors[name], column_errors[name] = data[f"{name}_error"].values, doubts
        jacobian = measured.stacked(columns)
        doubt = np.linalg.norm(measured.stacked(column_errors), axis=0)
        # A parameter may move the state and not the data, which leaves only noise in its column.
        doubt += _JACOBIAN_ACCURACY * self._speeds * np.linalg.norm(measured.stacked(predictions))
        jacobian[:, np.linalg.norm(jacobian, axis=0) <= doubt] = 0
        residuals = measured.stacked(predictions) - measured.target
        noise = float(np.linalg.norm(measured.stacked(errors)))
        found = Evaluation(values, residuals, jacobian, noise, predictions, data.attrs)
        if (found := world.broadcast(found)).cost < self.best.cost[0]:
            self.best.values[0], self.best.cost[0] = values, found.cost
            self.best.finish(0)
            world.on_first(lambda: self._journal.save(self.best, True))
        return found
