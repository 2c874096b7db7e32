"""Linear response to a field, and spectra of fluctuations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.formulas import Estimate
from ..models.liouvillian import Source
from ..models.model import Model, as_operator, select_observables, to_operator
from ..models.observables import Expectation
from ..problems.response.solve import solve_response
from ..problems.response.table import ResponseTable
from ..problems.response.task import Question, prepare_response
from ..problems.steady import estimates
from ..problems.steady.dataset import attributes, inherited_reasons, state_warnings
from ..problems.steady.solve import solve
from ..problems.steady.task import SOURCE_AIM, check_result_names, checked_model, prepare
from ..runtime.driver import Context, handing_over, on_ranks
from ..runtime.grid import Parameters, make_grid
from ..runtime.options import make_options
from ..runtime.result import Result, refuse_clashes, warn

Questions = list[tuple[list[str], Question]]
"""Each question has one source, and a name in the result for each observable."""

_MANY_FREQUENCIES = 8


def response(
    model: Model,
    parameters: Parameters | None = None,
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
        drive = to_operator(model, field, "The field")
        selected = _operators(model, observables)
        traced = [kind.operator.total() for kind in selected.values()]
        is_real = [omega is None and drive.is_real and kind.is_real for kind in selected.values()]
        return [(list(selected), Question([Source(drive.operator, 1j, -1j)], traced, is_real))]

    return _answer(model, parameters, ask, omega, progress, comm, solver)


def spectrum(
    model: Model,
    parameters: Parameters | None = None,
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
            adjoint = (2 * kind.operator.dag()).total()
            source = Source(kind.operator, -1, 0)
            questions.append(([name], Question([source], [adjoint], [True], is_spectrum=True)))
        return questions

    return _answer(model, parameters, ask, omega, progress, comm, solver)


def _operators(model: Model, wanted: Any) -> dict[str, Expectation]:
    if wanted is None or not (selected := select_observables(model, wanted)):
        raise InputError('Name at least one operator, as in {"a": operator}.')
    return {name: as_operator(kind, f"Observable {name!r}") for name, kind in selected.items()}


def _answer(
    model: Model,
    parameters: Parameters | None,
    ask: Callable[[], Questions],
    omega: Any,
    show_progress: bool,
    comm: Any,
    solver: Mapping[str, Any],
) -> xr.Dataset:
    def solved(context: Context) -> tuple[Any, ...]:
        with context.world.agreeing():
            options, resources, at = make_options(solver), context.resources, None
            checked_model(model)
            names, questions = zip(*ask(), strict=True)
            fields = [s.operator.total() for question in questions for s in question.sources]
            task = prepare(
                model, parameters, {}, options, resources, hold_states=True, fields=fields
            )
            if omega is not None:
                refuse_clashes(task.grid.values, ["omega"])
                at = make_grid({"omega": omega}, ["omega"]).coordinates["omega"][1]
                task = replace(task, aim=SOURCE_AIM if at.size >= _MANY_FREQUENCIES else 1)
            tasks = [prepare_response(task, replace(q, omega=at), resources) for q in questions]
            check_result_names({n: None for own in names for n in own}, tasks[0].grid)
        run, tables = solve(task, steady := task.table(), context), list(map(ResponseTable, tasks))
        for table in tables:
            run.counts += solve_response(table, steady, context).counts
        return names, steady, tables, run

    with on_ranks(comm, show_progress) as context:
        names, steady, tables, run = handing_over(context, solved)
    tasks = [table.task for table in tables]
    task, grid = tasks[0].steady, tasks[0].grid
    origins = tasks[0].origins(np.arange(grid.count))
    result = Result(grid, task.options, inherited_reasons(steady, origins, tables))
    for own, table in zip(names, tables, strict=True):
        for index, name in enumerate(own):
            parts = vars(table.estimate(0, index)).values()
            found = Estimate(*(np.where(result.is_solved, part, np.nan) for part in parts))
            result.add_estimate(name, found)
            result.judge(name, found, estimates.remedy(task, table.stage))
    anchors = np.any([table.anchor for table in tables], axis=0)
    result.add_verdict(np.max([table.residual for table in tables], axis=0), anchors)
    result.warnings += state_warnings(task, steady, ~steady.flagged)
    warn(result.warnings, 2)
    unknowns = max(own.sector.dimension for own in tasks)
    counts = {"response_unknowns": unknowns, "response_anchors": int(anchors.sum())}
    return result.dataset(attributes(task, run) | counts)
