"""Linear response to a field, and spectra of fluctuations."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import AccuracyWarning, InputError
from ...linalg import team_of
from ...models.formulas import Estimate
from ...models.model import Model, select_observables, to_observable
from ...models.observables import Expectation, Observable
from .. import estimates
from ..dataset import cutoff_warnings, to_dataset, unsolved_warnings
from ..grid import check_point_count, make_grid
from ..options import make_options
from ..plan import Resources
from ..solve import Journal, solve
from ..table import Stage
from ..task import check_result_names, prepare
from .derived_plan import Question, Source, plan_response, refuse_clashes
from .resolvent import find_responses, with_frequencies

Parameters = Mapping[str, Any] | Sequence[Mapping[str, float]] | None
Questions = list[tuple[list[str], Question]]
"""Each question has one source, and a name in the result for each of its probes."""

_MANY_FREQUENCIES = 8
_STATE_AIM = 1e-3
"""A state that serves many frequencies is solved further, as its error is in all of them."""


def response(
    model: Model,
    parameters: Parameters = None,
    *,
    field: Any,
    observables: Sequence[str] | Mapping[str, Any],
    omega: float | Sequence[float] | None = None,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """χ(ω) in δ⟨A⟩ = χ(ω) h exp(−iωt), for H + h exp(−iωt) V and each observable A.

    V is the `field`, and need not have the model's symmetry. A list of `omega` is one more axis
    of the grid. Without it, the result is the static ∂⟨A⟩/∂h, real for Hermitian A and V.

    >>> from vpt_hpc import models
    >>> cavity, a = models.kerr(5), np.diag(np.sqrt(np.arange(1, 5)), 1)
    >>> at = {"Delta": -3, "K": 0, "F": 0, "kappa": 1}
    >>> data = response(cavity, at, field=a + a.T, observables=["a"], omega=[3, 3.5])
    >>> data.a.values.imag.round(6)
    array([-2., -1.])
    """

    def ask() -> Questions:
        drive = _plain(to_observable(model, field, "The field"), "The field")
        selected = _operators(model, observables)
        probes = [kind.operator.total() for kind in selected.values()]
        is_real = [omega is None and drive.is_real and kind.is_real for kind in selected.values()]
        return [(list(selected), Question([Source(drive.operator, 1j, -1j)], probes, is_real))]

    return _answer(model, parameters, ask, omega, progress, comm, solver)


def spectrum(
    model: Model,
    parameters: Parameters = None,
    *,
    operators: Sequence[str] | Mapping[str, Any],
    omega: float | Sequence[float],
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """S(ω) = ∫ exp(iωt) ⟨δA†(t) δA(0)⟩ dt over all t, with δA = A − ⟨A⟩, for each operator A.

    A list of `omega` is one more axis of the grid. With A from `Lattice.fourier` this is the
    dynamic structure factor S(k, ω).

    >>> up = [[0, 1], [0, 0]]
    >>> qubit = Model([("w", [[1, 0], [0, 0]])], [np.transpose(up)])
    >>> spectrum(qubit, {"w": 3}, operators={"up": up}, omega=[3, 3.5]).up.values.round(6)
    array([4., 2.])
    """

    def ask() -> Questions:
        if omega is None:
            raise InputError("omega must be a number or a flat list of numbers.")
        questions = []
        for name, kind in _operators(model, operators).items():
            # Negative times give the conjugate of positive ones, so S is twice a real part.
            probe = {sites: 2 * matrix.conj().T for sites, matrix in kind.operator.total().items()}
            source = Source(kind.operator, -1, 0)
            questions.append(([name], Question([source], [probe], [True], is_spectrum=True)))
        return questions

    return _answer(model, parameters, ask, omega, progress, comm, solver)


def _plain(kind: Observable, label: str) -> Expectation:
    if not isinstance(kind, Expectation) or kind.factor or kind.offset:
        raise InputError(f"{label} is not the expectation value of an operator. Give an operator.")
    return kind


def _operators(model: Model, wanted: Any) -> dict[str, Expectation]:
    if wanted is None or not (selected := select_observables(model, wanted)):
        raise InputError('Name at least one operator, as in {"a": operator}.')
    return {name: _plain(kind, f"Observable {name!r}") for name, kind in selected.items()}


def _answer(
    model: Model,
    parameters: Parameters,
    ask: Callable[[], Questions],
    omega: Any,
    show_progress: bool,
    comm: Any,
    solver: Mapping[str, Any],
) -> xr.Dataset:
    world = team_of(comm)
    resources = Resources.of(world)
    with world.agreeing():
        options = make_options(solver)
        given = {} if parameters is None else parameters
        task = prepare(model, given, {}, options, resources, keep_vectors=True)
        task = replace(task, returns_states=False)
        if omega is not None:
            refuse_clashes(task.grid.values, ["omega"])
            omega = make_grid({"omega": omega}, ["omega"]).coordinates["omega"][1]
            check_point_count(task.grid.count * omega.size)
            if omega.size >= _MANY_FREQUENCIES:
                task = replace(task, aim=_STATE_AIM)
        grid, questions = with_frequencies(task.grid, omega), ask()
        check_result_names({name: None for names, _ in questions for name in names}, grid)
        setting = omega, task.liouvillian, task.grid, task.sector, options, resources
        plans = [plan_response(question, *setting) for _, question in questions]
    outcome = solve(task, world, Journal(), show_progress=show_progress)
    table, repeats = outcome.table, grid.count // task.grid.count
    reasons = {p * repeats + n: why for p, why in table.reasons.items() for n in range(repeats)}
    answers: dict[str, tuple[Estimate, str]] = {}
    residuals, anchors = np.zeros(grid.count), np.zeros(grid.count, bool)
    for (names, _), plan in zip(questions, plans, strict=True):
        found = find_responses(task, plan, table, world, Journal(), show_progress)
        remedy = estimates.remedy(found.stage != Stage.GIVEN_UP)
        answers |= {name: (found.estimate(0, n), remedy) for n, name in enumerate(names)}
        residuals, anchors = np.maximum(residuals, found.residuals), anchors | found.anchors
        reasons |= found.reasons
        outcome.counts.update(found.counts)
    texts = np.array([reasons.get(point, "") for point in range(grid.count)], object)
    variables, lines, is_solved = {}, unsolved_warnings(grid, reasons), texts == ""
    for name, (answer, remedy) in answers.items():
        variables[name] = np.where(is_solved, answer.values, np.nan)
        variables[f"{name}_error"] = np.where(is_solved, answer.errors, np.nan)
        lines += estimates.accuracy_warnings(
            name, answer, grid, options.rtol, is_solved, remedy, is_solved
        )
    variables |= {"residual": residuals, "converged": is_solved, "anchor": anchors, "reason": texts}
    lines += cutoff_warnings(task, table)
    attributes = to_dataset(task, outcome, world.size).attrs | {
        "warnings": "\n".join(lines),
        "response_unknowns": max(plan.sector.size for plan in plans),
        "response_anchors": int(anchors.sum()),
    }
    for line in lines:
        warnings.warn(line, AccuracyWarning, stacklevel=3)
    shaped = {name: grid.shaped(array) for name, array in variables.items()}
    return xr.Dataset(shaped, grid.coordinates, attributes)
