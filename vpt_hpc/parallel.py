"""Ranks that work together. With one rank, nothing here needs MPI."""

import logging
import os
import shutil
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np

from .errors import Error

T = TypeVar("T")

_LEAST_SHARED = 1 << 20
PEER_TIMEOUT = 10.0
"""Seconds that a failed rank waits for the others of its team to fail, before it aborts them."""


def share_of(count: int, part: int, parts: int) -> range:
    """One of `parts` consecutive ranges of nearly equal length that make up `range(count)`."""
    return range(count * part // parts, count * (part + 1) // parts)


class Team:
    """The ranks of an MPI communicator, or a lone process. Every method is collective.

    A team from `split` ends the job if only some of its ranks leave it with an error.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._private: Any = None

    def sum(self, local: Any) -> np.ndarray:
        local = np.asarray(local)
        if self.size == 1:
            return local
        total = np.empty(local.shape, local.dtype)
        self.comm.Allreduce(local.copy(order="C"), total)
        return total

    def norms(self, block: np.ndarray) -> np.ndarray:
        """The norm of a vector, or of each column, whose rows are spread over the team."""
        return np.sqrt(self.sum(np.einsum("i...,i...->...", block, block)))

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def concatenate(self, local: np.ndarray) -> np.ndarray:
        return local if self.size == 1 else np.concatenate(self.gather(local))

    def broadcast(self, value: T) -> T:
        """The first rank's value."""
        return value if self.size == 1 else self.comm.bcast(value)

    def share(self, count: int) -> range:
        return share_of(count, self.rank, self.size)

    @contextmanager
    def split(self, colour: int) -> Iterator["Team"]:
        """The team of the ranks that pass the same colour."""
        with self._owning(self.comm and self.comm.Split(colour, self.rank)) as team:
            yield team

    @contextmanager
    def on_node(self) -> Iterator["Team"]:
        """The team of the ranks that share this one's memory."""
        with self._owning(self.comm and self.comm.Split_type(_mpi().COMM_TYPE_SHARED)) as team:
            yield team

    @staticmethod
    @contextmanager
    def _owning(comm: Any) -> Iterator["Team"]:
        team = Team(comm)
        team._private = comm.Dup() if team.size > 1 else None
        try:
            with team.aborting():
                yield team
        finally:
            for own in filter(None, (team._private, comm)):
                own.Free()

    def shared_array(
        self, cleanup: ExitStack, length: int, fill: Callable[[np.ndarray], None]
    ) -> np.ndarray:
        """An int64 array that is filled and held once a node, and lives until `cleanup` closes."""
        node = cleanup.enter_context(self.on_node())
        is_worth_it = node.size > 1 and 8 * length > _LEAST_SHARED
        if (window := node._shared_window(8 * length) if is_worth_it else None) is None:
            array = np.empty(length, np.int64)
        else:
            cleanup.callback(window.Free)
            cleanup.enter_context(node.aborting())
            array = np.frombuffer(window.Shared_query(0)[0], np.int64, length)
        with self.agreeing():
            if node.rank == 0 or window is None:
                fill(array)
        return array

    def _shared_window(self, size: int) -> Any:
        """None where there is none. A full /dev/shm would kill the ranks, so ask first."""
        free = shutil.disk_usage("/dev/shm").free if os.path.isdir("/dev/shm") else np.inf
        cause = "/dev/shm is too small, as in Docker without --shm-size"
        if self.broadcast(free > 1.1 * size + (self.size << 22)):
            try:
                return _mpi().Win.Allocate_shared(size * (self.rank == 0), 8, comm=self.comm)
            except _mpi().Exception as error:
                cause = f"MPI gives no shared memory ({error})"
        if self.rank == 0:
            logging.getLogger("vpt_hpc").warning(
                f"{cause}, so each rank holds its own table of {size / 2**20:,.0f} MiB."
            )
        return None

    @contextmanager
    def agreeing(self) -> Iterator[None]:
        """Raise on every rank what the block raises on any. The block must not be collective."""
        failure: BaseException | None = None
        try:
            yield
        except Exception as error:
            failure = error
        self.raise_first(failure)

    def on_first(self, action: Callable[[], T]) -> T:
        """Run something on the first rank alone, and give every rank its result or its error."""
        result: Any = None
        with self.agreeing():
            if self.rank == 0:
                result = action()
        return self.broadcast(result)

    def raise_first(self, failure: BaseException | None) -> None:
        """If any rank has a failure, raise on all."""
        report = failure
        if failure is not None and not isinstance(failure, Error | KeyboardInterrupt):
            report = Error(f"Rank {self.rank} failed with {type(failure).__name__}: {failure}")
        for reported in self.gather(report):
            if reported is not None:
                raise failure or reported

    @contextmanager
    def aborting(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.confer(error)
            raise

    def confer(self, error: BaseException | None) -> None:
        """Abort the job on an error that other ranks do not share. Precedes any collective cleanup.

        They may be waiting for this rank inside PETSc, where no message can reach them.
        """
        if error is not None and self._private is not None:
            # Staggered, so that of several failed ranks only the first speaks.
            deadline = time.monotonic() + PEER_TIMEOUT + min(self.rank, 20)
            everyone_failed = self._private.Ibarrier()
            while not everyone_failed.Test():
                if time.monotonic() > deadline:
                    _abort(self.comm, error)
                time.sleep(0.001)


def _abort(comm: Any, error: BaseException) -> None:
    cause = "".join(traceback.format_exception_only(error)).strip()
    rank = _mpi().COMM_WORLD.rank
    print(f"vpt-hpc: rank {rank} failed, ending the job: {cause}", file=sys.stderr, flush=True)
    comm.Abort(1)


def _mpi() -> Any:
    from mpi4py import MPI

    return MPI
