"""Refining small values together with their derivatives."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from symmetry.sector import Orbits

from ...linalg import engine
from ...linalg.solvers import Solver
from ...variational.scaling import Componentwise, Sampled
from ..reader import read_sampled
from ..refinement import Refinement
from ..scaled import ScaledProblem, Scaling
from ..table import Table
from ..task import Task
from .implicit import ImplicitProblem
from .slopes import Slopes
from .tangent import FixedProblem, TangentTable


class _ScaledImplicit(ImplicitProblem, ScaledProblem):
    def subspace(self, capacity: int) -> Any:
        self.begin_region()
        return super().subspace(capacity)


class _ScaledFixed(FixedProblem, ScaledProblem):
    pass


class TangentRefinement(Refinement):
    """A derivative is solved in the scale of its state."""

    def __init__(
        self,
        slopes: Slopes,
        estimate: str,
        task: Task,
        orbits: Orbits,
        solver: Solver,
        table: Table,
    ) -> None:
        super().__init__(task, orbits, solver, table)
        self._slopes = slopes.in_units()
        self._problem = _ScaledImplicit if estimate == "implicit" else _ScaledFixed
        rows = self.team.share(orbits.size)
        self._blocks = [self.orbits.block(term, rows) for term in self._slopes.terms]

    def _part(self, points: np.ndarray) -> Task:
        task = super()._part(points)
        return replace(task, options=replace(task.options, tol=self.task.options.tol))

    def _pose(
        self, task: Task, points: np.ndarray, solver: Solver, scaling: Scaling, stack: ExitStack
    ) -> ScaledProblem:
        terms = (self.family.scaled(block, scaling.scale) for block in self._blocks)
        slopes = stack.enter_context(engine().operator(self.team, self.orbits.size, terms, None))
        table, weights = TangentTable(task, len(self._slopes.wrt)), self._slopes.weights[points]
        return self._problem(task, self.orbits, solver, table, slopes, weights, scaling)

    def _read(self, solver: Componentwise, point: int, state: Sampled) -> Table | None:
        task = self._part(np.array([point]))
        table, reader = TangentTable(task, len(self._slopes.wrt)), self._reader.at(task)
        images = np.column_stack([block @ state.vector for block in self._blocks])
        for index, weights in enumerate(self._slopes.weights[point]):
            if (slope := solver.solve(task.liouvillian.weights[0], -images @ weights)) is None:
                return None
            table.slope_readouts[0, index] = slope.vector @ reader.functionals
            table.slope_scales[0, index] = np.linalg.norm(slope.vector)
        return read_sampled(reader, table, state)
