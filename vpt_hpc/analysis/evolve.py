"""Time evolution under a constant Liouvillian."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..models.model import Model, select_observables
from ..problems.evolution import OF_THE_PEAK, REPEATS, Evolution, with_times
from ..problems.steady import estimates
from ..problems.steady.dataset import attributes, to_result
from ..problems.steady.initial_state import to_vector
from ..problems.steady.reader import Reader, measured_errors
from ..problems.steady.task import Task, check_result_names, checked_model, prepare
from ..representations.protocol import Basis
from ..runtime.driver import Context, Run, answer, running
from ..runtime.grid import Parameters
from ..runtime.options import make_options, refuse_series
from ..variational.propagation import KRYLOV_VECTORS, Window


def evolve(
    model: Model,
    parameters: Parameters | None = None,
    *,
    initial_state: Any,
    times: Sequence[float],
    observables: Sequence[str] | Mapping[str, Any] | None = None,
    keep_states: bool = False,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """ρ(t) = exp(tL) ρ(0) at every point, with `time` as one more axis of the grid.

    `initial_state` is a ket, a density matrix, or a list with the state or the level of each site.
    Observables are those of `sweep`, and `residual` is the estimated error of the state.

    >>> qubit = Model([], [("gamma", [[0, 1], [0, 0]])], observables={"p": [[0, 0], [0, 1]]})
    >>> evolve(qubit, {"gamma": 2}, initial_state=[0, 1], times=[0, 0.5]).p.values.round(6)
    array([1.      , 0.367879])
    """

    def solved(context: Context) -> xr.Dataset:
        with context.world.agreeing():
            refuse_series(options := make_options(solver, without=("order",)), "evolve")
            selected = select_observables(checked_model(model), observables)
            if initial_state is None:
                raise InputError(
                    "evolve needs an initial_state: a ket, a density matrix or a list."
                )
            kept = {"keep_vectors": keep_states, "initial_state": initial_state}
            points = prepare(
                model,
                parameters,
                selected,
                replace(options, method="pointwise"),
                context.resources,
                vectors=2 * KRYLOV_VECTORS,
                repeats=REPEATS,
                **kept,
            )
            check_result_names(selected, grid := with_times(points.grid, times))
            if keep_states:
                context.resources.require_matrices(model._factors, grid.count)
            origins = np.arange(grid.count) // grid.sizes["time"]
            task = replace(points.at(origins), grid=grid, options=options)
        with running(table := task.table(), task.plan, context) as run:
            _States(points, task, run).solve()
        with context.world.agreeing():
            method = "pointwise" if table.anchor.all() else "multipoint"
            return to_result(task, table).dataset(attributes(task, run) | {"method": method})

    return answer(comm, progress, solved)


class _States(Evolution):
    """The evolution of one initial state. `task` has a point for each row of the table."""

    def __init__(self, points: Task, task: Task, run: Run) -> None:
        super().__init__(points.liouvillian, task.grid, task.options, run.open(task.sector), run)
        self._task = task

    @cached_property
    def _start(self) -> np.ndarray:
        return to_vector(self.basis, self._task.initial_state)

    def start(self, point: int) -> tuple[np.ndarray, float]:
        rows = self.team.share(len(self._start))
        return self._start[rows.start : rows.stop], 0.0

    def entrywise_start(self, point: int) -> tuple[np.ndarray, np.ndarray]:
        vector = to_vector(self.basis.entrywise(), self._task.initial_state)
        return vector, np.zeros(len(vector))

    def reader(
        self, basis: Basis, scale: np.ndarray | None
    ) -> Callable[[np.ndarray, Window], None]:
        task, table, reader = self._task, self.table, Reader(self._task, basis, self.team, scale)
        norms, own = self.team.norms(reader.functionals), self.team.share(basis.sector.size)
        scales = task.liouvillian.residual_scale

        def read(rows: np.ndarray, window: Window) -> None:
            reader.read(table, rows, window.vectors, window.coordinates, None, window.errors)
            if scale is not None:
                states = window.vectors * scale[own.start : own.stop, None] @ window.coordinates.T
                table.norm[rows] = self.team.norms(states)
            table.residual[rows] = window.errors * scales[rows]
            table.errors[rows] = measured_errors(
                task, table, rows, np.outer(window.errors, norms), window.errors
            )

        return read

    def is_short(self, rows: np.ndarray) -> bool:
        task, table = self._task, self.table
        for index, leaf in enumerate(estimates.measure(task, table, rows).values()):
            peak = np.max(np.abs(leaf.values) - 10 * leaf.errors)
            table.sizes[rows, index] = np.maximum(table.sizes[rows, index], OF_THE_PEAK * peak)
        return bool(np.any(estimates.ratios(task, table, rows, estimates.usual_shares(task)) > 1))
