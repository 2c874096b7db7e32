"""The folder that holds a run's progress, and its files. docs/results.md describes the format."""

import io
import json
import logging
import re
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import InputError
from ..parallel import Team
from ..runtime.table import Rows
from .files import PARTIAL, beside, write_atomically, writing
from .fingerprint import Fingerprint

T = TypeVar("T")

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_ROWS, _ANCHORS = "rows-[0-9]*-*.npz", "anchor-[0-9]*-*[0-9].npy"
_PIECES = "piece-*.npz"
_START_AGAIN = "Pass --overwrite to start again, or choose another -o."


class Stored(NamedTuple):
    """What a folder holds: the number of its latest `run`, its rows, and the files of anchors."""

    run: int
    rows: dict[Path, Rows]
    anchors: list[Path]


class Folder:
    """The checkpoint of an output. Creating one is collective.

    On scratch disks each node has a folder of its own under the one `path`. The `keeper` is the
    first rank that sees the same as this one. Methods are collective unless they are private.
    """

    def __init__(self, output: Path, world: Team) -> None:
        self.path, self.world = world.broadcast(beside(output.resolve(), ".checkpoint")), world
        self.keeper = 0 if world.size == 1 else self._find_keeper()
        self.is_keeper = self.keeper == world.rank

    def _find_keeper(self) -> int:
        """In turn, the first rank that has seen no other's mark leaves its own."""
        world, keeper, rounds = self.world, None, 0
        while open_ranks := [n for n, own in enumerate(world.gather(keeper)) if own is None]:
            mark = beside(self.path, f".{world.broadcast(uuid.uuid4().hex)}")
            with world.agreeing(), writing(self.path):
                if world.rank == open_ranks[0]:
                    mark.parent.mkdir(parents=True, exist_ok=True)
                    mark.touch()
            keeper = open_ranks[0] if keeper is None and mark.exists() else keeper
            world.gather(None)
            if world.rank == open_ranks[0]:
                mark.unlink()
            rounds += 1
        if rounds > 1 and world.rank == 0:
            logging.getLogger("vpt_hpc").warning(
                f"The nodes do not share {self.path.parent}. The result goes to the first. Each "
                "saves its own progress there, so resume on the same nodes."
            )
        return keeper or 0

    def _on_keepers(self, action: Callable[[], T]) -> list[T]:
        found = []
        with self.world.agreeing():
            found += [action()] if self.is_keeper else []
        return [own for each in self.world.gather(found) for own in each]

    def can_resume(self, fingerprint: Fingerprint) -> bool:
        """Whether there is progress of this job, undamaged."""
        return any(self._on_keepers(lambda: self._is_of(fingerprint)))

    def holds_a_fit(self) -> bool:
        return any(self._on_keepers(lambda: any(self.path.glob("piece-fit-*"))))

    def discard(self, sparing: Fingerprint | None = None) -> None:
        """Remove the progress, unless it is that of one job."""
        self._on_keepers(lambda: None if sparing and self._is_of(sparing) else self._remove())

    def open(self, fingerprint: Fingerprint, basis: str) -> Stored:
        """The rows of all nodes, and the anchors of this one that are in the `basis`."""
        found = dict(self._on_keepers(lambda: (self.keeper, self._open(fingerprint, basis))))
        rows = {path: own for stored in found.values() for path, own in stored.rows.items()}
        latest = max(stored.run for stored in found.values())
        return Stored(latest, dict(sorted(rows.items())), found[self.keeper].anchors)

    def remove_if_empty(self) -> None:
        """Not collective."""
        if self.is_keeper and not self._files(_ROWS, _PIECES, _ANCHORS):
            self._remove()

    def _files(self, *patterns: str) -> list[Path]:
        return sorted(path for pattern in patterns for path in self.path.glob(pattern))

    def _manifest(self) -> dict[str, Any] | None:
        """That of the job whose progress the folder holds, or None if it holds none."""
        if not self._files(_ROWS, _PIECES, _ANCHORS):
            return None
        try:
            manifest = json.loads((self.path / _MANIFEST).read_text())
            version, _ = int(manifest["format_version"]), str(manifest["fingerprint"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise damaged(self.path / _MANIFEST) from error
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} is from a later vpt-hpc. Upgrade to resume. {_START_AGAIN}"
            )
        return manifest

    def _read(self) -> Stored:
        tables, anchors = self._files(_ROWS, _PIECES), self._files(_ANCHORS)
        for path in anchors:
            map_anchor(path)
        runs = (int(n) for path in tables + anchors for n in re.findall(r"-(\d{6})-", path.name))
        return Stored(max(runs, default=0), {path: read_rows(path) for path in tables}, anchors)

    def _is_of(self, fingerprint: Fingerprint) -> bool:
        try:
            self._read()
            return fingerprint.matches(self._manifest() or {})
        except InputError:
            return False

    def _remove(self) -> None:
        """Its own files, the manifest last, and the folder if that empties it."""
        with writing(self.path):
            for pattern in ("piece-*", "anchor-*", "rows-*", f"{_MANIFEST}*"):
                for path in self._files(pattern):
                    path.unlink(missing_ok=True)
            if self.path.is_dir() and not any(self.path.iterdir()):
                self.path.rmdir()

    def _open(self, fingerprint: Fingerprint, basis: str) -> Stored:
        if (stored := self._manifest()) is not None and not fingerprint.matches(stored):
            raise InputError(
                f"{self.path} holds the progress of another job, or of this one before it "
                f"changed. {_START_AGAIN}"
            )
        with writing(self.path):
            self.path.mkdir(exist_ok=True)
            # A manifest without a basis predates any but the orbits.
            is_foreign = not basis.startswith((stored or {}).get("basis", "orbits"))
            for path in self._files(f"*{PARTIAL}", *[_ANCHORS] * is_foreign):
                path.unlink(missing_ok=True)
        found = self._read()
        manifest = {"format_version": FORMAT_VERSION, "basis": basis, **fingerprint.stored}
        write_atomically(self.path / _MANIFEST, json.dumps(manifest).encode())
        return found


def damaged(path: Path) -> InputError:
    return InputError(f"The checkpoint file {path} is damaged. {_START_AGAIN}")


def start_anchor(path: Path, shape: tuple[int, int]) -> int:
    """Write the header of a .npy file, and return where its numbers begin."""
    with writing(path), path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": tuple(map(int, shape))}
        np.lib.format.write_array_header_1_0(file, header)
        return file.tell()


def map_anchor(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise damaged(path) from error


def write_rows(path: Path, rows: Rows, replaced: list[Path]) -> None:
    content = io.BytesIO()
    np.savez(content, **rows)  # type: ignore[arg-type]
    write_atomically(path, content.getbuffer())
    with writing(path):
        for old in replaced:
            old.unlink(missing_ok=True)


def read_rows(path: Path) -> Rows:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            # Stored states grow with points times unknowns, and the anchors give them again.
            return {name: archive[name] for name in archive if name != "vectors"}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise damaged(path) from error
