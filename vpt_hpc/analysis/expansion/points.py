"""The points at which an expansion is evaluated, and the Dataset of its states there."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import AccuracyWarning, InputError
from ...models.liouvillian import Liouvillian
from ...models.model import needed_parameters, select_observables
from ...models.observables import Observable, parameters_of
from ...parallel import Team
from ...variational.error_control import EPS
from ...variational.reduced import ReducedStates
from ...variational.subspace import Subspace
from .. import estimates
from ..dataset import cutoff_warnings, matrices, own_axes
from ..grid import Grid, make_grid
from ..reader import Reader, read_bounded
from ..task import Task, check_result_names, require_density_matrices
from .corrections import Family

_REMEDY = "Use sweep, which solves small values again"


class Points:
    """`weights` and `damping` are in the unit of the family's Liouvillian."""

    def __init__(
        self, family: Family, parameters: Any, observables: Any, keep_states: bool
    ) -> None:
        self._family, self._keeps_states = family, keep_states
        selected = select_observables(family.model, observables)
        self.grid = grid = _grid(family, parameters, selected)
        check_result_names(selected, grid)
        if keep_states:
            require_density_matrices(family.task.sector, 8 + 2 * grid.count, "keep_states")
        here = Liouvillian(family.model, grid.values, grid.count)
        self._task = replace(family.task.measuring(selected, grid), liouvillian=here)
        self.damping = here.damping * (here.unit / family.task.liouvillian.unit)
        self.steps = family.variables.steps(grid.values, grid.count)
        self.weights = family.origin + self.steps @ family.directions

    def dataset(
        self, space: Subspace, states: ReducedStates, converged: np.ndarray, sensitivity: float
    ) -> xr.Dataset:
        """`sensitivity` is that at the points of the expansion, in units of the damping."""
        orbits, task, grid = self._family.orbits, self._task, self.grid
        is_broken, damping = np.isinf(states.residuals), np.where(self.damping > 0, self.damping, 1)
        errors = np.fmax(states.sensitivities[:, 0], sensitivity / damping) * (
            states.residuals + EPS
        )
        table, reader = task.table(), Reader(task, orbits, Team())
        read_bounded(reader, table, space.basis.vectors, np.minimum(errors, 1), states.coordinates)
        table.errors[is_broken], table.pending[:] = np.nan, ~converged
        estimates.settle_zeros(task, table, np.flatnonzero(converged))
        leaves, lines = estimates.final_leaves(task, table), []
        variables: dict[str, Any] = {}
        coordinates: dict[str, Any] = dict(grid.coordinates)
        for name, kind in task.readout.observables.items():
            found = estimates.final_estimate(kind, leaves, grid)
            coordinates |= (axes := own_axes(name, found.values))
            variables[name] = grid.shaped(found.values, *axes)
            variables[f"{name}_error"] = grid.shaped(found.errors, *axes)
            lines += estimates.accuracy_warnings(
                name, found, grid, task.options.rtol, converged, _REMEDY, converged
            )
        variables["residual"] = grid.shaped(states.residuals / damping)
        variables["converged"] = grid.shaped(converged)
        if self._keeps_states:
            found_states = [
                orbits.to_operator(space.basis.combine(row)) for row in states.coordinates
            ]
            variables["state"] = matrices(
                grid, np.array(found_states), is_broken, self._family.model.dims
            )
        _warn(task, table.readouts * converged[:, None], lines)
        return xr.Dataset(variables, coordinates)


def _grid(family: Family, parameters: Any, observables: Mapping[str, Observable]) -> Grid:
    centre, vary = family.variables.centre, family.variables.vary

    def completed(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {**given, **{name: value for name, value in centre.items() if name not in given}}

    is_list = isinstance(parameters, Sequence) and not isinstance(parameters, str)
    names = list(dict.fromkeys([*centre, *parameters_of(observables.values())]))
    grid = make_grid(list(map(completed, parameters)) if is_list else completed(parameters), names)
    for name, column in grid.values.items():
        if (
            name in needed_parameters(family.model)
            and name not in vary
            and np.any(column != centre[name])
        ):
            raise InputError(
                f"This expansion holds {name} at {centre[name]:g}. Expand with it in vary."
            )
    return grid


def warn_of_cutoffs(family: Family, state: np.ndarray) -> None:
    """Warn if the state at the point of the expansion reaches a mode's top level."""
    task, orbits = replace(family.task, grid=_grid(family, {}, {})), family.orbits
    _warn(task, state[None] @ task.readout.functionals(orbits, range(orbits.size)), [])


def _warn(task: Task, readouts: np.ndarray, lines: list[str]) -> None:
    table = task.table()
    table.readouts = readouts
    for line in lines + cutoff_warnings(task, table):
        warnings.warn(line, AccuracyWarning, stacklevel=4)
