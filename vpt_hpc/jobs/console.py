"""What a job tells its user as it goes."""

import os
import sys


def say(*lines: str, is_warning: bool = False) -> None:
    """A reader that has gone, as after `| head`, must not cost the run."""
    stream = sys.stderr if is_warning else sys.stdout
    try:
        for line in lines:
            print("vpt-hpc: warning: " * is_warning + line, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
