"""A run's progress, in a folder beside its result. docs/results.md describes the format."""

import io
import json
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..analysis.plan import Plan
from ..analysis.solve import Journal
from ..analysis.table import Rows, Table
from ..errors import InputError
from ..linalg.operator import Operator
from ..parallel import Team
from .files import PARTIAL, beside, publish, write_atomically, writing

FORMAT_VERSION = 1
EXPENSIVE_UNKNOWNS = 10_000
"""Below this, an anchor is solved again about as fast as it is stored."""
_SAVE_SECONDS = 1.0
_MANIFEST = "manifest.json"
_ROWS, _ANCHORS = "rows-[0-9]*-*.npz", "anchor-[0-9]*-*[0-9].npy"
_PIECES = "piece-*.npz"
_START_AGAIN = "Pass --overwrite to start again, or choose another -o."


def folder_of(output: Path) -> Path:
    return beside(output.resolve(), ".checkpoint")


def _stored_fingerprint(folder: Path) -> str | None:
    """That of the job whose progress the folder holds, or None if it holds none."""
    if not any(any(folder.glob(kind)) for kind in (_ROWS, _ANCHORS, _PIECES)):
        return None
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        version, fingerprint = int(manifest["format_version"]), str(manifest["fingerprint"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(folder / _MANIFEST) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} is from a later vpt-hpc. Upgrade to resume. {_START_AGAIN}")
    return fingerprint


def can_resume(folder: Path, fingerprint: str) -> bool:
    """Whether the folder holds this job's progress, undamaged."""
    try:
        for path in [*folder.glob(_ROWS), *folder.glob(_PIECES)]:
            _read_rows(path)
        for path in folder.glob(_ANCHORS):
            _map_anchor(path)
        return _stored_fingerprint(folder) == fingerprint
    except InputError:
        return False


def discard(folder: Path) -> None:
    """Remove the checkpoint's own files, the manifest last, and the folder if that empties it."""
    with writing(folder):
        for pattern in ("piece-*", "anchor-*", "rows-*", f"{_MANIFEST}*"):
            for path in sorted(folder.glob(pattern)):
                path.unlink()
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


def _damaged(path: Path) -> InputError:
    return InputError(f"The checkpoint file {path} is damaged. {_START_AGAIN}")


class Checkpoint(Journal):
    """Creating one is collective. Each group's first rank writes files of its own."""

    def __init__(
        self,
        folder: Path,
        fingerprint: str,
        plan: Plan,
        world: Team,
        is_stopping: Callable[[], bool],
    ) -> None:
        self._folder, self._plan, self._rank = folder, plan, world.rank
        self._is_stopping = is_stopping
        self._anchors_a_group = max(1, 2 * plan.budget.basis // plan.budget.series)
        self._run, self._stored_rows, self._stored_anchors = world.on_first(
            lambda: self._open(fingerprint)
        )
        # Listed once, so that every rank sees the same pieces however late it asks.
        self._stored_pieces = world.on_first(lambda: set(folder.glob(_PIECES)))
        self._written = 0
        self._own_rows: list[tuple[Path, np.ndarray]] = []
        self._own_anchors: list[Path] = []
        self._due = time.monotonic() + _SAVE_SECONDS

    def _open(self, fingerprint: str) -> tuple[int, dict[Path, Rows], list[Path]]:
        folder = self._folder
        if _stored_fingerprint(folder) not in (None, fingerprint):
            raise InputError(
                f"{folder} holds the progress of another job, or of this one before it changed. "
                + _START_AGAIN
            )
        with writing(folder):
            folder.mkdir(exist_ok=True)
            rows, anchors = sorted(folder.glob(_ROWS)), sorted(folder.glob(_ANCHORS))
            kept = anchors[-self._anchors_a_group * self._plan.groups :]
            for path in [*folder.glob(f"*{PARTIAL}"), *anchors[: -len(kept)]]:
                path.unlink()
        for path in kept:
            _map_anchor(path)
        manifest = {"format_version": FORMAT_VERSION, "fingerprint": fingerprint}
        write_atomically(folder / _MANIFEST, json.dumps(manifest).encode())
        run = 1 + max((int(path.name.split("-")[1]) for path in rows + anchors), default=0)
        return run, {path: _read_rows(path) for path in rows}, kept

    def is_stopping(self) -> bool:
        return self._is_stopping()

    def restore(self, table: Table) -> None:
        self._table = table
        for path, rows in self._stored_rows.items():
            try:
                table.update(rows)
            except (KeyError, IndexError, ValueError) as error:
                raise _damaged(path) from error
        if self._rank == 0 and len(self._stored_rows) > 1:
            # Named after the newest file that it replaces, it sorts before all of this run's.
            *older, newest = self._stored_rows
            _write_rows(newest, table.rows(np.flatnonzero(~table.pending)), older)
        self._stored_rows = {}

    def save(self, table: Table, at_once: bool) -> None:
        started = time.monotonic()
        if not at_once and started < self._due:
            return
        if len(points := np.flatnonzero(table.changed)):
            # Swallowing files that are not much larger leaves log₂(points) of them at most.
            kept = len(self._own_rows)
            while kept and len(self._own_rows[kept - 1][1]) < 2 * len(points):
                kept -= 1
                points = np.union1d(points, self._own_rows[kept][1])
            path = self._next_path("rows", f"{self._rank:06}.npz")
            _write_rows(path, table.rows(points), [old for old, _ in self._own_rows[kept:]])
            self._own_rows[kept:] = [(path, points)]
            table.changed[points] = False
        # On a slow file system, save less often rather than solve less.
        self._due = started + max(_SAVE_SECONDS, 20 * (time.monotonic() - started))

    def piece(self, name: str) -> Rows | None:
        path = self._folder / _PIECES.replace("*", name)
        return _read_rows(path) if path in self._stored_pieces else None

    def save_piece(self, name: str, rows: Rows) -> None:
        _write_rows(self._folder / _PIECES.replace("*", name), rows, [])

    def _next_path(self, kind: str, ending: str) -> Path:
        self._written += 1
        return self._folder / f"{kind}-{self._run:06}-{self._written:09}-{ending}"

    def anchors(self, operator: Operator) -> Iterator[tuple[int, np.ndarray]]:
        rows = slice(operator.rows.start, operator.rows.stop)
        for path in self._stored_anchors:
            with operator.team.agreeing():
                whole = _map_anchor(path)
                if whole.ndim != 2 or len(whole) != operator.size:
                    raise _damaged(path)
                vectors = np.array(whole[rows, : self._plan.budget.series])
                del whole
            yield int(path.stem.split("-")[-1]), vectors

    def save_anchor(self, operator: Operator, point: int, vectors: np.ndarray) -> None:
        """Each rank writes its own rows into one file, so no rank ever holds a whole vector."""
        if operator.size < EXPENSIVE_UNKNOWNS:
            return
        team, width = operator.team, vectors.shape[1]
        team.on_first(lambda: self.save(self._table, True))
        path = team.on_first(lambda: self._next_path("anchor", f"{point}.npy"))
        partial = beside(path, PARTIAL)
        offset = team.on_first(lambda: _start_array(partial, (operator.size, width)))
        with team.agreeing(), writing(path), partial.open("r+b") as file:
            file.seek(offset + 8 * width * operator.rows.start)
            file.write(np.ascontiguousarray(vectors, "<f8").data)
            file.flush()
            os.fsync(file.fileno())
        team.on_first(lambda: self._keep_anchor(partial, path))

    def _keep_anchor(self, partial: Path, path: Path) -> None:
        with writing(path):
            publish(partial, path)
            self._own_anchors.append(path)
            if len(self._own_anchors) > self._anchors_a_group:
                self._own_anchors.pop(0).unlink()


def _start_array(path: Path, shape: tuple[int, int]) -> int:
    """Write the header of a .npy file, and return where its numbers begin."""
    with writing(path), path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()


def _map_anchor(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise _damaged(path) from error


def _write_rows(path: Path, rows: Rows, replaced: list[Path]) -> None:
    content = io.BytesIO()
    np.savez(content, **rows)  # type: ignore[arg-type]
    write_atomically(path, content.getbuffer())
    with writing(path):
        for old in replaced:
            old.unlink()


def _read_rows(path: Path) -> Rows:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise _damaged(path) from error
