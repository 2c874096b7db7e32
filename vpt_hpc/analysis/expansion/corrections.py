"""The corrections around one point: solved together, then held whole by each rank."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg

from ...errors import InputError, SolveError, unknown_name
from ...linalg.operator import Operator
from ...models.model import Model, needed_parameters, require_constant
from ...problems.steady.problem import SteadyProblem
from ...problems.steady.task import grid_for, prepare
from ...runtime.driver import Context, running
from ...runtime.options import Options
from ...runtime.plan import Resources, make_plan
from ...runtime.workload import check_order
from ...variational import series
from ...variational.subspace import Subspace
from .variables import Variables, linear_fit

_ROUNDING = 1e-10


class Neighbourhood:
    """L(ε) in its sector, as weights `origin + ε @ directions` of the task's terms."""

    def __init__(
        self, model: Model, point: Any, vary: Any, options: Options, resources: Resources
    ) -> None:
        grid = grid_for(model, point, {})
        require_constant(model)
        if grid.sizes:
            raise InputError("expand takes one number for each parameter. Evaluate it on a grid.")
        centre = {name: float(column[0]) for name, column in grid.values.items()}
        self.model, self.variables = model, Variables(model, centre, _names(vary, model))
        pointwise = replace(options, method="pointwise", order=None)
        task = prepare(model, self.variables.samples, {}, pointwise, resources)
        names, order, costs = self.variables.names, options.order or 0, task.costs
        check_order(order, len(names), f"the series has the variables {list(names)}")
        copies = 4 + 2 * len(task.liouvillian.mixing)  # terms and span, each with a subspace
        vectors = copies * series.series_size(order, len(names))
        held = vectors * costs.vector_bytes(1) + 12 * costs.nonzeros
        remedy = "Every rank holds the whole expansion. Lower the order, or use sweep. "
        work = replace(task.workload, rank_bytes=held, remedy=remedy)
        self.task = replace(task, plan=make_plan(task.sector, costs, work, pointwise, resources))
        weights = task.liouvillian.weights
        self.origin = weights[0]
        self.directions = linear_fit(self.variables.sample_steps(), weights - self.origin)
        if not self.directions.any():
            raise InputError(
                f"The model does not change with {', '.join(self.variables.vary)} around this "
                "point. Vary another parameter, or expand around another point."
            )

    def identity(self) -> dict[str, Any]:
        """What two families must share for the vectors of one to serve the other."""
        variables = self.variables
        fixed = {n: value for n, value in variables.centre.items() if n not in variables.vary}
        own = {"Model object": self.model, "variables": (variables.vary, variables.names)}
        return own | {"fixed parameters": fixed, "symmetry": self.task.sector.key}

    @cached_property
    def operator(self) -> Operator:
        return self.task.sector.basis.private_operator(self.task.liouvillian)

    def subspace(self, blocks: list[np.ndarray]) -> Subspace:
        trace = self.task.sector.basis.traces().T
        space = Subspace(self.operator, trace, sum(block.shape[1] for block in blocks))
        for block in blocks:
            space.extend(block)
        return space


@dataclass(frozen=True)
class Corrections:
    """The series at one point. Column n of `terms` is ρ⁽ᵅ⁾ Π units^α, for α = `powers[n]`.

    The units keep it in range. `span` is an orthonormal basis of the terms that has not
    lost what they lose to rounding. `sensitivity` is the error of the state that a residual of
    one damping scale can hide.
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


def find_corrections(family: Neighbourhood, order: series.Order, context: Context) -> Corrections:
    """Collective. One group of ranks solves, and all return its result."""
    task, table, found = family.task, family.task.table(), None
    with running(table, task.plan, context) as run:
        basis = run.open(task.sector)
        with run.working():
            if run.group.index == 0:
                with basis.operator(task.liouvillian, run.team) as operator:
                    problem = SteadyProblem(task, basis, run.solver(operator), table)
                    found = _solve(family, order, problem)
    corrections = context.world.broadcast(found)
    assert corrections is not None
    with context.world.agreeing():
        _check_recurrence(family, corrections)
    return corrections


def _solve(family: Neighbourhood, order: series.Order, problem: SteadyProblem) -> Corrections:
    task = family.task
    table = problem.table
    solver = problem.solver
    operator = problem.operator
    team = problem.team
    state = problem.anchor(0).vectors
    if table.reasons:
        raise SolveError(f"No steady state to expand around: {table.reasons[0].text}.")

    sizes = team.broadcast(_row_norms(operator, family.directions))
    units = 1 / np.where(sizes > 0, sizes, 1)
    directions, accuracy = units[:, None] * family.directions, task.options.tol / 100
    expand = partial(series.perturbation_series, solver, state[:, 0], directions, order)
    plain, stable = (expand(accuracy=accuracy, plain=is_plain) for is_plain in (True, False))
    powers = np.array([p for level in series.monomials(order, len(units)) for p in level])
    # A series that ends early is either zero from there on, or fails the check of its recurrence.
    terms = np.zeros((operator.size, len(powers)), order="F")
    terms[:, : len(plain.powers)] = team.concatenate(plain.basis.combine(plain.terms))
    sensitivity = float(table.sensitivities[0, 0] * task.liouvillian.damping[0])
    return Corrections(powers, units, terms, team.concatenate(stable.basis.vectors), sensitivity)


def _row_norms(operator: Operator, weights: np.ndarray) -> np.ndarray:
    return np.array([operator.row_norm(row) for row in weights])


def _check_recurrence(family: Neighbourhood, corrections: Corrections) -> None:
    """Require L₀ρ⁽ᵅ⁾ + Σ_k L_k ρ⁽ᵅ⁻ᵉᵏ⁾ = 0, to `tol` of the size of its parts."""
    operator, tol = family.operator, max(family.task.options.tol, _ROUNDING)
    weights = np.vstack([family.origin, corrections.units[:, None] * family.directions])
    steps = np.eye(len(weights), dtype=int)[:, 1:]
    sizes = 1 + _row_norms(operator, weights)
    terms = dict(zip(map(tuple, corrections.powers), corrections.terms.T, strict=True))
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
