"""The named observables that take more than the steady state: gaps and susceptibilities."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ellipe

from ...models.observables import Gap
from ...parallel import Team
from ..solve import Journal
from ..table import Table
from ..task import Task
from .modes import COUNTS, ModeSearch, find_modes
from .resolvent import find_responses


def derive(task: Task, table: Table, world: Team, journal: Journal, show: bool) -> xr.Dataset:
    """The variables to add to a result. A point where one fails is flagged in `table`."""
    derived, grid = task.derived, task.grid
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    attributes: dict[str, int] = {}
    reasons: dict[int, str] = {}
    if derived.response is not None:
        responses = find_responses(task, derived.response, table, world, journal, show)
        tensors = responses.values.real.transpose(0, 2, 1)
        variables["susceptibility_residual"] = grid.shaped(responses.residuals)
        attributes["response_anchors"] = responses.counts["anchors"]
        reasons |= responses.reasons
    if derived.gaps is not None:
        points = np.flatnonzero(~table.flagged)
        search = ModeSearch(task.liouvillian, grid.places, points, derived.gaps, task.options.tol)
        modes = find_modes(search, world, journal, show)
        variables["gap_residual"] = grid.shaped(modes.residual.max(axis=1))
        attributes |= {name: modes.counts[name] for name in COUNTS}
        reasons |= modes.reasons
    table.reasons |= reasons

    for name, kind in derived.observables.items():
        extra: dict[str, list[str]] = {}
        if isinstance(kind, Gap):
            values = modes.rates if kind.by_sector else modes.rates.min(axis=1)
            if kind.by_sector:
                extra = {"sector": [momentum.label for momentum in search.gaps.momenta]}
        elif kind.is_averaged:
            values = angular_average(tensors)
        else:
            values, extra = tensors.copy(), {"spin_axis": ["x", "y"], "field_axis": ["x", "y"]}
        values[table.flagged] = np.nan
        variables[name] = grid.shaped(values, *extra)
        coordinates |= {axis: np.array(labels, object) for axis, labels in extra.items()}
    return xr.Dataset(variables, coordinates, attributes)


def angular_average(tensors: np.ndarray) -> np.ndarray:
    """∮ |χ·(cos θ, sin θ)| dθ/2π: the perimeter of an ellipse, over 2π."""
    major, minor = np.linalg.svd(np.nan_to_num(tensors), compute_uv=False).T
    return 2 / np.pi * major * ellipe(1 - (minor / np.where(major > 0, major, 1)) ** 2)
