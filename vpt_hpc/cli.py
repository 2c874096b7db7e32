"""The vpt-hpc command. docs/jobs.md describes it."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .errors import Error, InputError, StoppedError
from .jobs.run import run_job
from .jobs.signals import StopRequest
from .linalg import launched_rank, launched_ranks, team_of
from .machine import parse_size
from .parallel import Team

SOLVED, FAILED, BAD_INPUT, UNSOLVED_POINTS, STOPPED = 0, 1, 2, 3, 75


def main(words: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    is_first = launched_ranks() == 1 or launched_rank() == 0
    world = None
    try:
        arguments = _parser().parse_args(words)
        arguments.stop = StopRequest()
        if arguments.command is _run:
            arguments.stop.listen()
        world = team_of(None)
        is_first = world.rank == 0
        return arguments.command(arguments, world)
    except Error as error:
        if is_first:
            print(f"vpt-hpc: {error}", file=sys.stderr, flush=True)
        if isinstance(error, StoppedError):
            return STOPPED
        return BAD_INPUT if isinstance(error, InputError) else FAILED


def _run(arguments: argparse.Namespace, world: Team) -> int:
    arguments.stop.listen()  # again, because PETSc installs its own handlers as it starts
    output = arguments.output or Path(f"{arguments.job.stem}.nc")
    data = run_job(
        arguments.job,
        output,
        world,
        overwrite=arguments.overwrite,
        memory=arguments.memory and parse_size(arguments.memory),
        is_stopping=arguments.stop,
    )
    return SOLVED if data.converged.all() else UNSOLVED_POINTS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="vpt-hpc")
    run = parser.add_subparsers(required=True).add_parser("run")
    run.set_defaults(command=_run)
    run.add_argument("job", type=Path)
    run.add_argument("-o", "--output", type=Path)
    run.add_argument("--overwrite", action="store_true")
    run.add_argument("--memory")
    return parser
