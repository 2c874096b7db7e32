"""The commands and their options."""

import argparse
import io
import os
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from ..errors import Error, InputError, StoppedError, unknown_name
from ..jobs.console import say
from ..jobs.examples import example, list_examples
from ..jobs.export import csv_chunks, write_figure
from ..jobs.files import check_writable, write_atomically
from ..jobs.fit_job import first_evaluation, run_fit
from ..jobs.forecast import assumed_resources, forecast
from ..jobs.job import read_job
from ..jobs.result import load
from ..jobs.run import run_job
from ..launcher import launched_rank, launched_ranks
from ..linalg import team_of
from ..linalg.diagnosis import diagnose
from ..machine import parse_size
from ..parallel import Team
from ..runtime.progress import telling_of_compiling
from .signals import StopRequest

SUCCESS, FAILURE, BAD_INPUT, UNSOLVED_POINTS, STOPPED = 0, 1, 2, 3, 75
_MAX_RANKS = 10_000_000
_PATIENCE_SECONDS = 5

Arguments = argparse.Namespace


def execute(words: Sequence[str] | None, stop: StopRequest) -> int:
    """Returns the exit status. Of several ranks, only the first prints."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every console has Greek letters
    is_first, world = launched_ranks() == 1 or launched_rank() == 0, None
    try:
        with redirect_stdout(sys.stdout if is_first else io.StringIO()):
            arguments = _parser().parse_args(words, Arguments(stop=stop))
            if arguments.command not in (_run, _plan, _fit):
                takes_part = is_first or arguments.command is _doctor
                status = arguments.command(arguments) if takes_part else SUCCESS
                sys.stdout.flush()
                return status
        if arguments.command is not _plan:
            stop.listen()
        world = team_of(None)
        is_first = world.rank == 0
        with (
            redirect_stdout(sys.stdout if is_first else io.StringIO()),
            world.split(0) as team,
            telling_of_compiling(arguments.command is not _plan),
        ):
            return arguments.command(arguments, team)
    except BrokenPipeError:
        # The reader has seen enough, and Python must not flush to it again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILURE
    except (Exception, KeyboardInterrupt) as error:
        if is_first:
            cause = KeyboardInterrupt() if stop.has_interrupted else error
            print(_explanation(cause), file=sys.stderr, flush=True)
        elif world is None:
            time.sleep(_PATIENCE_SECONDS)  # mpirun kills the first rank as soon as another fails
        if isinstance(error, StoppedError):
            return STOPPED
        return BAD_INPUT if isinstance(error, InputError) else FAILURE


def _explanation(error: BaseException) -> str:
    if isinstance(error, Error | OSError):
        return f"vpt-hpc: {error}"
    if isinstance(error, MemoryError):
        return "vpt-hpc: Out of memory. Use more nodes, or state what a rank has with --memory."
    if isinstance(error, KeyboardInterrupt):
        return "vpt-hpc: Interrupted."
    return "".join(traceback.format_exception(error)).rstrip()


def _run(arguments: Arguments, world: Team) -> int:
    output = arguments.output or Path(f"{arguments.job.stem}.nc")
    figure = output.parent / f"{output.stem}.png"
    if arguments.plot:
        world.on_first(lambda: _check_output(figure, output))
    settings = {"overwrite": arguments.overwrite, "memory": _memory(arguments)}
    data = run_job(arguments.job, output, world, is_stopping=arguments.stop, **settings)
    if arguments.plot:
        world.on_first(lambda: write_figure(data, figure))
        say(f"Wrote {figure}")
    return SUCCESS if data.converged.all() else UNSOLVED_POINTS


def _plan(arguments: Arguments, world: Team) -> int:
    ranks = world.size if arguments.ranks is None else arguments.ranks
    for option, count in (("--ranks", ranks), ("--ranks-per-node", arguments.ranks_per_node)):
        if count is not None and not 1 <= count <= _MAX_RANKS:
            raise InputError(f"{option} must be from 1 to {_MAX_RANKS:,}, not {count}.")
    memory = _memory(arguments)
    resources = assumed_resources(ranks, arguments.ranks_per_node, memory)
    if arguments.data is None:
        job, wrt = read_job(arguments.job, world), list[str]()
    else:
        job, wrt = first_evaluation(arguments.job, arguments.data, world)
    job = replace(job, options=replace(job.options, memory=memory or job.options.memory))
    with world.agreeing():
        for topic, text in forecast(job, resources, wrt):
            print(f"{topic:18}{text}", flush=True)
    return SUCCESS


def _fit(arguments: Arguments, world: Team) -> int:
    output = arguments.output or Path(f"{arguments.job.stem}.nc")
    asked = arguments.job, arguments.data, output, arguments.overwrite
    return SUCCESS if run_fit(*asked, world, arguments.stop) else UNSOLVED_POINTS


def _plot(arguments: Arguments) -> int:
    data = load(arguments.result)
    output = arguments.output or arguments.result.with_suffix(".png")
    _check_output(output, arguments.result)
    choices = {name: getattr(arguments, name) for name in ("observables", "log", "anchors")}
    write_figure(data, output, **choices)
    say(f"Wrote {output}")
    return SUCCESS


def _export(arguments: Arguments) -> int:
    chunks = csv_chunks(load(arguments.result))
    if arguments.output is None:
        sys.stdout.buffer.writelines(chunks)
    else:
        _check_output(arguments.output, arguments.result)
        write_atomically(arguments.output, chunks)
    return SUCCESS


def _check_output(output: Path, result: Path) -> None:
    """Figures and tables are replaced freely, so a slip must not make one of a result or a job."""
    check_writable(output)
    if output.resolve() == result.resolve() or output.suffix in (".nc", ".toml", ".py"):
        raise InputError(f"{output} is the name of a result or a job. Choose another with -o.")


def _example(arguments: Arguments) -> int:
    print(list_examples() if arguments.name is None else example(arguments.name), end="")
    return SUCCESS


def _doctor(arguments: Arguments) -> int:
    status = SUCCESS
    for finding in diagnose():
        print(f"{finding.topic:13}{'PROBLEM: ' * finding.is_fault}{finding.text}", flush=True)
        status = FAILURE if finding.is_fault else status
    if status and launched_ranks() > 1 and launched_rank():
        time.sleep(_PATIENCE_SECONDS)
    return status


def _memory(arguments: Arguments) -> int | None:
    return None if arguments.memory is None else parse_size(arguments.memory)


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports mistakes as the command's other errors are."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown_name("command", value, action.choices)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="vpt-hpc",
        description="Steady states of open quantum systems over whole parameter grids.",
        epilog="Exit status: 0 all points solved, 2 bad input, 3 some points not solved, "
        "75 stopped by a signal with progress saved, 1 anything else.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"vpt-hpc {version('vpt-hpc')}")
    commands = parser.add_subparsers(required=True, metavar="command")

    def add(action: Callable[..., int], purpose: str, **inputs: str) -> argparse.ArgumentParser:
        name = action.__name__.lstrip("_")
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(command=action)
        for argument, meaning in inputs.items():
            command.add_argument(argument, type=Path, help=meaning)
        return command

    job, result = "a TOML job file", "a netCDF file from run, fit or vpt.save"
    run = add(_run, "solve a job, or resume it", job=job)
    plan = add(_plan, "show sector sizes, solver and memory; solves nothing", job=job)
    plot = add(_plot, "draw a result", result=result)
    export = add(_export, "write a result as CSV", result=result)
    fit = add(_fit, "fit parameters to data", job="a TOML fit job", data="a CSV or netCDF file")
    examples = add(_example, "print an example job, or list them")
    add(_doctor, "check the installation: versions, MPI, PETSc's types and MUMPS")

    outputs = {
        run: "the result (default: JOB.nc in this folder)",
        fit: "the result (default: JOB.nc in this folder)",
        plot: "a .png, .pdf or .svg file (default: RESULT.png)",
        export: "a .csv file (default: standard output)",
    }
    for command, meaning in outputs.items():
        command.add_argument("-o", "--output", type=Path, metavar="FILE", help=meaning)
    for command in (run, fit):
        command.add_argument("--overwrite", action="store_true", help="replace the output")
    for command in (run, plan):
        command.add_argument("--memory", metavar="SIZE", help="of one rank, such as 8GiB")
    run.add_argument("--plot", action="store_true", help="also write a .png beside the result")
    names: Any = {"metavar": "NAME", "action": "extend"}
    plot.add_argument("--observables", nargs="+", help="those to draw (default: all)", **names)
    plot.add_argument(
        "--log", nargs="*", help="those to give a logarithmic scale, or none", **names
    )
    marks = "mark the points that were solved in full (default: on curves, if they are few)"
    plot.add_argument("--anchors", action=argparse.BooleanOptionalAction, help=marks)
    plan.add_argument("data", type=Path, nargs="?", help="the data, if the job is a fit")
    plan.add_argument("--ranks", type=int, metavar="N", help="the number of ranks to plan for")
    plan.add_argument("--ranks-per-node", type=int, metavar="N", help="how many share a node")
    examples.add_argument("name", nargs="?", help="such as xyz_3x3")
    return parser
