"""Running a job: check it, resume or start it, and write its result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from .checkpoint import Checkpoint
from .checkpoint_folder import Folder
from .console import say
from .files import claimed
from .fingerprint import Fingerprint, fingerprint
from .job import read_job
from .result import load, save


def run_job(
    path: Path,
    output: Path,
    world: Team,
    *,
    overwrite: bool = False,
    memory: int | None = None,
    is_stopping: Callable[[], bool] = lambda: False,
) -> xr.Dataset:
    """The job's result, on every rank. It is solved unless `output` holds it already.

    Every rank reports to standard output, so the caller silences all but one.
    """
    started, resources = perf_counter(), Resources.of(world)
    job = read_job(path, world, memory=memory)

    @cache
    def planned(on: Resources) -> Sweep:
        with world.agreeing():
            return prepare_sweep(job.model, job.parameters, job.observables, job.options, on)

    @contextmanager
    def saving(context: Context, basis: str) -> Iterator[Context]:
        checkpoint = Checkpoint(folder, identity, basis, is_stopping)
        if checkpoint.resumes and not context.resources.has_stalled:
            say(f"Resuming from the progress in {folder.path}")
        with checkpoint.stoppable():
            yield replace(context, journal=checkpoint)

    def solved(context: Context) -> xr.Dataset:
        task = (sweep := planned(context.resources)).steady
        say(
            f"Solving {task.grid.count:,} point(s) with {task.sector.size:,} unknowns by "
            f"{task.plan.method} and {task.plan.linear.upper()}, on {world.size} rank(s)."
        )
        with saving(context, task.sector.key) as own:
            return evaluate(sweep, own)

    def analysed(context: Context) -> xr.Dataset:
        times = f" and {job.settings['times'].size:,} time(s)" if "times" in job.settings else ""
        points = f"{first.grid.count:,} point(s){times}"
        say(f"Running {job.analysis} at {points}, on {world.size} rank(s).")
        with saving(context, "") as own:
            return analyse(job, own)

    if job.analysis:
        with world.agreeing():
            first = steady_task(job, resources)
    else:
        first = planned(replace(resources, may_start_again=True)).steady
    asked = {job.analysis: job.settings} if job.analysis else {}
    identity = world.on_first(lambda: fingerprint(first, job.observables, asked))
    if world.broadcast(output.resolve() == path.resolve()):
        raise InputError(f"The output {output} is the job file itself. Choose another -o.")
    with claimed(output, world):
        data = None if overwrite else world.on_first(lambda: _finished(output, identity))
        folder = Folder(output, world)
        if overwrite:  # this job's own progress stays, so that the same command resumes
            folder.discard(sparing=identity)
        if data is not None:
            if folder.can_resume(identity):
                folder.discard()
            say(f"{output} already holds this job's result. --overwrite solves it again.")
        else:
            context = Context(world, resources, True)
            data = analysed(context) if job.analysis else handing_over(context, solved)
            data.attrs |= job.sources | identity.stored
            world.on_first(lambda: save(data, output))
            folder.discard()
            say(f"{summary(data, perf_counter() - started)}\nWrote {output}")
    if world.rank == 0:
        say(*data.attrs["warnings"].splitlines(), is_warning=True)
    return data


def _finished(output: Path, identity: Fingerprint) -> xr.Dataset | None:
    """This job's result, if it is there. Any other file in its place is refused."""
    if not output.exists():
        return None
    try:
        data = load(output)
    except InputError:
        held = "is not a result that this release can read"
    else:
        if identity.matches(data.attrs) and "converged" in data:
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
