"""The weighted differences between a model and data, and their derivatives."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import SolveError
from ...linalg.operator import Operator
from ...models.model import Model
from ...parallel import Team
from ..dataset import to_dataset
from ..gradients.tangent_task import is_wasteful, prepare_tangents, solve_tangents
from ..options import Options
from ..plan import Resources
from ..solve import Journal
from ..task import Task
from .measurements import Measurements

_SLOPE_ACCURACY = 1e-8
_NEAR = 1e-4
"""With LU, a state that has moved further than this is found faster from new anchors alone."""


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


class Bases(Journal):
    """Keeps the anchors of one evaluation in memory for the next."""

    def __init__(self) -> None:
        self._anchors: dict[int, np.ndarray] = {}
        self._layout: tuple[object, ...] = ()
        self._room = 0

    def adapt(self, task: Task, distance: float) -> None:
        """Forget the vectors if they are of another space, or from too far away to help."""
        sector, plan = task.sector, task.plan
        odd = [marks.tobytes() for marks in sector.odd or ()]
        layout = sector.group.tobytes(), odd, plan.groups, plan.budget.series
        # With ILU even distant vectors save iterations, as starting guesses.
        if layout != self._layout or (plan.linear == "lu" and distance > _NEAR):
            self._anchors = {}
        self._layout, self._room = layout, plan.budget.kept // plan.budget.series

    def anchors(self, operator: Operator) -> Iterator[tuple[int, np.ndarray]]:
        return iter(list(self._anchors.items()))

    def save_anchor(self, operator: Operator, point: int, vectors: np.ndarray) -> None:
        self._anchors.pop(point, None)
        self._anchors[point] = vectors
        if len(self._anchors) > self._room:
            del self._anchors[next(iter(self._anchors))]


class Misfit:
    """Calls are collective, and give every rank the same numbers. `counts` tallies the work."""

    def __init__(
        self,
        model: Model,
        measurements: Measurements,
        fitted: Sequence[str],
        options: Options,
        world: Team,
        *,
        show_progress: bool = False,
    ) -> None:
        self._model, self._measurements, self._fitted = model, measurements, fitted
        self._options, self._world, self._resources = options, world, Resources.of(world)
        self._bases, self._shows_progress = Bases(), show_progress
        self._latest = self._speeds = np.zeros(len(fitted))
        self.counts: Counter[str] = Counter()

    def __call__(self, values: np.ndarray) -> Evaluation:
        """Raises `InputError` where the model is not valid, and `SolveError` where unsolved."""
        measured, world = self._measurements, self._world
        values = world.broadcast(values)
        trial = dict(zip(self._fitted, values.tolist(), strict=True))
        points = [
            trial | {name: column[point] for name, column in measured.values.items()}
            for point in range(len(measured.points))
        ]
        with world.agreeing():
            tangent = prepare_tangents(
                self._model,
                points,
                self._fitted,
                measured.observables,
                self._options,
                self._resources,
            )
        self._bases.adapt(tangent.task, np.abs(values - self._latest) @ self._speeds)
        outcome, table = solve_tangents(
            tangent, world, self._bases, show_progress=self._shows_progress
        )
        self.counts += outcome.counts + Counter(evaluations=1)
        if is_wasteful(self._options, tangent.task.plan, table.anchor.sum(), len(points)):
            self._options = replace(self._options, method="pointwise", linear="lu")
        data = to_dataset(tangent.task, outcome, world.size)
        if table.reasons:
            raise SolveError(data.attrs["warnings"].splitlines()[0])
        self._latest, self._speeds = values, world.broadcast(table.slope_scales.max(axis=0))
        predictions, slopes, errors, slope_errors = {}, {}, {}, {}
        for name, (derivatives, doubts) in tangent.derivatives(table).items():
            if not np.isfinite(data[name].values + derivatives.sum(axis=1)).all():
                raise SolveError(f"{name} or its derivative is not a number at some points.")
            predictions[name], slopes[name] = measured.observed(data[name].values, derivatives)
            errors[name], slope_errors[name] = data[f"{name}_error"].values, doubts
        jacobian = measured.stacked(slopes)
        doubt = np.linalg.norm(measured.stacked(slope_errors), axis=0)
        # A parameter may move the state and not the data, which leaves only noise in its column.
        doubt += _SLOPE_ACCURACY * self._speeds * np.linalg.norm(measured.stacked(predictions))
        jacobian[:, np.linalg.norm(jacobian, axis=0) <= doubt] = 0
        residuals = measured.stacked(predictions) - measured.target
        noise = float(np.linalg.norm(measured.stacked(errors)))
        return world.broadcast(
            Evaluation(values, residuals, jacobian, noise, predictions, data.attrs)
        )
