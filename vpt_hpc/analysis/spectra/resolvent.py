"""Solving (L + iω) x = Sρ at every point and frequency, in the sector that S leads into."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from symmetry.frame import Frame
from symmetry.local import LocalSum
from symmetry.sector import Orbits

from ...parallel import Team
from ...variational import geometry
from ...variational.covering import Covering
from ...variational.driven import DrivenProblem
from ..grid import Grid
from ..groups import grouped
from ..progress import progress
from ..readout import functional, trace_functional
from ..solve import Journal
from ..table import Table
from ..task import Task, one_blas_thread, shared_orbits
from .blocks import block_operator, has_trace, solver_for
from .derived_plan import ResponsePlan

_WEAK_SOURCE = 30
"""A source far below its usual size is solved to this many times `tol`, relative to itself."""


@dataclass(frozen=True)
class Responses:
    """`values[point, source, probe]`, where the points are those of `with_frequencies`."""

    values: np.ndarray
    residuals: np.ndarray
    anchors: np.ndarray
    reasons: dict[int, str]
    counts: Counter[str]


def with_frequencies(grid: Grid, omega: np.ndarray | None) -> Grid:
    """The grid with `omega` as its last, and fastest, axis."""
    if omega is None:
        return grid
    values = {name: np.repeat(column, omega.size) for name, column in grid.values.items()}
    return Grid(
        values | {"omega": np.tile(omega, grid.count)},
        grid.sizes | ({"omega": omega.size} if omega.ndim else {}),
        grid.coordinates | {"omega": (("omega",) * omega.ndim, omega)},
    )


class _Sources:
    """Sρ − Tr(Sρ)ρ for each S, in this rank's rows. `states` has one row a point of the task."""

    def __init__(
        self, plan: ResponsePlan, frame: Frame, steady: Orbits, team: Team, states: np.ndarray
    ) -> None:
        self._team, self._states = team, states
        self._repeats = 1 if plan.omega is None else plan.omega.size
        rows, orbits = team.share(frame.size), frame.orbits
        own = frame.orbit_rows(rows)

        def block(local: LocalSum) -> sp.csr_array:
            real, imaginary = (
                {
                    s: sp.csr_array(part(m), copy=True)
                    for s, m in local.items()
                    if part(m).data.any()
                }
                for part in (lambda m: m.real, lambda m: m.imag)
            )
            return orbits.block(real, own, steady) + 1j * orbits.block(imaginary, own, steady)

        blocks = [block(source) for source in plan.sources]
        self._matrices = [frame.read(matrix, rows) for matrix in blocks]
        self._means: list[np.ndarray] = []
        if has_trace(orbits.sector):
            identity = block({(0,): sp.csr_array(sp.eye_array(steady.sector.dims[0] ** 2))})
            self._identities = [frame.read(phase * identity, rows) for phase in (1, 1j)]
            # A doubled frame can split an orbit between two ranks, and it must count once.
            shared = (rows.start % 2) if frame.is_doubled else 0
            trace = trace_functional(orbits).toarray()[0, own.start : own.stop]
            trace[:shared] = 0
            self._means = [team.sum(matrix.T @ trace) for matrix in blocks]
        self._usual = np.sqrt(
            [
                sum(np.vdot(m.data, m.data).real / m.shape[0] for m in s.values())
                for s in plan.sources
            ]
        )

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distinct, inverse = np.unique(points // self._repeats, return_inverse=True)
        states = np.ascontiguousarray(self._states[distinct].T)
        columns = [matrix @ states for matrix in self._matrices]
        for column, mean in zip(columns, self._means, strict=False):
            for identity, part in zip(self._identities, (mean.real, mean.imag), strict=True):
                column -= identity @ states * (part @ states)
        norms = np.column_stack([self._team.norms(column) for column in columns])
        scales = np.maximum(np.minimum(self._usual, _WEAK_SOURCE * norms), 1e-300)
        # What rounding leaves of a source that vanishes is not worth resolving.
        scales = np.maximum(scales, 1e-6 * self._usual)
        return np.array(columns).transpose(2, 0, 1)[inverse], self._team.broadcast(scales[inverse])


def find_responses(
    task: Task, plan: ResponsePlan, table: Table, world: Team, journal: Journal, show_progress: bool
) -> Responses:
    """From the steady states in `table`. Every rank returns the same."""
    liouvillian, grid = task.liouvillian, with_frequencies(task.grid, plan.omega)
    places, repeats = grid.places, grid.count // task.grid.count
    weights = np.repeat(liouvillian.weights, repeats, axis=0)
    if plan.omega is not None:
        weights = np.c_[weights, grid.values["omega"] / liouvillian.unit]
    wanted = np.flatnonzero(~np.repeat(table.flagged, repeats))
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        show = stack.enter_context(progress(len(wanted), show_progress and world.rank == 0))
        group = stack.enter_context(grouped(world, plan.plan.groups, show, journal.is_stopping))
        orbits, steady = (
            stack.enter_context(shared_orbits(sector, world))
            for sector in (plan.sector, task.sector)
        )
        points = wanted[geometry.divide(places[wanted], group.count)[group.index]]

        def heartbeat() -> None:
            group.report(len(points) - int(np.count_nonzero(problem.pending)))

        with group.working():
            frame, team = Frame(orbits, doubled=plan.is_complex), group.team
            operator = stack.enter_context(
                block_operator(liouvillian, frame, team, with_frequency=plan.omega is not None)
            )
            solver = solver_for(plan.plan, operator, heartbeat)
            problem = DrivenProblem(
                solver,
                weights,
                places,
                _Sources(plan, frame, steady, team, table.vectors),
                len(plan.sources),
                _functionals(frame, plan.probes, operator.rows),
                task.options.tol,
                plan.plan.budget.series,
            )
            problem.pending[points] = True
            Covering(problem, plan.plan.method, plan.plan.budget).cover(points)
    arrays = problem.readouts, problem.residuals, problem.anchors
    own = points, [array[points] for array in arrays], problem.reasons, solver.counts
    reasons: dict[int, str] = {}
    counts: Counter[str] = Counter()
    for theirs, parts, flagged, work in filter(None, world.gather(None if team.rank else own)):
        for array, part in zip(arrays, parts, strict=True):
            array[theirs] = part
        reasons, counts = reasons | flagged, counts + work
    values = problem.readouts.view(complex) / liouvillian.unit
    return Responses(values, problem.residuals, problem.anchors, reasons, counts)


def _functionals(frame: Frame, probes: list[LocalSum], rows: range) -> np.ndarray:
    """Two columns a probe O, which give the real and the imaginary part of Tr(Ox)."""
    every = range(frame.orbits.size)
    columns = [frame.functional(functional(frame.orbits, probe, every)) for probe in probes]
    return np.column_stack([column[rows.start : rows.stop] for column in columns]).view(float)
