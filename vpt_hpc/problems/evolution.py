"""dx/dt = Lx at each point: recycled, in full, or in scaled unknowns where a value is small."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError, SolveError
from ..linalg.scalable import ScalableFamily
from ..models.liouvillian import Liouvillian
from ..representations.protocol import Basis
from ..runtime.driver import Run
from ..runtime.grid import Grid, make_grid
from ..runtime.options import Options
from ..runtime.result import refuse_clashes
from ..runtime.table import Reason, Stage
from ..variational import geometry
from ..variational.error_control import AMPLIFICATION
from ..variational.propagation import NEVER_DENSE, Propagator, Window
from ..variational.trajectories import Trajectories

OF_THE_PEAK = 1e-3
"""A curve is held to `rtol` of each value, or of this much of its largest."""
REPEATS = 30
"""The solves of a window, which share one factorisation."""
_MARGIN, _TIGHTEST, _PASSES = 0.1, 1e-11, 6
_SAMPLES = 5, 32
"""In a window that is not recycled, and in one that is."""
_FEW_POINTS, _MOST_VECTORS, _VECTORS_A_ROOT = 8, 500, 9
_LONGEST = 3000
"""Past this product of ‖L‖ and the time, the residual of a recycled evolution adds up too far."""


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
        self, liouvillian: Liouvillian, grid: Grid, options: Options, basis: Basis, run: Run
    ) -> None:
        self.liouvillian, self.basis, self.run, self.team = liouvillian, basis, run, run.team
        self.table: Any = run.table
        times, self._tol = grid.coordinates["time"][1] * liouvillian.unit, _MARGIN * options.tol
        self._recycles = options.method != "pointwise"
        self._order = np.argsort(times, kind="stable")
        self._times, self.stack = times[self._order], ExitStack()
        self._parameters = grid.scaled_parameters[:: len(times)]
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
        run = self.run
        with run.working(), self.stack:
            operator = self.stack.enter_context(
                self.basis.operator(self.liouvillian, self.team, 1, False)
            )
            self._solver, self._read = run.solver(operator), self.reader(self.basis, None)
            self._traces = self.basis.traces(operator.rows)
            self._cover(self.points)
        run.share(run.own)

    def _capacity(self, points: np.ndarray) -> int:
        """How many vectors to recycle among some points. Solving in them must stay cheap."""
        operator, plan = self._solver.operator, self.run.plan
        if not self._recycles or len(points) < _FEW_POINTS or operator.size <= NEVER_DENSE:
            return 0
        norm = operator.row_norm(np.append(np.abs(self.liouvillian.weights[points]).max(axis=0), 0))
        room = plan.spare_vectors // (operator.term_count + 2)
        capacity = min(int(_VECTORS_A_ROOT * np.sqrt(operator.size)), _MOST_VECTORS, room)
        return self.team.broadcast(capacity * (0 < norm * self._times[-1] < _LONGEST))

    def _cover(self, points: np.ndarray) -> None:
        """From the corners inwards, each in the span of those before it. A full span is halved."""
        if not (capacity := self._capacity(points)):
            for point in points:
                self._solve_point(point, None)
            return
        span = Trajectories(self._solver.operator, capacity, self._tol)
        at = self._parameters[points]
        corners = geometry.corners(at)
        order = np.r_[corners, geometry.spread(at, 3, at[corners], at)]
        order = np.r_[order, np.random.default_rng(0).permutation(len(points))]
        waiting = points[list(dict.fromkeys(order))]
        while len(waiting) and not span.is_full:
            self._solve_point(waiting[0], span)
            waiting = waiting[1:]
        del span  # its halves need the room
        for half in geometry.divide(self._parameters[waiting], 2) if len(waiting) else ():
            self._cover(waiting[half])

    def _solve_point(self, point: int, span: Trajectories | None) -> None:
        run, table, weights = self.run, self.table, self.liouvillian.weights[point]
        run.is_own[rows := point * len(self._times) + self._order] = True
        start = self.start(point)
        if span is None or not self._is_covered(span, weights, *start, rows):
            propagator = Propagator(self._solver, weights, self._traces, self._tol)
            table.residual[rows], table.anchor[rows] = np.nan, True
            try:
                self._follow(propagator, *start, rows, self._read, span)
            except SolveError as error:
                late = rows[np.isnan(table.residual[rows])]
                table.reasons |= dict.fromkeys(late.tolist(), Reason(str(error)))
            reached = rows[~np.isnan(table.residual[rows])]
            if len(reached) and self.team.broadcast(self.is_short(reached)):
                table.stage[reached] = Stage.GIVEN_UP
                with suppress(SolveError):  # what it leaves has its errors
                    table.stage[reached] = self._refine(point, reached)
        table.finish(rows)
        run.heartbeat()

    def _is_covered(
        self,
        span: Trajectories,
        weights: np.ndarray,
        start: np.ndarray,
        error: float,
        rows: np.ndarray,
    ) -> bool:
        """The state is held to what a steady state may be off by, and its values to `rtol`."""
        if not span.size:
            return False
        self.run.counts["reduced_solves"] += 1
        window = span.evolved(weights, start, error, self._times)
        allowed = error + AMPLIFICATION * self._tol / _MARGIN * self.team.norms(start)
        if not self.team.broadcast(window.errors[-1] <= allowed):
            return False
        self._read(rows, window)
        return not self.team.broadcast(self.is_short(rows))

    def _follow(
        self,
        propagator: Propagator,
        start: np.ndarray,
        error: float,
        rows: np.ndarray,
        read: Callable[[np.ndarray, Window], None],
        span: Trajectories | None = None,
    ) -> np.ndarray:
        """Returns a bound on each of this rank's entries over all times."""
        envelope, worst, times = np.zeros(len(start)), error, self._times[: len(rows)]
        for window in propagator.windows(start, error, times, _SAMPLES[span is not None]):
            if len(window.times):
                read(rows[window.times], window)
                worst = max(worst, window.errors.max())
            envelope = np.maximum(envelope, np.abs(window.vectors @ window.samples.T).max(axis=1))
            if span is not None:
                span.add(window)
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
                envelope = self._follow(propagator, *first, rows, self.reader(basis, scale))
            if not self.team.broadcast(self.is_short(rows)):
                return Stage.OPEN
            lower = family.scale_for(np.append(weights, 0), self.team.concatenate(envelope) * scale)
            if np.all(30 * lower / lower.max() > scale):
                break
            scale = lower / lower.max()
        return Stage.AT_ROUNDING
