"""Jobs that ask for something other than the steady states of a constant model."""

import warnings
from dataclasses import asdict
from typing import Any

import xarray as xr

from ..analysis.correlation import correlation
from ..analysis.counting import counting
from ..analysis.evolve import evolve
from ..analysis.mean_field import mean_field
from ..analysis.periodic import periodic_task
from ..analysis.sweep import sweep
from ..errors import AccuracyWarning
from ..problems.steady.task import Task, prepare
from ..runtime.driver import Context
from ..runtime.options import Options
from ..runtime.plan import Resources
from .job import Job

_FUNCTIONS: dict[str, Any] = {
    f.__name__: f for f in (sweep, evolve, correlation, counting, mean_field)
}


def steady_task(job: Job, resources: Resources) -> Task:
    """The steady states of its model, with all that it names as observables. They identify it."""
    if job.analysis == "sweep":
        return periodic_task(
            job.model, job.parameters, job.observables, job.options, resources, **job.settings
        )
    named = [name for own in job.settings.get("operators", {}).values() for name in own if name]
    return prepare(job.model, job.parameters, named or job.observables, job.options, resources)


def analyse(job: Job, context: Context) -> xr.Dataset:
    usual = asdict(Options())
    given = {name: value for name, value in asdict(job.options).items() if value != usual[name]}
    given |= {"memory": f"{job.options.memory / 1024:f} KiB"} if job.options.memory else {}
    given |= {} if job.observables is None else {"observables": job.observables}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # they are in the result
        function = _FUNCTIONS[job.analysis]
        return function(job.model, job.parameters, comm=context, **job.settings, **given)
