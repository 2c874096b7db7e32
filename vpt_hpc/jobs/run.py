"""Running a job: check it, resume or start it, and write its result."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from time import perf_counter

import xarray as xr

from ..analysis.sweep import Sweep, evaluate, prepare_sweep
from ..errors import InputError
from ..parallel import Team
from ..runtime.driver import Context, handing_over
from ..runtime.plan import Resources
from .analyses import analyse, steady_task
from .checkpoint import Checkpoint, can_resume, discard, folder_of
from .files import claimed
from .fingerprint import Fingerprint, fingerprint
from .job import read_job
from .result import read_result, write_result


def run_job(
    path: Path,
    output: Path,
    world: Team,
    *,
    overwrite: bool = False,
    memory: int | None = None,
    is_stopping: Callable[[], bool] = lambda: False,
) -> xr.Dataset:
    """The job's result, on every rank. It is solved unless `output` holds it already."""
    started, resources = perf_counter(), Resources.of(world)
    job = read_job(path, world, memory=memory)

    @cache
    def planned(on: Resources) -> Sweep:
        with world.agreeing():
            return prepare_sweep(job.model, job.parameters, job.observables, job.options, on)

    def solved(context: Context) -> xr.Dataset:
        task = (sweep := planned(context.resources)).steady
        checkpoint = Checkpoint(folder, identity, task.sector.key, world, is_stopping)
        _say(
            world,
            f"Solving {task.grid.count:,} point(s) with {task.sector.size:,} unknowns by "
            f"{task.plan.method} and {task.plan.linear.upper()}, on {world.size} rank(s).",
        )
        with checkpoint.stoppable():
            return evaluate(sweep, replace(context, journal=checkpoint))

    def analysed(context: Context) -> xr.Dataset:
        checkpoint = Checkpoint(folder, identity, "", world, is_stopping)
        _say(
            world,
            f"Running {job.analysis} at {first.grid.count:,} point(s), on {world.size} rank(s).",
        )
        try:
            with checkpoint.stoppable():
                return analyse(job, replace(context, journal=checkpoint))
        finally:
            if world.rank == 0 and not can_resume(folder, identity):
                discard(folder)  # it is empty

    if job.analysis:
        with world.agreeing():
            first = steady_task(job, resources)
    else:
        first = planned(replace(resources, may_start_again=True)).steady
    asked = {job.analysis: job.settings} if job.analysis else {}
    identity = world.on_first(lambda: fingerprint(first, job.observables, asked))
    folder = world.on_first(lambda: _checkpoint_folder(path, output))
    with claimed(output, world):
        data = world.on_first(lambda: _finished(output, folder, identity, overwrite))
        if data is not None:
            _say(world, f"{output} already holds this job's result. --overwrite solves it again.")
        else:
            context = Context(world, resources, True)
            data = analysed(context) if job.analysis else handing_over(context, solved)
            data.attrs |= job.sources | identity.stored
            world.on_first(lambda: write_result(data, output))
            world.on_first(lambda: discard(folder))
            _say(world, f"{summary(data, perf_counter() - started)}\nWrote {output}")
    if world.rank == 0:
        for line in data.attrs["warnings"].splitlines():
            print(f"vpt-hpc: warning: {line}", file=sys.stderr, flush=True)
    return data


def _checkpoint_folder(job: Path, output: Path) -> Path:
    if output.resolve() == job.resolve():
        raise InputError(f"The output {output} is the job file itself. Choose another -o.")
    return folder_of(output)


def _finished(
    output: Path, folder: Path, identity: Fingerprint, overwrite: bool
) -> xr.Dataset | None:
    """The result, if it is there. Otherwise make way for the run, as far as that was asked for."""
    if overwrite:
        # This job's own progress stays, so that the same command resumes.
        if not can_resume(folder, identity):
            discard(folder)
        return None
    if not output.exists():
        return None
    try:
        data = read_result(output)
    except InputError:
        held = "is not a result that this release can read"
    else:
        if identity.matches(data.attrs):
            if can_resume(folder, identity):
                discard(folder)
            return data
        held = "holds the result of another job, or of this one before it changed"
    raise InputError(f"{output} {held}. Pass --overwrite to replace it, or choose another -o.")


def summary(data: xr.Dataset, seconds: float) -> str:
    solved, resumed = data.converged.values, int(data.attrs["resumed"])
    earlier = f" ({resumed:,} resumed from the checkpoint)" if resumed else ""
    worst = f"worst residual {data.residual.values[solved].max():.1e}, " if solved.any() else ""
    return (
        f"Solved {solved.sum():,} of {solved.size:,} points{earlier}: "
        f"{int(data.anchor.sum()):,} anchors, {worst}{seconds:.1f} s."
    )


def _say(world: Team, line: str) -> None:
    if world.rank == 0:
        print(line, flush=True)
