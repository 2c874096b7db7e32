"""Derivatives of steady states over many points."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from symmetry.sector import Orbits

from ...errors import AccuracyWarning, InputError
from ...linalg import team_of
from ...models.model import Model
from ..dataset import matrices, own_axes, to_dataset
from ..options import make_options
from ..plan import Resources
from ..solve import Journal
from ..task import Task, require_density_matrices
from .tangent import TangentTable
from .tangent_task import TangentTask, prepare_tangents, solve_tangents


def gradient(
    model: Model,
    parameters: Mapping[str, Any] | Sequence[Mapping[str, float]],
    *,
    wrt: str | Sequence[str],
    observables: Sequence[str] | Mapping[str, Any] | None = None,
    estimate: str = "implicit",
    keep_states: bool = False,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """Solve L ∂ρ = −(∂L)ρ with Tr ∂ρ = 0 at every point, for each parameter in `wrt`.

    Returns what `sweep` does, and along a dimension `wrt` a `<name>_gradient` for each observable
    and `gradient_residual`. That is ‖L ∂ρ + (∂L)ρ‖ over ‖∂ρ‖ and the damping scale, and `tol`
    bounds it. With `estimate="fixed"` the state's VPT coefficients are held constant instead,
    which is inexact away from the anchors: the residual is then reported but not bounded.

    >>> qubit = Model([], [("down", [[0, 0], [1, 0]]), ("up", [[0, 1], [0, 0]])])
    >>> excited = {"p": [[1, 0], [0, 0]]}
    >>> data = gradient(qubit, {"down": 1, "up": [0, 1]}, wrt="up", observables=excited)
    >>> data.p_gradient.sel(wrt="up").values.round(6)
    array([1.  , 0.25])
    """
    world = team_of(comm)
    resources = Resources.of(world)
    with world.agreeing():
        tangent = prepare_tangents(
            model,
            parameters,
            _names(wrt),
            observables,
            make_options(solver),
            resources,
            estimate=estimate,
            keep_vectors=keep_states,
        )
        task = tangent.task
        _check_gradient_names(task)
        if keep_states:
            count = 8 + 2 * task.grid.count * (1 + len(tangent.slopes.wrt))
            require_density_matrices(task.sector, count * resources.ranks_a_node, "keep_states")
    outcome, table = solve_tangents(tangent, world, Journal(), show_progress=progress)
    data = to_dataset(task, outcome, world.size)
    _add_gradients(data, tangent, table)
    for line in data.attrs["warnings"].splitlines():
        warnings.warn(line, AccuracyWarning, stacklevel=2)
    return data


def _names(wrt: Any) -> list[str]:
    names = list(wrt) if isinstance(wrt, list | tuple | np.ndarray) else [wrt]
    if (
        not names
        or not all(isinstance(name, str) for name in names)
        or len(set(names)) < len(names)
    ):
        raise InputError(f"wrt must name one or more different parameters, not {wrt!r}.")
    return list(map(str, names))


def _check_gradient_names(task: Task) -> None:
    observables = task.readout.observables
    added = {"wrt", "gradient_residual", *(f"{name}_gradient" for name in ("state", *observables))}
    for name in added.intersection([*task.grid.values, *observables]):
        raise InputError(f"{name!r} clashes with another name in the result. Rename it.")


def _add_gradients(data: xr.Dataset, tangent: TangentTask, table: TangentTable) -> None:
    task, grid = tangent.task, tangent.task.grid
    data.coords["wrt"] = list(tangent.slopes.wrt)
    data.attrs["estimate"] = tangent.estimate
    for name, (values, _) in tangent.derivatives(table).items():
        data[f"{name}_gradient"] = grid.shaped(values, *own_axes(name, values[..., 0]), "wrt")
    damping = np.where(task.liouvillian.damping > 0, task.liouvillian.damping, 1)
    residuals = table.slope_residuals / (table.slope_scales * damping[:, None])
    data["gradient_residual"] = grid.shaped(residuals, "wrt")
    worst = residuals[~table.flagged].max(axis=1)
    if inexact := np.count_nonzero(worst > task.options.tol * (1 + 1e-9)):
        line = (
            f"The fixed-coefficient gradient misses tol at {inexact:,} of {grid.count:,} points, "
            f'with a residual of up to {worst.max():.1e}. Use estimate="implicit".'
        )
        data.attrs["warnings"] = "\n".join([*data.attrs["warnings"].splitlines(), line])
    if task.keeps_vectors:
        orbits = Orbits(task.sector)
        slopes = np.array([list(map(orbits.to_operator, point)) for point in table.slope_vectors])
        data["state_gradient"] = matrices(
            grid, slopes, table.flagged, task.liouvillian.model.dims, "wrt"
        )
