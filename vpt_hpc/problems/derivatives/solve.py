"""Planning and solving a sweep with derivatives, and the derivatives of its observables."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, unknown_name
from ...linalg.solvers import Solver
from ...models.formulas import derivative_of
from ...models.formulas import estimate as estimate_of
from ...models.model import Model, select_observables
from ...models.observables import Derived, Entropy, Purity, StateFunction, leaves_of
from ...models.partials import partial_of
from ...representations.protocol import Basis
from ...runtime.driver import Context, Run
from ...runtime.options import Options
from ...runtime.plan import Resources
from ..steady.estimates import final_leaves
from ..steady.solve import solve
from ..steady.task import Task, checked_model, prepare
from .implicit import ImplicitProblem
from .problem import FixedProblem, TangentProblem, TangentTable
from .refinement import TangentRefinement

_ESTIMATES = {"implicit": ImplicitProblem, "fixed": FixedProblem}
_METHODS = {"implicit": ("auto", "multipoint", "vpt", "pointwise"), "fixed": ("auto", "vpt")}


def prepare_derivatives(
    model: Model,
    parameters: Any,
    wrt: Sequence[str],
    observables: Any,
    options: Options,
    resources: Resources,
    estimate: str = "implicit",
    keep_vectors: bool = False,
) -> Task:
    """Check every input and make the plan. Not collective."""
    if not isinstance(estimate, str) or estimate not in _ESTIMATES:
        raise unknown_name("estimate", estimate, _ESTIMATES)
    if options.method not in _METHODS[estimate]:
        raise InputError(
            f'method = "{options.method}" has no {estimate} gradient. '
            f"Use one of: {', '.join(_METHODS[estimate])}."
        )
    selected = select_observables(checked_model(model), observables, derived=True)
    for name, kind in selected.items():
        if any(isinstance(leaf, Derived | StateFunction) for leaf in leaves_of([kind])):
            raise InputError(f"Observable {name!r} has no gradient. Leave it out.")
        if any(isinstance(leaf, Entropy) for leaf in leaves_of([kind])):
            raise InputError(
                f"Observable {name!r} has no gradient, as it is not smooth where a population "
                "vanishes. Leave it out; keep_states gives the derivative of the state."
            )
    options = replace(options, method="vpt") if estimate == "fixed" else options
    asked = model, parameters, selected, options, resources
    return prepare(*asked, wrt=wrt, keep_vectors=keep_vectors)


def solve_derivatives(
    task: Task, context: Context, estimate: str = "implicit"
) -> tuple[TangentTable, Run]:
    """Leave no point pending, on every rank."""
    table = TangentTable(task)

    def pose(basis: Basis, solver: Solver, stack: ExitStack) -> TangentProblem:
        assert task.partials is not None
        partials = basis.operator(task.partials, solver.operator.team, is_bordered=False)
        return _ESTIMATES[estimate](task, basis, solver, table, stack.enter_context(partials))

    return table, solve(task, table, context, pose, partial(TangentRefinement, estimate))


def gradients(
    task: Task, table: TangentTable, wrt: Sequence[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each observable's derivatives and how large their errors may be, parameters last."""
    leaves, found, parameters = final_leaves(task, table), {}, task.grid.values
    own = {kind: _of_leaf(task, table, kind, wrt) for kind in leaves}
    for name, kind in task.readout.observables.items():
        columns, errors = [], []
        for n, parameter in enumerate(wrt):
            known = {leaf: values[:, n] for leaf, (values, _) in own.items()}
            columns.append(derivative_of(kind, leaves, known, parameters, parameter))
            # Errors pass through a function as small ones of the values would.
            small = {leaf: replace(leaves[leaf], errors=own[leaf][1][:, n]) for leaf in leaves}
            errors.append(estimate_of(kind, small, parameters).errors)
        (values := np.stack(columns, axis=-1))[table.flagged] = np.nan
        found[name] = values, np.stack(errors, axis=-1)
    return found


def _of_leaf(
    task: Task, table: TangentTable, kind: Any, wrt: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    readout, grid = task.readout, task.grid
    with np.errstate(invalid="ignore"):  # flagged points may have infinite sensitivities
        inherited = table.effective_residual()[:, None] * table.tangent_scales
        residuals = table.tangent_residuals + inherited
        if isinstance(kind, Purity):
            return 2 * table.tangent_overlaps, 2 * table.sensitivities[:, :1] * residuals
        errors = np.fmin(table.sensitivities[:, None] * residuals[..., None], table.tangent_errors)
        errors = np.abs(readout.expectation(kind, errors))
    values = readout.expectation(kind, table.tangent_readouts)
    if kind.factor:
        own = np.column_stack([partial_of(kind.factor, n, grid.values, grid.count) for n in wrt])
        factor = task.factors[kind][:, None]
        values = factor * values + own * readout.expectation(kind, table.readouts)[:, None]
        errors = np.abs(factor) * errors
    return values, errors
