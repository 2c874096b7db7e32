"""Solving again the responses that miss `rtol`, from states that are right in every entry."""

from collections.abc import Callable
from functools import partial

import numpy as np

from symmetry.frame import Frame
from symmetry.sector import Orbits

from ...linalg.operator import Operator
from ...linalg.solvers import Solver
from ...parallel import Team
from ...variational.covering import Covering
from ...variational.driven import Accuracy, DrivenProblem
from ...variational.scaling import Componentwise, Sampled, ScalableFamily
from ..plan import Plan
from ..readout import trace_functional
from ..refinement import has_room, in_units, scalable_family
from ..table import Stage
from ..task import Task
from .blocks import block_terms, has_trace, solver_for
from .derived_plan import ResponsePlan
from .responses import Responses
from .sources import Sources, probe_functionals

_PILOTS, _WORTH_A_BASIS = 3, 12
_SCALED_TOL = 1e-9
_COPIES = 3
"""Matrix units have more entries than Pauli strings, and the terms are held twice."""


class ResponseRefinement:
    """Improves `found`, whose points each have `repeats` frequencies. Collective over the team."""

    def __init__(
        self,
        task: Task,
        plan: ResponsePlan,
        found: Responses,
        team: Team,
        heartbeat: Callable[[], None],
    ) -> None:
        self._task, self._plan, self._found = in_units(task), plan, found
        self._team, self._heartbeat = team, heartbeat
        self._repeats = found.grid.count // task.grid.count

    def run(self, points: np.ndarray, orbits: Orbits, steady: Orbits) -> None:
        task, plan, team = self._task, self._plan, self._team
        self._found.stage[points] = Stage.GIVEN_UP
        if not has_room(task, team.size) or _COPIES * plan.plan.memory > plan.plan.memory_limit:
            return
        frame, steady = Frame(orbits.in_units(), doubled=plan.is_complex), steady.in_units()
        terms = block_terms(task.liouvillian, frame, team.share(frame.size), plan.omega is not None)
        traces = np.zeros((0, frame.size))
        if has_trace(orbits.sector):
            trace = frame.functional(trace_functional(frame.orbits).toarray()[0])
            traces = np.array([trace.real, trace.imag][: 1 + frame.is_doubled])
        self._family = ScalableFamily(team, list(terms), traces)
        self._functionals = probe_functionals(frame, plan.question.probes)
        sources = Sources(plan.question, frame, steady, team)
        with (
            Componentwise(
                scalable_family(task, steady, team), partial(self._solver, task.plan)
            ) as states,
            Componentwise(self._family, partial(self._solver, plan.plan)) as self._exact,
        ):
            for origin in np.unique(points // self._repeats):
                self._heartbeat()
                if (state := states.solve(task.liouvillian.weights[origin])) is not None:
                    given = sources.of(state.vector[:, None])[..., 0], sources.deviations(state)
                    self._at_one_state(points[points // self._repeats == origin], state, *given)

    def _solver(self, plan: Plan, operator: Operator) -> Solver:
        solver = solver_for(plan, operator, self._heartbeat)
        solver.counts = self._found.counts
        return solver

    def _weights(self, points: np.ndarray) -> np.ndarray:
        return weights_at(self._task, self._plan, self._found, points)

    def _at_one_state(
        self, points: np.ndarray, state: Sampled, sources: np.ndarray, doubts: np.ndarray
    ) -> None:
        found, solve = self._found, partial(self._solve_point, state, sources, doubts)
        if not self._team.sum(np.count_nonzero(sources) + np.count_nonzero(doubts)):
            found.readouts[points] = found.errors[points] = 0
            return
        if len(points) > _WORTH_A_BASIS and self._plan.plan.method != "pointwise":
            pilots = points[np.linspace(0, len(points) - 1, _PILOTS).astype(int)]
            envelope = np.max([solve(point) for point in pilots], axis=0)
            if envelope.any():
                self._cover(points := np.setdiff1d(points, pilots), envelope, sources, doubts)
                ratios = found.ratios(found.readouts[points], found.errors[points])
                points = self._team.broadcast(points[ratios.max(axis=(1, 2)) > 1])
        for point in points:
            solve(point)

    def _solve_point(
        self, state: Sampled, sources: np.ndarray, doubts: np.ndarray, point: int
    ) -> np.ndarray:
        """Solve as far as rounding allows, and return the size of each entry of the solutions."""
        self._heartbeat()
        points = np.array([point])
        tried = [
            self._exact.solve(self._weights(points)[0], *given)
            for given in zip(sources, doubts, strict=True)
        ]
        if len(solutions := [x for x in tried if x is not None]) < len(tried):
            return np.zeros(self._family.size)
        readouts = np.array([[x.vector @ self._functionals for x in solutions]])
        self._found.improve(
            points, readouts, np.array([[x.errors(self._functionals.T) for x in solutions]])
        )
        self._found.anchors[point] = True
        if all(x.is_at_rounding for x in [state, *solutions]):
            self._found.stage[point] = Stage.AT_ROUNDING
        return np.max([np.abs(x.vector) + x.entry_errors() for x in solutions], axis=0)

    def _cover(
        self, points: np.ndarray, envelope: np.ndarray, sources: np.ndarray, doubts: np.ndarray
    ) -> None:
        """The frequencies of one state in a recycled basis, scaled as its pilots are."""
        family, found, plan, weights = (
            self._family,
            self._found,
            self._plan.plan,
            self._weights(points),
        )
        scale = family.scale_for(np.abs(weights).max(axis=0), envelope)
        own = scale[family.own]
        norms, spread = (
            self._team.norms((sources / own).T),
            self._team.norms((doubts.T / own[:, None]).swapaxes(0, 1)),
        )
        given = sources / own, np.maximum(norms, 1e-300)
        doubt = np.tile(3 * spread.max(axis=0), (len(points), 1))
        damping = self._task.liouvillian.damping[points // self._repeats]
        with family.operator(scale) as operator:
            problem = DrivenProblem(
                self._solver(plan, operator),
                weights,
                found.grid.at(points).places,
                lambda some: (np.array([given[0]] * len(some)), np.array([given[1]] * len(some))),
                self._functionals[family.own] * own[:, None],
                Accuracy(_SCALED_TOL, found.ratios, doubt, 1 / damping),
                plan.budget.series,
            )
            problem.pending[:] = True
            Covering(problem, plan.method, plan.budget).cover(every := np.arange(len(points)))
        found.improve(points, problem.readouts, problem.errors(every))
        found.anchors[points] |= problem.anchors


def weights_at(task: Task, plan: ResponsePlan, found: Responses, points: np.ndarray) -> np.ndarray:
    """Those of the Liouvillian's terms, and then of i if there are frequencies."""
    weights = task.liouvillian.weights[points // (found.grid.count // task.grid.count)]
    if plan.omega is None:
        return weights
    return np.c_[weights, found.grid.values["omega"][points] / task.liouvillian.unit]
