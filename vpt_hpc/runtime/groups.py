"""Groups of ranks that work apart, report their progress, and fail together."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import StoppedError
from ..parallel import Team

_REPORT_SECONDS = 0.1
_WORKING, _FINISHED, _FAILED = range(3)


class _CancelledError(Exception):
    """Another group failed."""


class Group:
    """One of `count` teams of consecutive ranks, whose first ranks talk to the first of all.

    `show` receives, on that rank, the sum of what the groups report. `is_stopping` is polled on
    every rank.
    """

    def __init__(
        self,
        world: Team,
        team: Team,
        leaders: Team,
        count: int,
        show: Callable[[int], None],
        is_stopping: Callable[[], bool],
    ) -> None:
        self.world, self.team, self.count = world, team, count
        self.index = world.rank * count // world.size
        self._leaders: Any = leaders.comm if team.rank == 0 and count > 1 else None
        self._show, self._is_stopping = show, is_stopping
        self._reports = [(_WORKING, 0)] * count
        self._sending: list[Any] = []
        self._reported_at = 0.0
        self._is_released = False

    def ranks(self, index: int) -> range:
        """Those of a group, in the world."""
        return range(*(-(-n * self.world.size // self.count) for n in (index, index + 1)))

    @contextmanager
    def working(self) -> Iterator[None]:
        """Run a block in each group. If it raises anywhere, all stop and all ranks raise."""
        self._reports = [(_WORKING, done) for _, done in self._reports]
        self._is_released = False
        failure: BaseException | None = None
        try:
            with self.team.aborting():
                yield
        except _CancelledError:
            pass
        except (Exception, KeyboardInterrupt) as error:
            failure = error
        if self._leaders is not None:
            self._finish(_FINISHED if failure is None else _FAILED)
        self.world.raise_first(failure)

    def report(self, done: int) -> None:
        """Collective within the group. Raises if the run is to end."""
        self._reports[self.index] = _WORKING, done
        is_cancelled = False
        if time.monotonic() > self._reported_at + _REPORT_SECONDS:
            self._reported_at = time.monotonic()
            if self.world.rank == 0:
                self._collect()
                is_cancelled = self._is_released
            elif self._leaders is not None:
                self._sending = [request for request in self._sending if not request.Test()]
                self._sending.append(self._leaders.isend(self._reports[self.index], 0))
                is_cancelled = self._leaders.iprobe(0)
        stopping, cancelled = self.team.sum([int(self._is_stopping()), int(is_cancelled)])
        if stopping:
            raise StoppedError("Stopped by a signal.")
        if cancelled:
            raise _CancelledError

    def _collect(self) -> None:
        for index in range(1, self.count):
            while self._leaders.iprobe(index):
                self._reports[index] = self._leaders.recv(source=index)
        self._show(sum(done for _, done in self._reports))
        states = {state for state, _ in self._reports}
        # Every other leader gets exactly one message a block: early to cancel it, else at the end.
        if not self._is_released and (_FAILED in states or _WORKING not in states):
            self._is_released = True
            self._sending += [self._leaders.isend(None, index) for index in range(1, self.count)]

    def _finish(self, state: int) -> None:
        self._reports[self.index] = state, self._reports[self.index][1]
        if self.index == 0:
            self._collect()
            while any(state == _WORKING for state, _ in self._reports):
                time.sleep(0.002)
                self._collect()
        else:
            self._sending.append(self._leaders.isend(self._reports[self.index], 0))
            while not self._leaders.iprobe(0):
                time.sleep(0.002)
            self._leaders.recv(source=0)
        while self._sending:
            self._sending.pop().Wait()


@contextmanager
def grouped(
    world: Team, count: int, show: Callable[[int], None], is_stopping: Callable[[], bool]
) -> Iterator[Group]:
    """Divide the ranks into `count` groups of nearly equal size."""
    with (
        world.split(world.rank * count // world.size) as team,
        world.split(min(team.rank, 1)) as leaders,
    ):
        yield Group(world, team, leaders, count, show, is_stopping)
