"""Writing files so that a crash leaves the old one or the new one, and one writer at a time."""

import logging
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import lock_descriptor

from ..errors import Error, InputError
from ..launcher import launched_rank
from ..parallel import Team

PARTIAL = ".partial"
LOCK_SECONDS = 3.0
"""The ranks of a killed mpirun outlive it by a moment."""


def beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a full disk and the like."""
    try:
        yield
    except OSError as error:
        raise Error(
            f"Cannot write {path}: {error.strerror or error}. "
            "What was saved before is kept: fix that, and run the same command again."
        ) from error


def write_atomically(path: Path, content: bytes | memoryview | Iterable[bytes]) -> None:
    chunks = [content] if isinstance(content, bytes | memoryview) else content
    with writing(path):
        if path.exists() and not path.is_file():  # a pipe or a device, which must stay one
            with path.open("wb") as stream:
                stream.writelines(chunks)
            return
        target = path.resolve()
        rank = launched_rank()  # those of a script all save at once
        partial = beside(target, f".{rank}" * bool(rank) + PARTIAL)
        try:
            with partial.open("wb") as file:
                file.writelines(chunks)
                file.flush()
                os.fsync(file.fileno())
            publish(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def publish(partial: Path, path: Path) -> None:
    """Give a complete file its name, durably."""
    partial.replace(path)
    with suppress(OSError):  # some network file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path, how: str = " with -o") -> None:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give the name of a file{how}.")
    if not os.path.isdir(path.parent):
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: permission denied. Choose another place{how}.")


@contextmanager
def claimed(output: Path, world: Team) -> Iterator[None]:
    """Check that the output can be written, and keep other runs from it. Collective."""
    with ExitStack() as stack:
        world.on_first(lambda: stack.enter_context(_locked(output)))
        yield


@contextmanager
def _locked(output: Path) -> Iterator[None]:
    """The kernel holds the lock, so it ends with the process however that ends."""
    check_writable(output)
    if os.path.exists(output) and not output.is_file():
        raise InputError(f"{output} is not a regular file. Choose another -o.")
    path, deadline = beside(output.resolve(), ".lock"), time.monotonic() + LOCK_SECONDS
    while (descriptor := _try_lock(path, output)) is None:
        if time.monotonic() > deadline:
            raise InputError(f"Another run is writing {output}. Wait for it, or choose another -o.")
        time.sleep(0.1)
    try:
        yield
    finally:
        with suppress(PermissionError):  # Windows removes no file that is open
            path.unlink(missing_ok=True)
        os.close(descriptor)


def _try_lock(path: Path, output: Path) -> int | None:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error.strerror}. Choose another -o.") from error
    try:
        is_locked = lock_descriptor(descriptor, blocking=False)
        # The previous holder may have removed the file that was opened here.
        if is_locked and os.path.samestat(os.fstat(descriptor), path.stat()):
            return descriptor
    except FileNotFoundError:
        pass
    except OSError as error:
        logging.getLogger("vpt_hpc").warning(
            f"This file system has no locks ({error.strerror}): start no other run on {output}."
        )
        return descriptor
    os.close(descriptor)
    return None
