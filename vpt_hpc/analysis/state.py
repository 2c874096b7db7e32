"""One steady state, and what can be read off it."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from symmetry.basis import regrouped, to_operator
from symmetry.sector import Orbits, Sector

from ..errors import AccuracyWarning, Error, InputError, SolveError
from ..linalg import team_of
from ..machine import require_memory
from ..models.lattice import whole_numbers
from ..models.model import Model, to_observable
from ..models.observables import Expectation, Purity
from .dataset import cutoff_warnings, relative_residuals
from .options import make_options
from .plan import Resources
from .readout import functional, partial_trace
from .solve import Journal, solve
from .task import prepare, require_density_matrices


class State:
    """A density matrix, stored in its symmetry sector. Its methods are not collective.

    `residual` is ‖Lρ‖_F over the model's damping scale.
    """

    def __init__(
        self,
        model: Model,
        values: Mapping[str, np.ndarray],
        sector: Sector,
        vector: np.ndarray,
        residual: float,
    ) -> None:
        self._model, self._values, self._sector, self._vector = model, values, sector, vector
        self.residual = residual

    @cached_property
    def _orbits(self) -> Orbits:
        return Orbits(self._sector)

    def expect(self, observable: Any) -> float | complex:
        """Tr(Oρ) for an operator, real if it is Hermitian, or the observable of that name."""
        kind = to_observable(self._model, observable, "The operator")
        if isinstance(kind, Purity):
            return float(self._vector @ self._vector)
        if not isinstance(kind, Expectation):
            return kind.evaluate(np.linalg.eigvalsh(self.density_matrix()))[0]
        value = (
            functional(self._orbits, kind.operator.total(), range(self._sector.size)) @ self._vector
        )
        value = kind.offset + value * (kind.factor.at(self._values, 1)[0] if kind.factor else 1)
        return float(value.real) if kind.is_real else complex(value)

    def density_matrix(self, sites: Sequence[int] | None = None) -> np.ndarray:
        """ρ, or the reduced density matrix of some sites or modes, in the order given."""
        dims = self._model.dims
        if sites is None:
            require_density_matrices(self._sector, 8, "The density matrix")
            return to_operator(self._orbits.embed(self._vector), self._sector.dims)
        kept = whole_numbers(sites, "sites", 0)
        if max(kept) >= len(dims) or len(set(kept)) < len(kept):
            raise InputError(
                f"sites must be different numbers from 0 to {len(dims) - 1}, not {sites}."
            )
        size = prod(dims[site] for site in kept)
        if self._model._lattice is not None:
            require_memory(128 * size**2, "That reduced density matrix", "Keep fewer sites.")
            return partial_trace(self._orbits, self._vector, kept)
        index = regrouped(dims, [*kept, *(mode for mode in range(len(dims)) if mode not in kept)])
        reordered = self.density_matrix()[np.ix_(index, index)]
        return np.einsum("aibi->ab", reordered.reshape(size, -1, size, len(index) // size))

    def to_qutip(self, sites: Sequence[int] | None = None) -> Any:
        """`density_matrix(sites)` as a `qutip.Qobj` with its tensor structure."""
        try:
            import qutip
        except ImportError as error:
            raise Error("to_qutip needs QuTiP. Install it, or use density_matrix().") from error
        matrix, dims = self.density_matrix(sites), self._model.dims
        kept = dims if sites is None else [dims[site] for site in np.atleast_1d(sites)]
        return qutip.Qobj(matrix, dims=[list(kept)] * 2)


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
    return State(model, task.grid.values, task.sector, table.vectors[0], residual)
