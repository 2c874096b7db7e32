"""One steady state, and what can be read off it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..errors import InputError, SolveError
from ..machine import require_matrices, require_memory
from ..models.formulas import Estimate
from ..models.lattice import whole_numbers
from ..models.model import Model, to_observable, to_qobj
from ..models.observables import parameters_of
from ..parallel import Team
from ..problems.steady import estimates
from ..problems.steady.dataset import over_damping, state_warnings
from ..problems.steady.initial_state import to_vector
from ..problems.steady.limit import entrywise_limit
from ..problems.steady.reader import Reader, bound_errors, read_sampled
from ..problems.steady.refinement import imprecise
from ..problems.steady.solve import solve
from ..problems.steady.table import StateTable
from ..problems.steady.task import Task, prepare
from ..representations.protocol import Basis
from ..runtime.driver import Context, handing_over, on_ranks, one_blas_thread
from ..runtime.options import Options, make_options
from ..runtime.result import Result, warn
from ..runtime.table import Stage
from ..variational.scaling import Componentwise, Sampled

_QUICK_TO_REFINE = 100_000


class State:
    """A density matrix, stored in its symmetry sector. Its methods are not collective.

    `residual` is ‖Lρ‖_F over the model's damping scale. The first value that is too small for it
    has the state solved again, by this process alone, with each entry right to its own digits.
    """

    def __init__(self, task: Task, table: StateTable) -> None:
        self._task, self._table, self._model = task, table, task.liouvillian.model
        self.residual = float(over_damping(task, table.residual)[0])
        self._error = table.state_errors(task.liouvillian.damping, np.zeros(1, int))

    @property
    def _basis(self) -> Basis:
        basis = self._task.sector.basis
        return basis.entrywise() if self._table.is_entrywise[0] else basis

    @cached_property
    def _refined(self) -> Sampled | None:
        task, basis = self._task.entrywise(), self._basis.entrywise()
        if not task.has_room(1):
            return None
        given = task.initial_state if self._table.stage[0] == Stage.DEGENERATE else None
        weights = task.liouvillian.weights[0]
        family = basis.scalable(task.liouvillian, Team(), given is not None, given is None)
        with one_blas_thread(), Componentwise(family, task.plan.solver) as solver:
            if given is None:
                return solver.solve(weights)
            return entrywise_limit(solver, weights, to_vector(basis, given))

    def _estimate(self, observable: Any) -> tuple[Estimate, list[str]]:
        kind, point = to_observable(self._model, observable, "The operator"), np.zeros(1, int)
        for name in set(parameters_of([kind])) - set(self._task.grid.values):
            raise InputError(f"The function takes {name!r}, which is no observable or parameter.")
        name = observable if isinstance(observable, str) else "The expectation value"
        task = self._task.measuring({name: kind})
        table, reader = task.table(), Reader(task, self._basis, Team())
        reader.read_one(table, 0, self._table.vectors[0], self._error)
        bound_errors(reader, table, self._error)
        estimates.settle_zeros(task, table, point)
        if len(imprecise(task, table, point)):
            table.stage[0] = Stage.GIVEN_UP if task.entrywise().has_room(1) else Stage.NO_ROOM
            if self._refined is not None:
                reader = Reader(task, self._basis.entrywise(), Team())
                table = read_sampled(reader, task.table(), self._refined)
        found = estimates.observables(task, table)[name]
        result = Result(task.grid, task.options, {})
        result.judge(name, found, estimates.remedy(task, table.stage))
        return found, result.warnings

    def expect(self, observable: Any) -> Any:
        """Tr(Oρ) for an operator, real if it is Hermitian, or any observable that `sweep` takes.

        It meets `rtol`, or causes an `AccuracyWarning`.
        """
        found, lines = self._estimate(observable)
        warn(lines)
        return found.values[0] if found.values.ndim > 1 else found.values.item()

    def error(self, observable: Any) -> Any:
        """An estimate of the absolute error of `expect(observable)`."""
        errors = self._estimate(observable)[0].errors
        return errors[0] if errors.ndim > 1 else errors.item()

    def density_matrix(self, sites: Sequence[int] | None = None) -> np.ndarray:
        """ρ, or the reduced density matrix of some sites or modes, in the order given."""
        task, matrix = self._task, self._matrix(self._basis, self._table.vectors[0], sites)
        error = self._error[0] * np.sqrt(min(self._model._side / len(matrix), task.sector.size))
        is_rough = error > task.options.rtol * matrix.diagonal().real.min()
        is_worth_it = task.sector.size <= _QUICK_TO_REFINE and task.options.tol <= Options.tol
        if is_rough and is_worth_it and not task.plan.is_banded and self._refined is not None:
            return self._matrix(self._basis.entrywise(), self._refined.vector, sites)
        return matrix

    def _matrix(self, basis: Basis, vector: np.ndarray, sites: Sequence[int] | None) -> np.ndarray:
        dims = self._model.dims
        if sites is None:
            require_matrices(self._model._factors, "The density matrix")
            return basis.to_matrix(vector)
        kept = whole_numbers(sites, "sites", 0)
        if max(kept) >= len(dims) or len(set(kept)) < len(kept):
            raise InputError(
                f"sites must be different numbers from 0 to {len(dims) - 1}, not {sites}."
            )
        size = prod(dims[site] for site in kept)
        if self._model._lattice is not None:
            require_memory(128 * size**2, "That reduced density matrix", "Keep fewer sites.")
            return basis.to_matrix(vector, kept)
        order = np.array([*kept, *(mode for mode in range(len(dims)) if mode not in kept)])
        whole = self._matrix(basis, vector, None).reshape(dims * 2)
        tensor = whole.transpose(*order, *order + len(dims))
        return np.einsum("aibi->ab", tensor.reshape((size, prod(dims) // size) * 2))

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

    def solved(context: Context) -> tuple[Task, StateTable]:
        with context.world.agreeing():
            options = make_options(solver, without=("method", "order"))
            kept = {"keep_vectors": True, "initial_state": initial_state, "may_be_banded": True}
            task = prepare(model, parameters, {}, options, context.resources, **kept)
            if task.grid.sizes:
                raise InputError(
                    "steady_state takes one number for each parameter. Use sweep for more."
                )
        solve(task, table := task.table(), context)
        return task, table

    with on_ranks(comm) as context:
        task, table = handing_over(context, solved)
    if table.reasons:
        raise SolveError(f"No steady state to trust: {table.reasons[0].text}.")
    warn(state_warnings(task, table, True))
    return State(task, table)
