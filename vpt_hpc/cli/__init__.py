"""The vpt-hpc command. docs/jobs.md describes it. Nothing slow may be imported here."""

import gc
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .signals import StopRequest


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    with StopRequest(is_whole_process=words is None) as stop:
        with _without_collecting(words is None):
            from .commands import execute
        return execute(words, stop)
    print("vpt-hpc: Interrupted.", file=sys.stderr)
    return 1


@contextmanager
def _without_collecting(is_whole_process: bool) -> Iterator[None]:
    """Imports leave no garbage, and searching their objects for it slows the start and the exit."""
    if is_whole_process:
        gc.disable()
    yield
    if is_whole_process:
        gc.freeze()
        gc.enable()
