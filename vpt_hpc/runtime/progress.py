"""One progress bar on a terminal, and a plain line now and then in a batch log."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from numba.core import event
from tqdm.auto import tqdm

from ..launcher import launched_ranks

_LINE_SECONDS = 30


@contextmanager
def progress(total: int, is_shown: bool) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes the number of points done."""
    if not is_shown:
        yield lambda done: None
    elif is_interactive():
        with tqdm(
            total=total,
            unit=" points",
            delay=0.5,
            leave=False,
            smoothing=0,
            miniters=0,
            ncols=None if sys.stderr.isatty() else 80,
        ) as bar:
            yield lambda done: bar.update(done - bar.n)
    else:
        started = printed = time.monotonic()

        def line(done: int) -> None:
            nonlocal printed
            if (now := time.monotonic()) > printed + _LINE_SECONDS:
                printed = now
                text = f"{done:,} of {total:,} points after {now - started:.0f} s"
                print(text, file=sys.stderr, flush=True)

        yield line


class _Compiling(event.Listener):
    has_spoken = False

    def on_start(self, _: object) -> None:
        if not _Compiling.has_spoken:
            _Compiling.has_spoken = True
            with suppress(OSError):
                print(
                    "Compiling the kernels that this work needs. Later runs reuse them.", flush=True
                )

    def on_end(self, _: object) -> None:
        pass


def telling_of_compiling(is_shown: bool) -> AbstractContextManager[object]:
    """Explains the first run's pause."""
    return event.install_listener("numba:compile", _Compiling()) if is_shown else nullcontext()


def is_interactive() -> bool:
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return True
    # mpirun hands its ranks pipes, so ask where its own errors go.
    with suppress(OSError):
        target = os.readlink(f"/proc/{os.getppid()}/fd/2")
        return launched_ranks() > 1 and target.startswith(("/dev/pts/", "/dev/tty"))
    return False
