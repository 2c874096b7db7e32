"""One steady state, and what can be read off it."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from symmetry.basis import regrouped
from symmetry.sector import Orbits, Sector

from ..errors import AccuracyWarning, InputError, SolveError
from ..linalg import team_of
from ..machine import require_memory
from ..models.formulas import Estimate
from ..models.lattice import whole_numbers
from ..models.model import Model, to_observable, to_qobj
from ..models.observables import parameters_of
from ..parallel import Team
from ..variational.scaling import Componentwise, Sampled
from . import estimates
from .dataset import cutoff_warnings, relative_residuals
from .options import Options, make_options
from .plan import Resources
from .reader import Reader, read_bounded, read_sampled
from .readout import partial_trace
from .refinement import has_room, imprecise, in_units, scalable_family
from .solve import Journal, solve
from .steady import make_solver
from .table import Stage
from .task import Task, one_blas_thread, prepare, require_density_matrices

_QUICK_TO_REFINE = 100_000


class State:
    """A density matrix, stored in its symmetry sector. Its methods are not collective.

    `residual` is ‖Lρ‖_F over the model's damping scale. The first value that is too small for it
    has the state solved again, by this process alone, with each entry right to its own digits.
    """

    def __init__(
        self,
        model: Model,
        values: Mapping[str, np.ndarray],
        sector: Sector,
        vector: np.ndarray,
        residual: float,
        solved: Any = None,
    ) -> None:
        self._model, self._values, self._sector, self._vector = model, values, sector, vector
        self.residual, self._solved = residual, solved

    @cached_property
    def _orbits(self) -> Orbits:
        return Orbits(self._sector)

    @cached_property
    def _refined(self) -> Sampled | None:
        task, table = self._solved
        is_limit = table.stage[0] == Stage.GIVEN_UP
        if is_limit or not has_room(task := in_units(task), 1):
            return None
        family = scalable_family(task, self._orbits.in_units(), Team())
        with one_blas_thread(), Componentwise(family, lambda o: make_solver(task, o)) as solver:
            return solver.solve(task.liouvillian.weights[0])

    @property
    def _error(self) -> np.ndarray:
        """That of the state as it was solved, in the Frobenius norm."""
        task, table = self._solved
        return table.state_errors(task.liouvillian.damping, np.zeros(1, int))

    def _estimate(self, observable: Any) -> tuple[Estimate, list[str]]:
        kind, point = to_observable(self._model, observable, "The operator"), np.zeros(1, int)
        for name in set(parameters_of([kind])) - set(self._values):
            raise InputError(f"The function takes {name!r}, which is no observable or parameter.")
        task: Task = self._solved[0].measuring({"value": kind})
        table = task.table()
        reader, norm = (
            Reader(task, self._orbits, Team()),
            np.full((1, 1), np.linalg.norm(self._vector)),
        )
        read_bounded(reader, table, self._vector[:, None] / norm, self._error, norm)
        estimates.settle_zeros(task, table, point)
        if len(imprecise(task, table, point)):
            if self._refined is None:
                table.stage[0] = Stage.GIVEN_UP
            else:
                reader = Reader(task, self._orbits.in_units(), Team())
                table = read_sampled(reader, task.table(), self._refined)
        found = estimates.final_estimate(kind, estimates.final_leaves(task, table), task.grid)
        name = observable if isinstance(observable, str) else "The expectation value"
        remedy = estimates.remedy(table.stage != Stage.GIVEN_UP)
        lines = estimates.accuracy_warnings(
            name, found, task.grid, task.options.rtol, ~table.flagged, remedy
        )
        return found, lines

    def expect(self, observable: Any) -> Any:
        """Tr(Oρ) for an operator, real if it is Hermitian, or any observable that `sweep` takes.

        It meets `rtol`, or causes an `AccuracyWarning`.
        """
        found, lines = self._estimate(observable)
        for line in lines:
            warnings.warn(line, AccuracyWarning, stacklevel=2)
        return found.values[0] if found.values.ndim > 1 else found.values.item()

    def error(self, observable: Any) -> Any:
        """An estimate of the absolute error of `expect(observable)`."""
        errors = self._estimate(observable)[0].errors
        return errors[0] if errors.ndim > 1 else errors.item()

    def density_matrix(self, sites: Sequence[int] | None = None) -> np.ndarray:
        """ρ, or the reduced density matrix of some sites or modes, in the order given."""
        if sites is None:
            require_density_matrices(self._sector, 8, "The density matrix")
        matrix = self._matrix(self._orbits, self._vector, sites)
        task = self._solved[0]
        error = self._error[0] * np.sqrt(prod(self._model.dims) / len(matrix))
        is_rough = error > task.options.rtol * matrix.diagonal().real.min()
        is_worth_it = self._sector.size <= _QUICK_TO_REFINE and task.options.tol <= Options.tol
        if is_rough and is_worth_it and not task.plan.is_batched and self._refined is not None:
            return self._matrix(self._orbits.in_units(), self._refined.vector, sites)
        return matrix

    def _matrix(
        self, orbits: Orbits, vector: np.ndarray, sites: Sequence[int] | None
    ) -> np.ndarray:
        dims = self._model.dims
        if sites is None:
            require_density_matrices(self._sector, 8, "The density matrix")
            return orbits.to_operator(vector)
        kept = whole_numbers(sites, "sites", 0)
        if max(kept) >= len(dims) or len(set(kept)) < len(kept):
            raise InputError(
                f"sites must be different numbers from 0 to {len(dims) - 1}, not {sites}."
            )
        size = prod(dims[site] for site in kept)
        if self._model._lattice is not None:
            require_memory(128 * size**2, "That reduced density matrix", "Keep fewer sites.")
            return partial_trace(orbits, vector, kept)
        index = regrouped(dims, [*kept, *(mode for mode in range(len(dims)) if mode not in kept)])
        reordered = self._matrix(orbits, vector, None)[np.ix_(index, index)]
        return np.einsum("aibi->ab", reordered.reshape(size, -1, size, len(index) // size))

    def to_qutip(self, sites: Sequence[int] | None = None) -> Any:
        """`density_matrix(sites)` as a `qutip.Qobj` with its tensor structure."""
        kept = None if sites is None else np.atleast_1d(sites).tolist()
        return to_qobj(self._model, self.density_matrix(sites), kept)


def steady_state(
    model: Model,
    parameters: Mapping[str, float] | None = None,
    *,
    initial_state: Any = None,
    comm: Any = None,
    **solver: Any,
) -> State:
    """Solve Lρ = 0 with Tr ρ = 1 at one point. Raises `SolveError` if it cannot be trusted.

    If there are several steady states, an `initial_state` selects its long-time limit.

    >>> from vpt_hpc import models
    >>> state = steady_state(models.kerr(30), {"Delta": 0, "K": 10, "F": 10, "kappa": 1})
    >>> round(state.expect("n"), 6)
    1.181315
    """
    world = team_of(comm)
    resources = Resources.of(world)
    with world.agreeing():
        options = make_options(solver, without=("method", "order"))
        task = prepare(
            model,
            {} if parameters is None else parameters,
            {},
            options,
            resources,
            keep_vectors=True,
            initial_state=initial_state,
            has_batches=True,
        )
        if task.grid.sizes:
            raise InputError(
                "steady_state takes one number for each parameter. Use sweep for more."
            )
    table = solve(task, world, Journal(), show_progress=False).table
    if table.reasons:
        raise SolveError(f"No steady state to trust: {table.reasons[0]}.")
    for line in cutoff_warnings(task, table):
        warnings.warn(line, AccuracyWarning, stacklevel=2)
    residual = float(relative_residuals(task, table)[0])
    sector = replace(task.sector, units=bool(table.in_units[0]))
    return State(model, task.grid.values, sector, table.vectors[0], residual, (task, table))
