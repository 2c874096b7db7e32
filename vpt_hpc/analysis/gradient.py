"""Derivatives of steady states over many points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.model import Model
from ..problems.derivatives.problem import TangentTable
from ..problems.derivatives.solve import gradients, prepare_derivatives, solve_derivatives
from ..problems.steady.dataset import attributes, over_damping, to_result
from ..problems.steady.task import Task
from ..runtime.driver import Context, Run, handing_over, on_ranks
from ..runtime.grid import Parameters
from ..runtime.options import make_options
from ..runtime.result import index_axes, refuse_clashes, warn


def gradient(
    model: Model,
    parameters: Parameters,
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

    def solved(context: Context) -> tuple[Task, TangentTable, Run]:
        with context.world.agreeing():
            resources = context.resources
            asked = model, parameters, _names(wrt), observables, make_options(solver), resources
            task = prepare_derivatives(*asked, estimate, keep_states)
            grid, names = task.grid, task.readout.observables
            added = "wrt", "gradient_residual", *(f"{name}_gradient" for name in ("state", *names))
            refuse_clashes(added, [*grid.values, *names])
            if keep_states:
                resources.require_matrices(model._factors, grid.count * (1 + len(asked[2])))
        return task, *solve_derivatives(task, context, estimate)

    with on_ranks(comm, progress) as context:
        task, table, run = handing_over(context, solved)
        wrt, grid, options = _names(wrt), task.grid, task.options
        with context.world.agreeing():
            result, axis = to_result(task, table), {"wrt": wrt}
            for name, (values, _) in gradients(task, table, wrt).items():
                result.add(f"{name}_gradient", values, index_axes(name, values[..., 0]) | axis)
    residuals = over_damping(task, table.tangent_residuals / table.tangent_scales)
    result.add("gradient_residual", residuals, axis)
    worst = residuals[~table.flagged].max(axis=1)
    if inexact := np.count_nonzero(worst > options.tol * (1 + 1e-9)):
        result.warnings.append(
            f"The fixed-coefficient gradient misses tol at {inexact:,} of {grid.count:,} points, "
            f'with a residual of up to {worst.max():.1e}. Use estimate="implicit".'
        )
    if keep_states:
        derivatives = [list(map(task.sector.basis.to_matrix, own)) for own in table.tangent_vectors]
        result.add_matrices("state_gradient", derivatives, table.flagged, model._factors, "wrt")
    warn(result.warnings)
    return result.dataset(attributes(task, run) | {"estimate": estimate})


def _names(wrt: Any) -> list[str]:
    names = list(wrt) if isinstance(wrt, list | tuple | np.ndarray) else [wrt]
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise InputError(f"wrt must name one or more different parameters, not {wrt!r}.")
    return list(map(str, names))
