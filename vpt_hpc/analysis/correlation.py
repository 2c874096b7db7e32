"""Correlations in time of a steady state, by quantum regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from symmetry.local import LocalSum, adjoint, multiply

from ..errors import InputError
from ..models.formulas import Estimate
from ..models.liouvillian import Source
from ..models.model import Model, to_operator
from ..models.operators import identity_like
from ..problems.evolution import OF_THE_PEAK, REPEATS, Evolution, with_times
from ..problems.response.sources import usual_size
from ..problems.steady import estimates
from ..problems.steady.dataset import attributes, inherited_reasons, state_warnings
from ..problems.steady.solve import solve
from ..problems.steady.table import StateTable
from ..problems.steady.task import SOURCE_AIM, Task, check_result_names, checked_model, prepare
from ..representations.protocol import Basis
from ..runtime.driver import Context, Run, answer, running
from ..runtime.grid import Grid, Parameters
from ..runtime.options import make_options
from ..runtime.plan import make_plan
from ..runtime.result import Result
from ..runtime.states import redistributed
from ..runtime.table import Stage, Table
from ..runtime.workload import Workload
from ..variational.error_control import EPS
from ..variational.propagation import KRYLOV_VECTORS, Window
from ..variational.scaling import Componentwise


def correlation(
    model: Model,
    parameters: Parameters | None = None,
    *,
    operators: Mapping[str, Sequence[Any]],
    times: Sequence[float],
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """⟨A(0) B(t) C(0)⟩ = Tr B exp(tL)(CρA) for each (A, B, C), with `time` as one more axis.

    A or C may be None. A variable is real if B is Hermitian and A is C†, as for ⟨a† a†a(t) a⟩.

    >>> lower = np.array([[0, 1], [0, 0]])
    >>> qubit, G2 = Model([], [lower, lower.T]), (lower.T, lower.T @ lower, lower)
    >>> correlation(qubit, operators={"G2": G2}, times=[0, 100]).G2.values.round(6)
    array([0.  , 0.25])
    """

    def solved(context: Context) -> xr.Dataset:
        with context.world.agreeing():
            options, resources = make_options(solver), context.resources
            asked = _questions(checked_model(model), operators)
            fields = [field for source, *_ in asked.values() for field in _fields(source)]
            task = prepare(
                model, parameters, {}, options, resources, hold_states=True, fields=fields
            )
            task, pointwise = (
                replace(task, aim=SOURCE_AIM),
                replace(options, method="pointwise", order=None),
            )
            check_result_names(asked, grid := with_times(task.grid, times))
            work = Workload(
                task.grid.count,
                0,
                2 * KRYLOV_VECTORS,
                100 * grid.sizes["time"],
                repeats=REPEATS,
                spread_bytes=task.workload.spread_bytes,
            )
            sectors = [
                task.sector.reached_by([source], not is_real)
                for source, _, is_real in asked.values()
            ]
            plans = [
                make_plan(s, s.costs(task.liouvillian), work, pointwise, resources) for s in sectors
            ]
            tables = [_Table(grid.count, number) for number in range(len(asked))]
            for table in tables:
                context.journal.restore(table)
        is_open = np.any([table.pending.reshape(task.grid.count, -1) for table in tables], (0, 2))
        first = solve(task, steady := task.table(), context, needs_state=is_open)
        for question, sector, plan, table in zip(
            asked.values(), sectors, plans, tables, strict=True
        ):
            table.pending &= ~steady.flagged.repeat(grid.sizes["time"])
            with running(table, replace(plan, hands_over=task.plan.hands_over), context) as run:
                _Regression(task, steady, grid, *question[:2], run.open(sector), run).solve()
            first.counts += run.counts
        result = _result(task, steady, grid, dict(zip(asked, tables, strict=True)), asked)
        return result.dataset(attributes(task, first))

    return answer(comm, progress, solved)


def _questions(model: Model, operators: Any) -> dict[str, tuple[Source, LocalSum, bool]]:
    """For each name: the map ρ ↦ CρA, B, and whether the answer is real."""
    is_valid = isinstance(operators, Mapping) and operators
    if not is_valid or not all(
        isinstance(t, list | tuple) and len(t) == 3 and t[1] is not None for t in operators.values()
    ):
        raise InputError('operators must map names to (A, B, C), as in {"G1": (a.dag(), a, None)}.')
    found = {}
    for name, triple in operators.items():
        A, B, C = (
            None if o is None else to_operator(model, o, f"{name!r}, entry {n}")
            for n, o in enumerate(triple)
        )
        assert B is not None
        if A is not None and C is not None:
            source, is_real = (
                Source(C.operator, 1, 0, A.operator),
                not (A.operator.dag() - C.operator).total(),
            )
        elif A is not None:
            source, is_real = Source(A.operator, 0, 1), False
        else:
            source, is_real = Source(C.operator if C else identity_like(B.operator), 1, 0), False
        found[name] = source, B.operator.total(), is_real and B.is_real
    return found


def _fields(source: Source) -> list[LocalSum]:
    """With two sides, also their product, which has the sites that the map acts on."""
    own = source.operators
    space = source.operator.dims, source.operator.statistics[0]
    return own if len(own) == 1 else [*own, multiply(own[0], adjoint(own[1]), *space)]


class _Table(Table):
    """One correlation. Its `residual` is the error of the evolved vector, beside the first."""

    def __init__(self, count: int, number: int) -> None:
        super().__init__(count)
        self.name, self.values = f"correlation{number}", self.column("values", 0j)
        self.errors, self.sizes = self.column("errors", np.nan), self.column("sizes", 0.0)
        self.stage = self.column("stage", np.int8(Stage.OPEN))


class _Regression(Evolution):
    """The evolution of CρA from each steady state."""

    def __init__(
        self,
        task: Task,
        steady: StateTable,
        grid: Grid,
        source: Source,
        B: LocalSum,
        basis: Basis,
        run: Run,
    ) -> None:
        super().__init__(task.liouvillian, grid, task.options, basis, run)
        self._task, self._steady, self._source, self._B = task, steady, source, B
        self._steady_basis, size = run.open(task.sector), task.sector.size
        self._states = redistributed(
            steady.states, size, self.points, self.team.share(size), run.world
        )
        self._rows = self.team.share(basis.sector.size)

    @cached_property
    def _map(self) -> Any:
        return self.basis.source(self._source, self._steady_basis, self._rows)

    @cached_property
    def _exact_map(self) -> tuple[Task, Componentwise, Any]:
        task, basis = self._task.entrywise(), self._steady_basis.entrywise()
        family = basis.scalable(task.liouvillian, self.team)
        states = self.stack.enter_context(
            Componentwise(family, partial(self.run.solver, plan=task.plan))
        )
        return task, states, self.basis.entrywise().source(self._source, basis, self._rows)

    def start(self, point: int) -> tuple[np.ndarray, float]:
        error = self._steady.state_errors(self.liouvillian.damping, np.array([point]))[0]
        return self._map @ self.team.concatenate(self._states[point]), usual_size(
            self._source
        ) * error

    def entrywise_start(self, point: int) -> tuple[np.ndarray, np.ndarray] | None:
        task, states, source = self._exact_map
        if (state := states.solve(task.liouvillian.weights[point])) is None:
            return None
        start = self.team.concatenate(source @ state.vector)
        changes = self.team.concatenate(source @ state.deviations)
        return start, 3 * np.abs(changes).max(axis=1) + EPS * np.abs(start)

    def reader(
        self, basis: Basis, scale: np.ndarray | None
    ) -> Callable[[np.ndarray, Window], None]:
        rows, table, team = self._rows, self.table, self.team
        functional = basis.functional(self._B, rows) * (
            1 if scale is None else scale[rows.start : rows.stop]
        )
        norm = team.norms(np.abs(functional))

        def read(rows: np.ndarray, window: Window) -> None:
            table.values[rows] = window.coordinates @ team.sum(functional @ window.vectors)
            table.errors[rows], table.residual[rows] = norm * window.errors, window.errors

        return read

    def is_short(self, rows: np.ndarray) -> bool:
        values, errors = np.abs(self.table.values[rows]), self.table.errors[rows]
        self.table.sizes[rows] = sizes = np.maximum(
            values, OF_THE_PEAK * np.max(values - 10 * errors)
        )
        return bool(np.any(errors > self._task.options.rtol * sizes))


def _result(
    task: Task, steady: StateTable, grid: Grid, tables: dict[str, _Table], asked: Any
) -> Result:
    origins = np.arange(grid.count) // grid.sizes["time"]
    result = Result(grid, task.options, inherited_reasons(steady, origins, tables.values()))
    for name, table in tables.items():
        parts = table.values.real if asked[name][2] else table.values, table.errors, table.sizes
        found = Estimate(*(np.where(result.is_solved, part, np.nan) for part in parts))
        found = estimates.with_zeros(found, table.stage == Stage.AT_ROUNDING, task.options.rtol)
        result.add_estimate(name, found)
        result.judge(name, found, estimates.remedy(task, table.stage))
    result.add_verdict(
        np.max([t.residual for t in tables.values()], axis=0), steady.anchor[origins]
    )
    result.warnings += state_warnings(task, steady, ~steady.flagged)
    return result
