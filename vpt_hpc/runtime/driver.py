"""The parallel driver: groups of ranks fill a table, share the work as it goes, and save it."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from ..errors import StalledError
from ..linalg import team_of
from ..linalg.operator import Operator
from ..linalg.solvers import Solver
from ..parallel import Team
from ..representations.protocol import Basis, Sector
from ..variational import geometry
from ..variational.covering import Covering
from ..variational.problem import Anchor, Problem
from . import balance
from .groups import Group, grouped
from .plan import Plan, Resources
from .progress import is_interactive, progress, telling_of_compiling
from .result import warn
from .table import Table

T = TypeVar("T")
Distances = Callable[[np.ndarray], np.ndarray]
"""How far each of some points is from those that a group has to solve."""

MESSAGE_BYTES = 1 << 28
"""Ranks exchange no more at a time. A pickled message ends at 2 GiB."""


class Journal:
    """Where a run keeps its progress. This one keeps nothing."""

    def __init__(self, is_stopping: Callable[[], bool] = lambda: False) -> None:
        self.is_stopping = is_stopping

    def restore(self, table: Table) -> None:
        """Fill in the points that are already done. Not collective."""

    def save(self, table: Table, at_once: bool) -> None:
        """Offered, on the first rank of each group, the chance to store the changed rows."""

    def anchors(self, run: "Run", sector: Sector, distances: Distances) -> Iterator[Anchor]:
        """This rank's rows of the stored anchors near the group's work. Within the group."""
        return iter(())

    def save_anchor(self, run: "Run", sector: Sector, anchor: Anchor) -> None:
        """Collective within the group."""


@dataclass(frozen=True)
class Context:
    """Where a call runs: its ranks, what they have, and where it reports."""

    world: Team
    resources: Resources
    shows_progress: bool = False
    journal: Journal = field(default_factory=Journal)

    def aside(self) -> "Context":
        """For work that is neither shown nor saved."""
        return replace(self, shows_progress=False, journal=Journal(self.journal.is_stopping))


@contextmanager
def on_ranks(comm: Any, shows_progress: bool = False) -> Iterator[Context]:
    """The body of a public call. If it fails on only some ranks, the job ends with one message."""
    if isinstance(comm, Context):  # a job's own
        yield comm
        return
    with (
        team_of(comm).split(0) as world,
        telling_of_compiling(shows_progress and world.rank == 0 and is_interactive()),
    ):
        yield Context(world, Resources.of(world), shows_progress)


def handing_over(context: Context, attempt: Callable[[Context], T]) -> T:
    """Plan and solve. If `auto` takes ILU and that stalls, do both again in blocks, if they fit."""
    try:
        return attempt(replace(context, resources=replace(context.resources, may_start_again=True)))
    except StalledError as error:
        if context.world.rank == 0:
            logging.getLogger("vpt_hpc").warning(f'{error}: trying linear = "no_jump".')
    return attempt(replace(context, resources=replace(context.resources, has_stalled=True)))


def answer(comm: Any, shows_progress: bool, attempt: Callable[[Context], xr.Dataset]) -> xr.Dataset:
    """The whole of a public call, whose caller gets the result's warnings."""
    with on_ranks(comm, shows_progress) as context:
        data = handing_over(context, attempt)
    warn(data.attrs["warnings"].splitlines(), 2)
    return data


def one_blas_thread() -> Any:
    """Ranks must not compete for cores, and the reduced problems are too small for threads."""
    return threadpool_limits(1, user_api="blas")


class Run:
    """One table being filled, as a rank sees it. Its group answers for the points of `is_own`.

    Methods are collective over all ranks, but for those that say otherwise. Once the run is over,
    `counts` has the work of all groups.
    """

    def __init__(
        self, table: Table, plan: Plan, context: Context, group: Group, stack: ExitStack
    ) -> None:
        self.table, self.plan, self.group, self._stack = table, plan, group, stack
        self.world, self.team, self._journal = context.world, group.team, context.journal
        self.is_own, self.working = np.zeros(table.count, bool), group.working
        self.counts: Counter[str] = Counter()
        self.resumed = int(np.count_nonzero(~table.pending))
        self.seconds = {"build": 0.0, "solve": 0.0}
        self._clock = perf_counter()

    def open(self, sector: Sector) -> Basis:
        return self._stack.enter_context(sector.shared_basis(self.world))

    def solver(
        self,
        operator: Operator,
        heartbeat: Callable[[], None] | None = None,
        plan: Plan | None = None,
    ) -> Solver:
        """The planned one, which counts towards this run. Collective within the group."""
        solver = (plan or self.plan).solver(operator, heartbeat or self.heartbeat)
        solver.counts = self.counts
        return solver

    def heartbeat(self) -> None:
        """Save if that is due, report, and raise if the run is to end. Within the group."""
        if self.team.size == 1:
            self._journal.save(self.table, False)
        else:
            self.team.on_first(lambda: self._journal.save(self.table, False))
        self.group.report(int(np.count_nonzero(self.is_own & ~self.table.pending)))

    def lap(self, name: str) -> None:
        """Book the time since the last lap. Not collective."""
        self.seconds[name] -= self._clock - (now := perf_counter())
        self._clock = now

    @property
    def own(self) -> np.ndarray:
        return np.flatnonzero(self.is_own)

    def divide(self, is_wanted: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        """Deal out the wanted points, in compact regions if they have `parameters`, and the rest.

        Returns this group's wanted ones. Not collective.
        """
        self.is_own[:], count = False, self.group.count
        for kind in np.flatnonzero(~is_wanted), np.flatnonzero(is_wanted):
            if parameters is None:
                own = np.array_split(kind, count)[self.group.index]
            else:
                own = kind[geometry.divide(parameters[kind], count)[self.group.index]]
            self.is_own[own] = True
        return own

    def share(self, points: np.ndarray) -> None:
        """Give every rank the rows that each group names."""
        if self.world.size > 1:
            step = max(1, MESSAGE_BYTES // (self.table.row_bytes * self.group.count))
            points = points[: 0 if self.team.rank else None]
            for start in range(0, max(self.world.gather(len(points))), step):
                for rows in self.world.gather(self.table.rows(points[start : start + step])):
                    self.table.update(rows)

    def covering(self, problem: Problem, sector: Sector) -> Covering:
        """The planned one, with the anchors that the journal has and keeps. Within the group."""
        journal, plan = self._journal, self.plan
        save = lambda anchor: journal.save_anchor(self, sector, anchor)  # noqa: E731
        covering = Covering(problem, plan.method, plan.budget, self.is_own, save)
        work = problem.parameters[self.table.pending & self.is_own]

        def distances(points: np.ndarray) -> np.ndarray:
            return geometry.distances_to_box(problem.parameters[points], work)

        for anchor in journal.anchors(self, sector, distances) if len(work) else ():
            covering.anchors.add(anchor.point, anchor.vectors)
        return covering

    def cover(self, covering: Covering, parameters: np.ndarray) -> None:
        """Leave no point pending. A group that runs out takes over points of a busy one."""
        balance.cover(covering, self.table, parameters, self.is_own, self.group, self.counts)


@contextmanager
def running(table: Table, plan: Plan, context: Context) -> Iterator[Run]:
    """Restore a table, form the planned groups, and save what they do however the run ends."""
    world, journal = context.world, context.journal
    with world.agreeing():
        journal.restore(table)
    with (
        one_blas_thread(),
        progress(table.count, context.shows_progress and world.rank == 0) as show,
        grouped(world, plan.groups, show, journal.is_stopping) as group,
        ExitStack() as stack,
    ):
        run = Run(table, plan, context, group, stack)
        try:
            with world.aborting():
                yield run
        finally:
            with world.agreeing():
                if group.team.rank == 0:
                    journal.save(table, True)
        run.lap("solve")
        run.counts = sum(world.gather(Counter() if run.team.rank else run.counts), Counter())
        run.seconds = world.broadcast(run.seconds)
