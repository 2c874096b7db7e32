"""A run's progress, in a folder beside its result. docs/results.md describes the format."""

import io
import json
import os
import re
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, StoppedError
from ..parallel import Team
from ..representations.protocol import Sector
from ..runtime.driver import Journal, Run
from ..runtime.table import Rows, Table
from ..variational.problem import Anchor
from .files import PARTIAL, beside, publish, write_atomically, writing
from .fingerprint import Fingerprint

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


def _manifest(folder: Path) -> dict[str, Any] | None:
    """That of the job whose progress the folder holds, or None if it holds none."""
    if not any(any(folder.glob(kind)) for kind in (_ROWS, _ANCHORS, _PIECES)):
        return None
    try:
        manifest = json.loads((folder / _MANIFEST).read_text())
        version, _ = int(manifest["format_version"]), str(manifest["fingerprint"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(folder / _MANIFEST) from error
    if version > FORMAT_VERSION:
        raise InputError(f"{folder} is from a later vpt-hpc. Upgrade to resume. {_START_AGAIN}")
    return manifest


def can_resume(folder: Path, fingerprint: Fingerprint) -> bool:
    """Whether the folder holds this job's progress, undamaged."""
    try:
        for path in [*folder.glob(_ROWS), *folder.glob(_PIECES)]:
            _read_rows(path)
        for path in folder.glob(_ANCHORS):
            _map_anchor(path)
        return fingerprint.matches(_manifest(folder) or {})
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
    """A journal in a folder. Creating one is collective, and each group writes files of its own.

    Stored anchors are used only if they are in the `basis` of that key. Without one, none are kept.
    """

    def __init__(
        self,
        folder: Path,
        fingerprint: Fingerprint,
        basis: str,
        world: Team,
        is_stopping: Callable[[], bool],
    ) -> None:
        super().__init__(is_stopping)
        self._folder, self._rank, self._written, self._basis = folder, world.rank, 0, basis
        # Read once, so that every rank sees the same however late it asks.
        found = world.on_first(lambda: self._open(fingerprint, basis))
        self._run, self._stored, self._stored_anchors = found
        self._own_rows: dict[str, list[tuple[Path, np.ndarray]]] = {}
        self._own_anchors: list[Path] = []
        self._due = time.monotonic() + _SAVE_SECONDS

    def _open(
        self, fingerprint: Fingerprint, basis: str
    ) -> tuple[int, dict[Path, Rows], list[Path]]:
        folder, stored = self._folder, _manifest(self._folder)
        if stored is not None and not fingerprint.matches(stored):
            raise InputError(
                f"{folder} holds the progress of another job, or of this one before it changed. "
                + _START_AGAIN
            )
        with writing(folder):
            folder.mkdir(exist_ok=True)
            # A manifest without a basis predates any but the orbits.
            is_foreign = not basis.startswith((stored or {}).get("basis", "orbits"))
            for path in [*folder.glob(f"*{PARTIAL}"), *[*folder.glob(_ANCHORS)] * is_foreign]:
                path.unlink()
            tables = sorted([*folder.glob(_ROWS), *folder.glob(_PIECES)])
            anchors = sorted(folder.glob(_ANCHORS))
        for path in anchors:
            _map_anchor(path)
        manifest = {"format_version": FORMAT_VERSION, "basis": basis, **fingerprint.stored}
        write_atomically(folder / _MANIFEST, json.dumps(manifest).encode())
        runs = (int(n) for path in tables + anchors for n in re.findall(r"-(\d{6})-", path.name))
        return 1 + max(runs, default=0), {path: _read_rows(path) for path in tables}, anchors

    @contextmanager
    def stoppable(self) -> Iterator[None]:
        """Say how to go on, if a signal stops the block."""
        try:
            yield
        except StoppedError as error:
            raise StoppedError(
                f"Stopped by a signal, with progress saved in {self._folder}. "
                "Run the same command to resume."
            ) from error

    def restore(self, table: Table) -> None:
        paths = [path for path in self._stored if path.name.startswith(f"{_prefix(table)}-")]
        for path in paths:
            try:
                table.update(self._stored.pop(path))
            except (KeyError, IndexError, ValueError) as error:
                raise _damaged(path) from error
        if self._rank == 0 and len(paths) > 1 and table.name == "rows":
            # Named after the newest file that it replaces, it sorts before all of this run's.
            _write_rows(paths[-1], table.rows(np.flatnonzero(~table.pending)), paths[:-1])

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
            _write_rows(path, table.rows(points), [old for old, _ in own[kept:]])
            own[kept:] = [(path, points)]
            table.changed[points] = False
        # On a slow file system, save less often rather than solve less.
        self._due = started + max(_SAVE_SECONDS, 20 * (time.monotonic() - started))

    def _next_path(self, kind: str, ending: str) -> Path:
        self._written += 1
        return self._folder / f"{kind}-{self._run:06}-{self._written:09}-{ending}"

    def anchors(self, run: Run, sector: Sector) -> Iterator[Anchor]:
        rows, count = run.team.share(sector.size), _anchors_a_group(run) * run.plan.groups
        for path in self._stored_anchors[:-count] if self._rank == 0 else ():
            path.unlink(missing_ok=True)
        for path in self._stored_anchors[-count:]:
            with run.team.agreeing():
                whole = _map_anchor(path)
                if whole.ndim != 2 or len(whole) != sector.size:
                    raise _damaged(path)
                vectors = np.array(whole[rows.start : rows.stop, : run.plan.budget.series])
                del whole
            yield Anchor(int(path.stem.split("-")[-1]), vectors)

    def save_anchor(self, run: Run, sector: Sector, anchor: Anchor) -> None:
        """Each rank writes its own rows into one file, so no rank ever holds a whole vector."""
        if sector.size < EXPENSIVE_UNKNOWNS or not self._basis:
            return
        team = run.team
        point = anchor.point
        vectors = anchor.vectors
        width = anchor.vectors.shape[1]
        team.on_first(lambda: self.save(run.table, True))
        path = team.on_first(lambda: self._next_path("anchor", f"{point}.npy"))
        partial = beside(path, PARTIAL)
        offset = team.on_first(lambda: _start_array(partial, (sector.size, width)))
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
            # Stored states grow with points times unknowns, and the anchors give them again.
            return {name: archive[name] for name in archive if name != "vectors"}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise _damaged(path) from error
