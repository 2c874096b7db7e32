"""A question of linear response, and the plan for it."""

from dataclasses import dataclass, replace

import numpy as np

from symmetry.local import LocalSum

from ...models.liouvillian import Source
from ...representations.protocol import Sector
from ...runtime.grid import Grid
from ...runtime.plan import Plan, Resources, make_plan
from ...runtime.workload import Workload
from ..steady.task import Task


@dataclass(frozen=True)
class Question:
    """Tr(Ox) for each O of `observables`, where (L + iω) x = Sρ, for each S of `sources`.

    Of one that `is_real`, only that part counts. Each value is held to `rtol` of itself, or else
    they make up one tensor. Without `omega`, ω is 0.
    """

    sources: list[Source]
    observables: list[LocalSum]
    is_real: list[bool]
    omega: np.ndarray | None = None
    is_spectrum: bool = False
    is_tensor: bool = False


@dataclass(frozen=True)
class ResponseTask:
    """A question with its sector and plan. Its `grid` repeats each steady point for each ω."""

    steady: Task
    question: Question
    grid: Grid
    sector: Sector
    plan: Plan

    @property
    def shift(self) -> complex:
        return 0 if self.question.omega is None else 1j

    def origins(self, points: np.ndarray) -> np.ndarray:
        """The steady point of each."""
        return points // (self.grid.count // self.steady.grid.count)

    def weights(self, points: np.ndarray) -> np.ndarray:
        """Those of the Liouvillian's terms, and then of i if there are frequencies."""
        liouvillian = self.steady.liouvillian
        weights = liouvillian.weights[self.origins(points)]
        if not self.shift:
            return weights
        return np.c_[weights, self.grid.values["omega"][points] / liouvillian.unit]


def prepare_response(steady: Task, question: Question, resources: Resources) -> ResponseTask:
    omega, grid, count = question.omega, steady.grid, len(question.sources)
    grid = grid if omega is None else grid.extended("omega", omega)
    sector = steady.sector.reached_by(question.sources, omega is not None)
    work = Workload(
        grid.count,
        steady.liouvillian.directions + (omega is not None),
        2 * len(question.observables) + 100 * count,
        200 + 48 * count * len(question.observables),
        spread_bytes=steady.workload.spread_bytes,
        right_sides=count,
    )
    is_pointwise = steady.options.method == "pointwise" or grid.count == 1
    method = "pointwise" if is_pointwise else "multipoint"
    is_krylov = steady.options.method == "krylov"  # the others' series need the sources' too
    options = steady.options if is_krylov else replace(steady.options, method=method, order=None)
    plan = make_plan(sector, sector.costs(steady.liouvillian), work, options, resources)
    plan = replace(plan, hands_over=steady.plan.hands_over)
    return ResponseTask(steady, question, grid, sector, plan)
