"""The points at which an expansion is evaluated, and the Dataset of its states there."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from symmetry.basis import to_operator

from ...errors import AccuracyWarning, InputError
from ...models.liouvillian import Liouvillian
from ...models.model import select_observables
from ...models.observables import Expectation, Purity
from ...variational.reduced import ReducedStates
from ...variational.subspace import Subspace
from ..dataset import cutoff_warnings
from ..grid import Grid, make_grid
from ..readout import Readout
from ..table import Table
from ..task import check_result_names, require_density_matrices
from .corrections import Family


class Points:
    """`weights` and `damping` are in the unit of the family's Liouvillian."""

    def __init__(
        self, family: Family, parameters: Any, observables: Any, keep_states: bool
    ) -> None:
        self._family, self._keeps_states = family, keep_states
        model, sector = family.model, family.task.sector
        self.grid = grid = _grid(family, parameters)
        self._readout = Readout(model, sector, select_observables(model, observables))
        check_result_names(self._readout.observables, grid)
        for name in self._readout.spectral:
            require_density_matrices(sector, 8, f"Observable {name!r}")
        if keep_states:
            require_density_matrices(sector, 8 + 2 * grid.count, "keep_states")
        here = Liouvillian(model, grid.values, grid.count)
        self.damping = here.damping * (here.unit / family.task.liouvillian.unit)
        self.steps = family.variables.steps(grid.values, grid.count)
        self.weights = family.origin + self.steps @ family.directions

    def dataset(self, space: Subspace, states: ReducedStates, converged: np.ndarray) -> xr.Dataset:
        orbits, readout, grid = self._family.orbits, self._readout, self.grid
        is_broken = np.isinf(states.residuals)
        coordinates = states.coordinates
        readouts = coordinates @ space.basis.overlaps(
            readout.functionals(orbits, range(orbits.size))
        )

        def matrix(row: np.ndarray) -> np.ndarray:
            return to_operator(orbits.embed(space.basis.combine(row)), orbits.sector.dims)

        variables: dict[str, np.ndarray] = {}
        for name, kind in readout.observables.items():
            if isinstance(kind, Purity):
                values = np.square(coordinates).sum(axis=1)
            elif isinstance(kind, Expectation):
                factor = kind.factor.at(grid.values, grid.count) if kind.factor else 1
                values = kind.offset + factor * readout.expectation(name, readouts)
            else:
                spectra = (np.linalg.eigvalsh(matrix(row)) for row in coordinates)
                values = np.array([kind.evaluate(spectrum)[0] for spectrum in spectra])
            variables[name] = np.where(is_broken, np.nan, values)
        variables["residual"] = states.residuals / np.where(self.damping > 0, self.damping, 1)
        variables["converged"] = converged
        data = xr.Dataset({name: grid.shaped(v) for name, v in variables.items()}, grid.coordinates)
        if self._keeps_states:
            matrices = np.array([matrix(row) for row in coordinates])
            matrices[is_broken] = np.nan
            data["state"] = grid.shaped(matrices, "row", "column")
        _warn(self._family, grid, readout, readouts * converged[:, None])
        return data


def _grid(family: Family, parameters: Any) -> Grid:
    centre, vary = family.variables.centre, family.variables.vary

    def completed(given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {**given, **{name: value for name, value in centre.items() if name not in given}}

    is_list = isinstance(parameters, Sequence) and not isinstance(parameters, str)
    grid = make_grid(list(map(completed, parameters)) if is_list else completed(parameters), centre)
    for name, column in grid.values.items():
        if name not in vary and np.any(column != centre[name]):
            raise InputError(
                f"This expansion holds {name} at {centre[name]:g}. Expand with it in vary."
            )
    return grid


def warn_of_cutoffs(family: Family, state: np.ndarray) -> None:
    """Warn if the state at the point of the expansion reaches a mode's top level."""
    readout, orbits = family.task.readout, family.orbits
    readouts = state[None] @ readout.functionals(orbits, range(orbits.size))
    _warn(family, _grid(family, {}), readout, readouts)


def _warn(family: Family, grid: Grid, readout: Readout, readouts: np.ndarray) -> None:
    table = Table(grid.count, readout.count, 0, 0)
    table.readouts = readouts
    for line in cutoff_warnings(replace(family.task, grid=grid, readout=readout), table):
        warnings.warn(line, AccuracyWarning, stacklevel=4)
