"""Solving again the responses that miss `rtol`, from states that are right in every entry."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...representations.protocol import Basis
from ...runtime.driver import Run
from ...runtime.table import Stage
from ...variational.covering import Covering
from ...variational.scaling import Componentwise, Sampled
from .parametric import Accuracy, ParametricSystem, SolutionTable
from .sources import Sources, functionals_of
from .table import ResponseTable

_PILOTS, _WORTH_A_BASIS = 3, 12
_SCALED_TOL = 1e-9
_COPIES = 3
"""An entrywise basis has more entries, and the terms are held twice."""


class ResponseRefinement:
    """The second solve of the responses that miss `rtol`. Collective within the group."""

    def __init__(self, table: ResponseTable, run: Run, basis: Basis, steady: Basis) -> None:
        self._found, self._run, self._team = table, run, run.team
        self._basis, self._steady_basis = basis.entrywise(), steady.entrywise()
        self._steady = table.task.steady.entrywise()
        self._task = replace(table.task, steady=self._steady)

    def improve(self, points: np.ndarray) -> None:
        task = self._task
        steady = self._steady
        team = self._team
        liouvillian = self._steady.liouvillian
        fits = steady.has_room(team.size) and _COPIES * task.plan.memory <= task.plan.memory_limit
        if fits:
            self._family = self._basis.scalable(liouvillian, team, task.shift)
            self._functionals = functionals_of(self._basis, task.question, range(self._family.size))
            sources = Sources(task.question, self._basis, self._steady_basis, team)
            family = self._steady_basis.scalable(liouvillian, team)
            with (
                Componentwise(family, partial(self._run.solver, plan=steady.plan)) as states,
                Componentwise(self._family, self._run.solver) as self._exact,
            ):
                for origin in np.unique(origins := task.origins(points)):
                    self._run.heartbeat()
                    if (state := states.solve(liouvillian.weights[origin])) is not None:
                        given = sources.of(state.vector[:, None])[..., 0], sources.deviations(state)
                        self._at_one_state(points[origins == origin], state, *given)
        stage = Stage.GIVEN_UP if fits else Stage.NO_ROOM
        self._found.stage[points] = np.maximum(self._found.stage[points], stage)
        self._found.changed[points] = True

    def _at_one_state(
        self, points: np.ndarray, state: Sampled, sources: np.ndarray, doubts: np.ndarray
    ) -> None:
        found, solve = self._found, partial(self._solve_point, state, sources, doubts)
        if not self._team.sum(np.count_nonzero(sources) + np.count_nonzero(doubts)):
            found.readouts[points] = found.errors[points] = 0
            return
        if len(points) > _WORTH_A_BASIS and self._task.plan.method != "pointwise":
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
        self._run.heartbeat()
        points = np.array([point])
        weights = self._task.weights(points)[0]
        tried = [self._exact.solve(weights, *given) for given in zip(sources, doubts, strict=True)]
        if len(solutions := [x for x in tried if x is not None]) < len(tried):
            return np.zeros(self._family.size)
        readouts = np.array([[x.vector @ self._functionals for x in solutions]])
        errors = np.array([[x.errors(self._functionals.T) for x in solutions]])
        self._found.improve(points, readouts, errors)
        self._found.anchor[point] = True
        if all(x.is_at_rounding for x in [state, *solutions]):
            self._found.stage[point] = Stage.AT_ROUNDING
        return np.max([np.abs(x.vector) + x.entry_errors() for x in solutions], axis=0)

    def _cover(
        self, points: np.ndarray, envelope: np.ndarray, sources: np.ndarray, doubts: np.ndarray
    ) -> None:
        """The frequencies of one state in a recycled basis, scaled as its pilots are."""
        family = self._family
        found = self._found
        plan = self._task.plan
        weights = self._task.weights(points)
        scale = family.scale_for(np.abs(weights).max(axis=0), envelope)
        own = scale[family.own]
        norms = self._team.norms((sources / own).T)
        spread = self._team.norms((doubts.T / own[:, None]).swapaxes(0, 1))
        given = sources / own, np.maximum(norms, 1e-300)
        doubt = np.tile(3 * spread.max(axis=0), (len(points), 1))
        damping = self._steady.liouvillian.damping[self._task.origins(points)]
        table = SolutionTable(len(points), *found.readouts.shape[1:])
        with family.operator(scale) as operator:
            system = ParametricSystem(
                self._run.solver(operator),
                table,
                weights,
                self._task.grid.at(points).scaled_parameters,
                lambda some: (np.array([given[0]] * len(some)), np.array([given[1]] * len(some))),
                self._functionals[family.own] * own[:, None],
                family.traces * scale,
                Accuracy(_SCALED_TOL, found.ratios, doubt, 1 / damping),
                plan.budget.series,
            )
            Covering(system, plan.method, plan.budget).cover()
        system.bound_errors(np.arange(len(points)))
        found.improve(points, table.readouts, table.errors)
        found.anchor[points] |= table.anchor
