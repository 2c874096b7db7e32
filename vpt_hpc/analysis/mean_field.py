"""Cluster mean field: the infinite lattice from one cluster of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..errors import SolveError
from ..models.cluster import Cluster
from ..models.coefficients import Values
from ..models.extended import Extended
from ..models.liouvillian import LindbladTerm, Liouvillian
from ..models.model import Model, select_observables
from ..problems.fixed_point import BASIS, FixedPoint, SelfConsistency
from ..problems.steady.dataset import attributes, to_result
from ..problems.steady.reader import Reader, measured_errors
from ..problems.steady.refinement import imprecise
from ..problems.steady.table import StateTable
from ..problems.steady.task import Task, checked_model, grid_for, prepare
from ..representations import is_auto, steady_forms
from ..runtime.driver import Context, Run, answer, running
from ..runtime.grid import Grid, Parameters
from ..runtime.options import Options, make_options, refuse_series
from ..runtime.result import refuse_clashes
from ..runtime.table import Reason, Stage

_FEW_STATES = 32
"""A cluster of no more is solved without symmetry, so that any order that fits in it is found."""
_FEW_UNKNOWNS, _POINTS_A_SURVEY, _MARGIN = 300, 10, 0.1


def mean_field(
    model: Model,
    parameters: Parameters | None = None,
    *,
    observables: Sequence[str] | Mapping[str, Any] | None = None,
    keep_states: bool = False,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """The stable steady state of the infinite lattice that repeats the model's periodic one.

    A bond that leaves the cluster sees the mean of the site across it. The result is as for
    `sweep`, with `stability`, the rate at which the slowest small change dies out. A point that
    does not settle, or only on an unstable state, is flagged.

    >>> from vpt_hpc import models
    >>> data = mean_field(models.xyz((1, 1)), {"Jx": 0.9, "Jy": [1, 1.2], "Jz": 1, "gamma": 1})
    >>> data.mz.values.round(6)
    array([-1.      , -0.441942])
    """

    def solved(context: Context) -> xr.Dataset:
        with context.world.agreeing():
            options = make_options(solver, without=("order",))
            refuse_series(options, "mean_field")
            cluster, selected = (
                Cluster(checked_model(model)),
                select_observables(model, observables),
            )
            grid = grid_for(model, parameters, selected)
            refuse_clashes(["stability"], [*grid.values, *selected])
            couplings = cluster.couplings(grid.values, grid.count)
            patterns, symmetry = _field_patterns(cluster, couplings, grid, options)
            asked = (
                cluster.inner,
                parameters,
                selected,
                replace(options, method="pointwise", symmetry=symmetry),
            )
            more: Any = {
                "family": partial(_with_fields, cluster, patterns),
                "keep_vectors": keep_states,
            }
            task = prepare(*asked, context.resources, vectors=BASIS * (4 + len(patterns)), **more)
            if keep_states:
                context.resources.require_matrices(model._factors, grid.count)
        is_small = options.method == "auto" and task.sector.size <= _FEW_UNKNOWNS
        task = replace(
            task,
            plan=replace(
                task.plan,
                method="pointwise" if is_small or options.method == "pointwise" else "multipoint",
            ),
        )
        table = task.table()
        table.name, rates = "mean_field", table.column("stability", np.nan)
        with running(table, task.plan, context) as run:
            _solve(task, table, rates, cluster, patterns, couplings, run)
        with context.world.agreeing():
            (result := to_result(task, table)).add("stability", rates)
            return result.dataset(attributes(task, run))

    return answer(comm, progress, solved)


def _with_fields(
    cluster: Cluster, patterns: np.ndarray, model: Model, values: Values, count: int
) -> Extended:
    pieces = (tuple(cluster.operator(pattern).items()) for pattern in patterns)
    units = np.full(count, Liouvillian(model, values, count).unit)  # so that fields are in that
    return Extended(
        model, values, count, [[LindbladTerm("A mean field", False, own, units)] for own in pieces]
    )


def _field_patterns(
    cluster: Cluster, couplings: np.ndarray, grid: Grid, options: Options
) -> tuple[np.ndarray, Any]:
    """The fields that can occur, as rows of 0 and 1 for the operators, and the symmetry to use.

    That is what a uniform state leaves, if the bonds between clusters have it too.
    """
    generic = np.tensordot(np.random.default_rng(0).uniform(1, 2, grid.count), couplings, 1)
    has_field, symmetry = (
        np.abs(generic).max(axis=1) > 1e-12 * np.abs(generic).max(),
        options.symmetry,
    )
    alone = np.eye(len(generic))[has_field]
    if is_auto(symmetry) and cluster.inner._side <= _FEW_STATES:
        return alone, "none"
    uniform = generic @ cluster.tilted_means(0)
    family = _with_fields(
        cluster, uniform[None] * has_field, cluster.inner, grid.values, grid.count
    )
    sector = steady_forms([family], symmetry, uses_charges=False).sparse
    firsts = np.array([sector.representative((int(site),))[0] for site in cluster.sites])
    classes = np.unique(firsts * len(firsts) + cluster.kinds, return_inverse=True)[1]
    fields = generic @ np.random.default_rng(1).standard_normal(len(firsts))[classes]
    spreads = [np.ptp(fields[classes == n]) for n in range(classes.max() + 1)]
    if max(spreads) > 1e-10 * np.abs(fields).max():
        return alone, "none"
    return 1.0 * (np.unique(classes[has_field])[:, None] == classes), symmetry


def _solve(
    task: Task,
    table: StateTable,
    rates: np.ndarray,
    cluster: Cluster,
    patterns: np.ndarray,
    couplings: np.ndarray,
    run: Run,
) -> None:
    """Each point starts from the fields of a product state that has no symmetry."""
    liouvillian, basis = task.liouvillian, run.open(task.sector)
    points = run.divide(table.pending, task.grid.scaled_parameters)
    means = patterns / np.maximum(patterns.sum(axis=1, keepdims=True), 1)
    tilted = cluster.tilted_means(0.02)
    with run.working(), basis.operator(liouvillian, run.team) as operator:
        reader, each = Reader(task, basis, run.team), np.eye(len(cluster.sites))
        columns = [basis.functional(cluster.operator(row), operator.rows).real for row in each]
        functionals = np.column_stack([reader.functionals[:, 0], *columns])
        setting = len(patterns), _MARGIN * task.options.tol, task.plan.method != "pointwise"
        search = SelfConsistency(run.solver(operator), functionals, *setting)
        norms = run.team.norms(reader.functionals)

        def store(row: np.ndarray, found: FixedPoint, stage: Stage) -> None:
            errors = np.array([found.error])
            reader.read_one(table, row[0], found.state, errors)
            table.errors[row] = measured_errors(task, table, row, errors * norms[None], errors)
            table.residual[row], table.anchor[row] = found.residual, found.is_anchor
            table.stage[row], rates[row] = stage, found.rate * liouvillian.unit

        def solve(point: int, must_survey: bool) -> None:
            own, damping = means @ couplings[point] / liouvillian.unit, liouvillian.damping[point]
            given, row = (
                (liouvillian.weights[point], np.pad(own, [(0, 0), (1, 0)])),
                np.array([point]),
            )
            try:
                if not damping:
                    raise SolveError("nothing is damped here. Give a rate above zero")
                store(
                    row,
                    found := search.solve(*given, damping, own @ tilted, must_survey),
                    Stage.OPEN,
                )
                if len(run.team.broadcast(imprecise(task, table, row))):
                    # A value that drowns in rounding may pass for zero, but not inside a function.
                    stage = Stage.GIVEN_UP if task.readout.inputs else Stage.AT_ROUNDING
                    store(row, search.polished(found), stage)
            except SolveError as error:
                table.reasons[int(point)], table.errors[point] = Reason(str(error)), np.nan
                rates[point] = np.nan

        # A point is final once the survey that ends its batch has found nothing amiss.
        step = 1 if task.plan.method == "pointwise" else _POINTS_A_SURVEY
        for batch in (points[start : start + step] for start in range(0, len(points), step)):
            search.stability.has_missed = False
            for point in batch:
                solve(point, point == batch[-1])
            for point in batch[:-1] if search.stability.has_missed else ():
                if point not in table.reasons:
                    solve(point, True)
            table.finish(batch)
            run.heartbeat()
    run.share(run.own)
