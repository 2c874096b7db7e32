"""Saving a run's progress as it goes, and giving it back to the next."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import StoppedError
from ..representations.protocol import Sector
from ..runtime.driver import Distances, Journal, Run
from ..runtime.table import Table
from ..variational.problem import Anchor
from .checkpoint_folder import Folder, damaged, map_anchor, start_anchor, write_rows
from .files import PARTIAL, beside, publish, writing
from .fingerprint import Fingerprint

EXPENSIVE_UNKNOWNS = 10_000
"""Below this, an anchor is solved again about as fast as it is stored."""
_SAVE_SECONDS = 1.0


class Checkpoint(Journal):
    """A journal in a folder. Creating one is collective, and each group writes files of its own.

    Stored anchors are used only if they are in the `basis` of that key. Without one, none are kept.
    """

    def __init__(
        self, folder: Folder, fingerprint: Fingerprint, basis: str, is_stopping: Callable[[], bool]
    ) -> None:
        super().__init__(is_stopping)
        self._folder, self._rank, self._written, self._basis = folder, folder.world.rank, 0, basis
        # Read once, so that every rank sees the same however late it asks.
        latest, self._stored, self._stored_anchors = folder.open(fingerprint, basis)
        self._run, self.resumes = latest + 1, bool(self._stored)
        self._own_rows: dict[str, list[tuple[Path, np.ndarray]]] = {}
        self._own_anchors: list[Path] = []
        self._due = time.monotonic() + _SAVE_SECONDS

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Say how to go on, if a signal stops the block."""
        try:
            yield
        except StoppedError as error:
            raise StoppedError(
                f"Stopped by a signal, with progress saved in {self._folder.path}. "
                "Run the same command to resume."
            ) from error
        finally:
            self._folder.remove_if_empty()

    def restore(self, table: Table) -> None:
        paths = [path for path in self._stored if path.name.startswith(f"{_prefix(table)}-")]
        for path in paths:
            try:
                table.update(self._stored.pop(path))
            except (KeyError, IndexError, ValueError) as error:
                raise damaged(path) from error
        if self._folder.is_keeper and len(paths) > 1 and table.name == "rows":
            # Named after the newest file that it replaces, it sorts before all of this run's.
            write_rows(paths[-1], table.rows(np.flatnonzero(~table.pending)), paths[:-1])

    def save(self, table: Table, at_once: bool) -> None:
        started = time.monotonic()
        if not at_once and started < self._due:
            return
        if len(points := np.flatnonzero(table.changed)):
            # Swallowing files that are not much larger leaves log₂(points) of them at most.
            own = self._own_rows.setdefault(table.name, [])
            kept = len(own)
            while kept and len(own[kept - 1][1]) < 2 * len(points):
                kept -= 1
                points = np.union1d(points, own[kept][1])
            path = self._next_path(_prefix(table), f"{self._rank:06}.npz")
            write_rows(path, table.rows(points), [old for old, _ in own[kept:]])
            own[kept:] = [(path, points)]
            table.changed[points] = False
        # On a slow file system, save less often rather than solve less.
        self._due = started + max(_SAVE_SECONDS, 20 * (time.monotonic() - started))

    def _next_path(self, kind: str, ending: str) -> Path:
        self._written += 1
        return self._folder.path / f"{kind}-{self._run:06}-{self._written:09}-{ending}"

    def _is_shared(self, run: Run) -> bool:
        """Whether all ranks of the group see one folder, which a file of anchors needs."""
        return len(set(run.team.gather(self._folder.keeper))) == 1

    def anchors(self, run: Run, sector: Sector, distances: Distances) -> Iterator[Anchor]:
        rows, count = run.team.share(sector.size), _anchors_a_group(run)
        latest = self._stored_anchors[-count * run.plan.groups :] * self._is_shared(run)
        for path in self._stored_anchors[: -count * run.plan.groups] * self._folder.is_keeper:
            path.unlink(missing_ok=True)
        points = np.array([path.stem.split("-")[-1] for path in latest], int)
        for index in np.sort(np.argsort(distances(points), kind="stable")[:count]):
            path = latest[index]
            with run.team.agreeing():
                whole = map_anchor(path)
                if whole.ndim != 2 or len(whole) != sector.size:
                    raise damaged(path)
                vectors = np.array(whole[rows.start : rows.stop, : run.plan.budget.series])
                del whole
            yield Anchor(int(points[index]), vectors)

    def save_anchor(self, run: Run, sector: Sector, anchor: Anchor) -> None:
        """Each rank writes its own rows into one file, so no rank ever holds a whole vector."""
        if sector.size < EXPENSIVE_UNKNOWNS or not self._basis or not self._is_shared(run):
            return
        team, vectors, width = run.team, anchor.vectors, anchor.vectors.shape[1]
        team.on_first(lambda: self.save(run.table, True))
        path = team.on_first(lambda: self._next_path("anchor", f"{anchor.point}.npy"))
        partial = beside(path, PARTIAL)
        offset = team.on_first(lambda: start_anchor(partial, (sector.size, width)))
        with team.agreeing(), writing(path), partial.open("r+b") as file:
            file.seek(offset + 8 * width * team.share(sector.size).start)
            file.write(np.ascontiguousarray(vectors, "<f8").data)
            file.flush()
            os.fsync(file.fileno())
        team.on_first(lambda: self._keep_anchor(partial, path, _anchors_a_group(run)))

    def _keep_anchor(self, partial: Path, path: Path, limit: int) -> None:
        with writing(path):
            publish(partial, path)
            self._own_anchors.append(path)
            if len(self._own_anchors) > limit:
                self._own_anchors.pop(0).unlink()


def _prefix(table: Table) -> str:
    return table.name if table.name == "rows" else f"piece-{table.name}"


def _anchors_a_group(run: Run) -> int:
    return max(1, 2 * run.plan.budget.basis // run.plan.budget.series)
