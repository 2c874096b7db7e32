"""The corrections around one point: solved together, then held whole by each rank."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from symmetry.sector import Orbits

from ...errors import InputError, SolveError, TooLargeError, unknown_name
from ...linalg import scipy_engine
from ...linalg.operator import Operator
from ...machine import format_size
from ...models.model import Model, needed_parameters
from ...parallel import Team
from ...variational import series
from ...variational.subspace import Subspace
from ..grid import make_grid
from ..groups import grouped
from ..options import Options
from ..plan import Resources
from ..readout import trace_functional
from ..steady import SteadyProblem, make_solver
from ..task import Task, one_blas_thread, prepare, shared_orbits, steady_operator
from .variables import Variables, fitted_slopes

_MAX_TERMS = 2000
_ROUNDING = 1e-10


class Family:
    """L(ε) in its sector, as weights `origin + ε @ directions` of the task's terms."""

    def __init__(
        self, model: Model, point: Any, vary: Any, options: Options, resources: Resources
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"The model must be a vpt.Model, not {type(model).__name__}.")
        grid = make_grid(point, needed_parameters(model), model.parameters)
        if grid.sizes:
            raise InputError("expand takes one number for each parameter. Evaluate it on a grid.")
        centre = {name: float(column[0]) for name, column in grid.values.items()}
        self.model, self.variables = model, Variables(model, centre, _names(vary, model))
        pointwise = replace(options, method="pointwise", order=None)
        self.task: Task = prepare(model, self.variables.probes, {}, pointwise, resources)
        weights = self.task.liouvillian.weights
        self.origin = weights[0]
        self.directions = fitted_slopes(self.variables.probe_steps(), weights - self.origin)
        if not self.directions.any():
            raise InputError(
                f"The model does not change with {', '.join(self.variables.vary)} around this "
                "point. Vary another parameter, or expand around another point."
            )

    def identity(self) -> dict[str, Any]:
        """What two families must share for the vectors of one to serve the other."""
        variables, sector = self.variables, self.task.sector
        return {
            "Model object": self.model,
            "variables": (variables.vary, variables.names),
            "fixed parameters": {
                name: value
                for name, value in variables.centre.items()
                if name not in variables.vary
            },
            "symmetry": (sorted(sector.group.tolist()), [odd.tolist() for odd in sector.odd or ()]),
        }

    @cached_property
    def orbits(self) -> Orbits:
        return Orbits(self.task.sector)

    @cached_property
    def operator(self) -> Operator:
        """The terms in this process alone, which leaves nothing to close."""
        terms = map(self.orbits.block, self.task.liouvillian.terms)
        return scipy_engine.ENGINE.operator(Team(), self.orbits.size, terms, None)

    def subspace(self, blocks: list[np.ndarray]) -> Subspace:
        trace = trace_functional(self.orbits).toarray().T
        space = Subspace(self.operator, trace, sum(block.shape[1] for block in blocks))
        for block in blocks:
            space.extend(block)
        return space


@dataclass(frozen=True)
class Corrections:
    """Column n of `terms` is ρ⁽ᵅ⁾ Π units^α, for α = `powers[n]`, which keeps it in range.

    `span` is an orthonormal basis of the terms that has not lost what they lose to rounding.
    `sensitivity` is the error of the state that a residual of one damping scale can hide.
    """

    powers: np.ndarray
    units: np.ndarray
    terms: np.ndarray
    span: np.ndarray
    sensitivity: float

    def scales(self) -> np.ndarray:
        return np.prod(self.units**self.powers, axis=1)


def _names(vary: Any, model: Model) -> list[str]:
    names = [vary] if isinstance(vary, str) else vary
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"vary must be a parameter's name or a list of names, not {vary!r}.")
    for name in names:
        if name not in needed_parameters(model):
            raise unknown_name("parameter", name, needed_parameters(model))
    if len(set(names)) < len(names):
        raise InputError(f"vary names a parameter twice: {names}. Give each once.")
    return list(names)


def check_order(family: Family, order: series.Order) -> None:
    names, task = family.variables.names, family.task
    if not isinstance(order, int) and len(order) != len(names):
        raise InputError(
            f"order has {len(order)} entries, but the series has the variables {list(names)}. "
            "Give one for each, or a single number."
        )
    if (size := series.series_size(order, len(names))) > _MAX_TERMS:
        raise TooLargeError(f"That order has {size:,} terms, past {_MAX_TERMS:,}. Lower it.")
    copies = 4 + 2 * len(task.liouvillian.terms)  # terms and span, each with a subspace
    needed = task.plan.memory + copies * size * task.costs.vector_bytes(1)
    needed += 12 * task.costs.nonzeros
    if needed > task.plan.memory_limit:
        raise TooLargeError(
            f"Every rank holds the whole expansion, which needs {format_size(needed)}, and the "
            f"limit is {format_size(task.plan.memory_limit)} a rank. Lower the order, or use sweep."
        )


def find_corrections(family: Family, order: series.Order, world: Team) -> Corrections:
    """Collective. One group of ranks solves, and all return its result."""
    task, found = family.task, None
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        group = stack.enter_context(grouped(world, task.plan.groups))
        orbits = stack.enter_context(shared_orbits(task.sector, world))
        with group.working():
            if group.index == 0:
                with steady_operator(task.liouvillian, orbits, group.team) as operator:
                    found = _solve(family, order, orbits, operator)
    corrections = world.broadcast(found)
    assert corrections is not None
    with world.agreeing():
        _check_recurrence(family, corrections)
    return corrections


def _solve(family: Family, order: series.Order, orbits: Orbits, operator: Operator) -> Corrections:
    task, team = family.task, operator.team
    solver = make_solver(task, operator)
    table = task.table()
    state = SteadyProblem(task, orbits, solver, table).anchor(0, None, expand=False)
    if table.reasons:
        raise SolveError(f"No steady state to expand around: {table.reasons[0]}.")

    sizes = team.broadcast(_row_norms(operator, family.directions))
    units = 1 / np.where(sizes > 0, sizes, 1)
    directions, accuracy = units[:, None] * family.directions, task.options.tol / 100
    plain, stable = (
        series.expand(solver, state[:, 0], directions, order, accuracy=accuracy, plain=is_plain)
        for is_plain in (True, False)
    )
    powers = np.array([p for level in series.monomials(order, len(units)) for p in level])
    # A series that ends early is either zero from there on, or fails the check of its recurrence.
    terms = np.zeros((operator.size, len(powers)), order="F")
    terms[:, : len(plain.powers)] = team.concatenate(plain.basis.combine(plain.terms))
    sensitivity = float(table.sensitivities[0, 0] * task.liouvillian.damping[0])
    return Corrections(powers, units, terms, team.concatenate(stable.basis.vectors), sensitivity)


def _row_norms(operator: Operator, weights: np.ndarray) -> np.ndarray:
    return np.array([operator.row_norm(row) for row in weights])


def _check_recurrence(family: Family, corrections: Corrections) -> None:
    """Require L₀ρ⁽ᵅ⁾ + Σ_k L_k ρ⁽ᵅ⁻ᵉᵏ⁾ = 0, to `tol` of the size of its parts."""
    operator, tol = family.operator, max(family.task.options.tol, _ROUNDING)
    weights = np.vstack([family.origin, corrections.units[:, None] * family.directions])
    steps = np.eye(len(weights), dtype=int)[:, 1:]
    sizes = 1 + _row_norms(operator, weights)
    terms: Mapping[Any, np.ndarray] = dict(
        zip(map(tuple, corrections.powers), corrections.terms.T, strict=True)
    )
    for powers in corrections.powers[1:]:
        residual, scale = np.zeros(operator.size), 0.0
        for row, size, step in zip(weights, sizes, steps, strict=True):
            if (term := terms.get(tuple(powers - step))) is not None:
                residual += operator.apply(row, term)
                scale += size * scipy.linalg.norm(term, check_finite=False)
        if not scipy.linalg.norm(residual, check_finite=False) <= tol * scale:
            raise SolveError(
                f"The corrections of total order {powers.sum()} cannot be found to tol. "
                'Lower the order, raise tol, or use linear = "lu".'
            )
