"""Steady states over many points."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from ..errors import AccuracyWarning
from ..linalg import team_of
from ..models.model import Model
from ..parallel import Team
from .dataset import to_dataset
from .options import make_options
from .plan import Resources
from .solve import Journal, solve
from .spectra.derived import derive
from .task import Task, prepare, require_density_matrices


def sweep(
    model: Model,
    parameters: Mapping[str, Any] | Sequence[Mapping[str, float]],
    *,
    observables: Sequence[str] | Mapping[str, Any] | None = None,
    keep_states: bool = False,
    initial_state: Any = None,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """Solve Lρ = 0 with Tr ρ = 1 at every point, and return the observables.

    Each sequence in `parameters` is one axis of a grid. A list of dictionaries gives scattered
    points instead. `solver` takes the `[solver]` keys of a job. An observable is an operator, a
    name, a list, or a function of observables and parameters or of `rho`. Each comes with an
    `_error` that meets `rtol`, or causes an `AccuracyWarning`. So does a point that cannot be
    trusted: it has `converged` false, a `reason`, and NaN for what is undetermined. Where there
    are several steady states, an `initial_state` selects its long-time limit.

    >>> from vpt_hpc import models
    >>> data = sweep(models.xyz((2, 2)), {"Jx": 0.9, "Jy": [0.9, 1.2], "Jz": 1, "gamma": 1})
    >>> data.mz.values.round(6)
    array([-1.      , -0.659049])
    """
    world = team_of(comm)
    resources = Resources.of(world)
    with world.agreeing():
        options = make_options(solver)
        task = prepare(
            model,
            parameters,
            observables,
            options,
            resources,
            keep_vectors=keep_states,
            initial_state=initial_state,
            has_batches=True,
        )
        if keep_states:
            require_density_matrices(
                task.sector, (8 + 2 * task.grid.count) * resources.ranks_a_node, "keep_states"
            )
    data = evaluate(task, world, Journal(), show_progress=progress)
    for line in data.attrs["warnings"].splitlines():
        warnings.warn(line, AccuracyWarning, stacklevel=2)
    return data


def evaluate(task: Task, world: Team, journal: Journal, *, show_progress: bool) -> xr.Dataset:
    """The result of a task, on every rank."""
    outcome = solve(task, world, journal, show_progress=show_progress)
    more = derive(task, outcome.table, world, journal, show_progress)
    with world.agreeing():
        return to_dataset(task, outcome, world.size, more)
