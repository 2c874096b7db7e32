"""The named observables that take more than the steady state: gaps and susceptibilities."""

import numpy as np
from scipy.special import ellipe

from ...models.formulas import Estimate
from ...models.observables import Gap
from ...parallel import Team
from ..dataset import Additions
from ..solve import Journal
from ..table import Stage, Table
from ..task import Task
from .modes import COUNTS, ModeSearch, find_modes
from .resolvent import find_responses
from .responses import Responses


def derive(task: Task, table: Table, world: Team, journal: Journal, show: bool) -> Additions:
    """What these observables add to a result."""
    derived, grid, options, more = task.derived, task.grid, task.options, Additions()
    if derived.response is not None:
        responses = find_responses(task, derived.response, table, world, journal, show)
        more = Additions(is_rounded=responses.stage != Stage.GIVEN_UP)
        more.variables["susceptibility_residual"] = responses.residuals
        more.attributes["response_anchors"] = responses.counts["anchors"]
        more.reasons.update(responses.reasons)
    if derived.gaps is not None:
        points = np.flatnonzero(~table.flagged)
        search = ModeSearch(
            task.liouvillian, grid.places, points, derived.gaps, options.tol, options.rtol
        )
        modes = find_modes(search, world, journal, show)
        more.variables["gap_residual"] = modes.residual.max(axis=1)
        more.attributes.update({name: modes.counts[name] for name in COUNTS})
        more.reasons.update(modes.reasons)
    for kind in derived.observables:
        if isinstance(kind, Gap):
            more.leaves[kind] = modes.estimates()["sector_gaps" if kind.by_sector else "gap"]
            if kind.by_sector:
                more.axes[kind] = {"sector": [momentum.label for momentum in search.gaps.momenta]}
        elif kind.is_averaged:
            values, errors, sizes = _tensors(responses)
            # No direction's response changes by more than the norm of the tensor's error.
            sizes = np.linalg.norm(sizes, axis=(1, 2))
            average = np.where(np.isnan(values).any(axis=(1, 2)), np.nan, angular_average(values))
            more.leaves[kind] = Estimate(
                average, np.linalg.norm(errors, axis=(1, 2)), np.maximum(average, sizes)
            )
        else:
            more.leaves[kind] = Estimate(*_tensors(responses))
            more.axes[kind] = {"spin_axis": ["x", "y"], "field_axis": ["x", "y"]}
    return more


def _tensors(responses: Responses) -> np.ndarray:
    """Values, errors and sizes, each by point, spin axis and field axis."""
    entries = [[list(vars(responses.estimate(f, s)).values()) for f in range(2)] for s in range(2)]
    return np.transpose(entries, (2, 3, 0, 1))


def angular_average(tensors: np.ndarray) -> np.ndarray:
    """∮ |χ·(cos θ, sin θ)| dθ/2π: the perimeter of an ellipse, over 2π."""
    major, minor = np.linalg.svd(np.nan_to_num(tensors), compute_uv=False).T
    return 2 / np.pi * major * ellipe(1 - (minor / np.where(major > 0, major, 1)) ** 2)
