"""The points at which an expansion is evaluated, and the Dataset of its states there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...machine import require_matrices
from ...models.liouvillian import Liouvillian
from ...models.model import needed_parameters, select_observables
from ...models.observables import Observable, parameters_of
from ...parallel import Team
from ...problems.steady import estimates
from ...problems.steady.dataset import cutoff_warnings, state_warnings
from ...problems.steady.reader import Reader, bound_errors
from ...problems.steady.task import check_result_names
from ...runtime.grid import Grid, make_grid
from ...runtime.result import Result, warn
from ...variational.error_control import EPS
from ...variational.reduced import ReducedStates
from ...variational.subspace import Subspace
from .corrections import Neighbourhood

_REMEDY = "Use sweep, which solves small values again"


class Points:
    """Where a series is evaluated. `weights` and `damping` are in its Liouvillian's unit."""

    def __init__(
        self, family: Neighbourhood, parameters: Any, observables: Any, keep_states: bool
    ) -> None:
        self._family, self._keeps_states = family, keep_states
        selected = select_observables(family.model, observables)
        self.grid = grid = _grid(family, parameters, selected)
        check_result_names(selected, grid)
        if keep_states:
            require_matrices(family.model._factors, "keep_states", 2 * grid.count)
        here = Liouvillian(family.model, grid.values, grid.count)
        self._task = replace(family.task.measuring(selected, grid), liouvillian=here)
        self.damping = here.damping * (here.unit / family.task.liouvillian.unit)
        self.steps = family.variables.steps(grid.values, grid.count)
        self.weights = family.origin + self.steps @ family.directions

    def dataset(
        self, space: Subspace, states: ReducedStates, converged: np.ndarray, sensitivity: float
    ) -> xr.Dataset:
        """`sensitivity` is that at the points of the expansion, in units of the damping."""
        task, is_broken = self._task, np.isinf(states.residuals)
        basis, damping = task.sector.basis, np.where(self.damping > 0, self.damping, 1)
        gains, every = (
            np.fmax(states.sensitivities[:, 0], sensitivity / damping),
            np.arange(len(damping)),
        )
        errors = gains * (states.residuals + EPS)
        table, reader, errors = task.table(), Reader(task, basis, Team()), np.minimum(errors, 1)
        reader.read(table, every, space.basis.vectors, states.coordinates, None, errors)
        bound_errors(reader, table, errors)
        table.errors[is_broken], table.pending[:] = np.nan, ~converged
        estimates.settle_zeros(task, table, np.flatnonzero(converged))
        result = Result(self.grid, task.options, {})
        for name, found in estimates.observables(task, table).items():
            result.add_estimate(name, found)
            result.judge(name, found, _REMEDY, converged)
        result.add("residual", states.residuals / damping)
        result.add("converged", converged)
        if self._keeps_states:
            matrices = [basis.to_matrix(space.basis.combine(row)) for row in states.coordinates]
            result.add_matrices("state", matrices, is_broken, self._family.model._factors)
        result.warnings += state_warnings(task, table, converged)
        warn(result.warnings, 2)
        return result.dataset({})


def _grid(family: Neighbourhood, parameters: Any, observables: Mapping[str, Observable]) -> Grid:
    centre, vary = family.variables.centre, family.variables.vary

    def completed(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {**given, **{name: value for name, value in centre.items() if name not in given}}

    is_list = isinstance(parameters, Sequence) and not isinstance(parameters, str)
    names = list(dict.fromkeys([*centre, *parameters_of(observables.values())]))
    grid = make_grid(list(map(completed, parameters)) if is_list else completed(parameters), names)
    for name, column in grid.values.items():
        is_fixed = name in needed_parameters(family.model) and name not in vary
        if is_fixed and np.any(column != centre[name]):
            raise InputError(
                f"This expansion holds {name} at {centre[name]:g}. Expand with it in vary."
            )
    return grid


def warn_of_cutoffs(family: Neighbourhood, state: np.ndarray) -> None:
    """Warn if the state at the point of the expansion reaches a mode's top level."""
    task = replace(family.task, grid=_grid(family, {}, {}))
    functionals = task.readout.functionals(task.sector.basis, range(task.sector.size))
    warn(cutoff_warnings(task, state[None] @ functionals, True), 2)
