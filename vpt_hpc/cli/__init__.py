"""The vpt-hpc command. docs/jobs.md describes it. Nothing slow may be imported here."""

import sys
from collections.abc import Sequence

from .signals import StopRequest


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    with StopRequest(is_whole_process=words is None) as stop:
        from .commands import execute

        return execute(words, stop)
    print("vpt-hpc: Interrupted.", file=sys.stderr)
    return 1
