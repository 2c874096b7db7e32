"""Refining small values together with their derivatives."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ...linalg.solvers import Solver
from ...variational.scaling import Componentwise, Sampled
from ..steady.reader import read_sampled
from ..steady.refinement import Refinement
from ..steady.scaled import ScaledProblem, Scaling
from ..steady.table import StateTable
from ..steady.task import Task
from .implicit import ImplicitProblem
from .problem import FixedProblem, TangentTable


class _ScaledImplicit(ImplicitProblem, ScaledProblem):
    def subspace(self, capacity: int) -> Any:
        self.begin_region()
        return super().subspace(capacity)


class _ScaledFixed(FixedProblem, ScaledProblem):
    pass


class TangentRefinement(Refinement):
    """The refinement of states with derivatives, each of which is solved in its state's scale."""

    def __init__(self, estimate: str, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.task.partials is not None
        self._problem = _ScaledImplicit if estimate == "implicit" else _ScaledFixed
        self._weights = self.task.partials.weights
        self._partials = self.basis.scalable(self.task.partials, self.team, is_bordered=False)

    def _pose(
        self, task: Task, solver: Solver, scaling: Scaling, stack: ExitStack
    ) -> ScaledProblem:
        partials = stack.enter_context(self._partials.operator(scaling.scale))
        return self._problem(task, self.basis, solver, TangentTable(task), partials, scaling)

    def _relax_point(self, solver: Componentwise, point: int) -> None:
        self._finish(point, None, None)

    def _read(self, solver: Componentwise, point: int, state: Sampled) -> StateTable | None:
        task, images = self._part(np.array([point])), self._partials.images(state.vector)
        table, reader = TangentTable(task), self._reader.at(task)
        for index, weights in enumerate(self._weights[point]):
            if (tangent := solver.solve(task.liouvillian.weights[0], -images @ weights)) is None:
                return None
            table.tangent_readouts[0, index] = tangent.vector @ reader.functionals
            table.tangent_scales[0, index] = np.linalg.norm(tangent.vector)
        return read_sampled(reader, table, state)
