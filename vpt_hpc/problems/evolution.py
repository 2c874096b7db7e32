"""dx/dt = Lx at each point, and again in scaled unknowns where what is read off it is small."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, SolveError
from ..linalg.scalable import ScalableFamily
from ..linalg.solvers import Solver
from ..models.liouvillian import Liouvillian
from ..representations.protocol import Basis
from ..runtime.driver import Run
from ..runtime.grid import Grid, make_grid
from ..runtime.result import refuse_clashes
from ..runtime.table import Reason, Stage
from ..variational.propagation import Propagator, Window

OF_THE_PEAK = 1e-3
"""A curve is held to `rtol` of each value, or of this much of its largest."""
REPEATS = 30
"""The solves of a window, which share one factorisation."""
_MARGIN, _TIGHTEST, _PASSES = 0.1, 1e-11, 6


def with_times(grid: Grid, times: Any) -> Grid:
    refuse_clashes(grid.values, ["time"])
    own = make_grid({"time": times}, ["time"]).coordinates["time"][1]
    if np.any(own < 0):
        raise InputError("times must be 0 or later. For ⟨B(0) A(t)⟩, swap the operators instead.")
    return grid.extended("time", np.atleast_1d(own))


class Evolution(ABC):
    """Fills a table, whose rows run through the times for each point, in the groups of a run.

    A subclass says where a point starts, and what is read.
    """

    def __init__(
        self, liouvillian: Liouvillian, grid: Grid, tol: float, basis: Basis, run: Run
    ) -> None:
        self.liouvillian, self.basis, self.run, self.team = liouvillian, basis, run, run.team
        self.table: Any = run.table
        times, self._tol = grid.coordinates["time"][1] * liouvillian.unit, _MARGIN * tol
        self._order = np.argsort(times, kind="stable")
        self._times, self.stack = times[self._order], ExitStack()
        is_open = self.table.pending.reshape(-1, len(times)).any(axis=1)
        self.points = np.array_split(np.flatnonzero(is_open), run.group.count)[run.group.index]
        run.is_own[:] = np.repeat(~is_open, len(times)) & (run.group.index == 0)

    @abstractmethod
    def start(self, point: int) -> tuple[np.ndarray, float]:
        """This rank's rows of the first vector, and its error."""

    @abstractmethod
    def entrywise_start(self, point: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The same in the entrywise basis, whole, and with an error for each entry."""

    @abstractmethod
    def reader(
        self, basis: Basis, scale: np.ndarray | None
    ) -> Callable[[np.ndarray, Window], None]:
        """What stores a window in some rows."""

    @abstractmethod
    def is_short(self, rows: np.ndarray) -> bool:
        """Gives one point's rows their sizes, and tells whether any value misses `rtol`."""

    @cached_property
    def _exact(self) -> tuple[Liouvillian, Basis, ScalableFamily]:
        liouvillian, basis = self.liouvillian.entrywise(), self.basis.entrywise()
        return liouvillian, basis, basis.scalable(liouvillian, self.team, 1, is_bordered=False)

    def solve(self) -> None:
        """Leave no row pending, on every rank."""
        run, table = self.run, self.table
        with run.working(), self.stack:
            operator = self.stack.enter_context(
                self.basis.operator(self.liouvillian, self.team, 1, False)
            )
            solver, read, traces = (
                run.solver(operator),
                self.reader(self.basis, None),
                self.basis.traces(operator.rows),
            )
            for point in self.points:
                run.is_own[rows := point * len(self._times) + self._order] = True
                propagator = Propagator(solver, self.liouvillian.weights[point], traces, self._tol)
                table.residual[rows] = np.nan
                try:
                    self._follow(propagator, solver, *self.start(point), rows, read)
                except SolveError as error:
                    late = rows[np.isnan(table.residual[rows])]
                    table.reasons |= dict.fromkeys(late.tolist(), Reason(str(error)))
                reached = rows[~np.isnan(table.residual[rows])]
                if len(reached) and self.team.broadcast(self.is_short(reached)):
                    table.stage[reached] = Stage.GIVEN_UP
                    with suppress(SolveError):  # what it leaves has its errors
                        table.stage[reached] = self._refine(point, reached)
                table.anchor[rows] = True
                table.finish(rows)
                run.heartbeat()
        run.share(run.own)

    def _follow(
        self,
        propagator: Propagator,
        solver: Solver,
        start: np.ndarray,
        error: float,
        rows: np.ndarray,
        read: Callable[[np.ndarray, Window], None],
    ) -> np.ndarray:
        """Returns a bound on each of this rank's entries over all times."""
        envelope, worst = np.zeros(len(solver.operator.rows)), error
        for window in propagator.windows(start, error, self._times[: len(rows)]):
            if len(window.times):
                read(rows[window.times], window)
                worst = max(worst, window.errors.max())
            envelope = np.maximum(envelope, np.abs(window.vectors @ window.samples.T).max(axis=1))
        return envelope + worst

    def _refine(self, point: int, rows: np.ndarray) -> Stage:
        liouvillian, basis, family = self._exact
        if (found := self.entrywise_start(point)) is None:
            return Stage.GIVEN_UP
        (start, errors), weights, scale = found, liouvillian.weights[point], np.ones(family.size)
        for _ in range(_PASSES):
            with family.operator(scale) as operator:
                solver, own = self.run.solver(operator), family.own
                propagator = Propagator(
                    solver, weights, (basis.traces() * scale)[:, own], min(self._tol, _TIGHTEST)
                )
                first = (start / scale)[own], float(np.linalg.norm(errors / scale))
                envelope = self._follow(propagator, solver, *first, rows, self.reader(basis, scale))
            if not self.team.broadcast(self.is_short(rows)):
                return Stage.OPEN
            lower = family.scale_for(np.append(weights, 0), self.team.concatenate(envelope) * scale)
            if np.all(30 * lower / lower.max() > scale):
                break
            scale = lower / lower.max()
        return Stage.AT_ROUNDING
