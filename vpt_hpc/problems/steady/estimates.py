"""The observables that a table holds, with their errors, and whether those meet `rtol`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from symmetry.local import largest

from ...models.formulas import Estimate, estimate
from ...models.observables import (
    Entropy,
    Expectation,
    Formula,
    Listed,
    Measured,
    Purity,
    StateFunction,
    leaves_of,
    walk,
)
from ...models.support import vanishing
from ...runtime.grid import Grid
from ...runtime.table import Stage
from ...variational.error_control import SMALLEST, error_ratios, neighbours
from .reader import measured_errors
from .table import StateTable
from .task import Task

Points = np.ndarray | slice

AT_A_CROSSING = 1e-3
"""A function that passes through zero is measured against this much of its values nearby."""
_LEAST_ENTROPY = 1e-6
"""Rounding leaves eigenvalues near 1e-16, so a smaller entropy is held to an absolute error."""
_LEAST_INPUT = 1e-48
_USUAL_SHARE = 0.1
_ZERO = 1e-12
"""What cancels to within its rounding error is zero, if that error is this small."""
_UNSEEN = 1e-9


def errors_of(task: Task, table: StateTable, points: Points) -> np.ndarray:
    """A column for each measured observable, before its factor. NaN where it is withheld."""
    errors = table.errors[points]
    if (is_open := np.isnan(errors)).any():
        with np.errstate(invalid="ignore"):  # flagged points may have infinite sensitivities
            bounds = table.sensitivities[points] * table.effective_residual(points)[:, None]
            bounds = measured_errors(task, table, points, bounds, bounds[:, 0])
        errors = np.where(is_open & ~table.flagged[points, None], bounds, errors)
    return errors


def measure(task: Task, table: StateTable, points: Points = slice(None)) -> dict[Any, Estimate]:
    """Each measured observable as it stands in the table. Solved ones keep their sign."""
    readout, errors, found = task.readout, errors_of(task, table, points), {}
    for kind, error, size in zip(readout.measured, errors.T, table.sizes[points].T, strict=True):
        if isinstance(kind, Expectation):
            values = readout.expectation(kind, table.readouts[points])
            if kind.factor:
                factor = task.factors[kind][points]
                values, error = kind.offset + factor * values, np.abs(factor) * error
                size = abs(kind.offset) + np.abs(factor) * size
        elif kind not in readout.spectral:
            values = table.norm[points] ** 2
        else:
            parts = table.spectral[points, readout.spectral[kind], 0]
            is_complex = np.any(np.abs(parts[:, 1:]) > 0)
            values = parts[:, 0] + 1j * parts[:, 1] if is_complex else parts[:, 0]
            size = _LEAST_ENTROPY * isinstance(kind, Entropy)
        values = np.where(np.isnan(error), np.nan, values)
        if _is_nonnegative(kind):
            values[(values < 0) & (values > -10 * error) & ~table.pending[points]] = 0
        found[kind] = Estimate(values, error, np.maximum(np.abs(values), size))
    return found


def _is_nonnegative(kind: Measured) -> bool:
    return isinstance(kind, Purity | Entropy) or getattr(kind, "is_nonnegative", False)


def usual_shares(task: Task) -> np.ndarray:
    """The part of `rtol` for each measured observable: less if a function takes it."""
    inputs = task.readout.inputs
    return np.array([_USUAL_SHARE if kind in inputs else 1.0 for kind in task.readout.measured])


def shares_at(task: Task, table: StateTable, points: np.ndarray) -> np.ndarray:
    """The same with a row a point, and less again where a function's terms cancel."""
    measured, shares = task.readout.measured, np.tile(usual_shares(task), (len(points), 1))
    leaves, parameters = measure(task, table, points), task.grid.at(points).values
    for kind in dict.fromkeys(walk(task.readout.observables.values())):
        if isinstance(kind, Formula) and set(inputs := leaves_of([kind])) <= set(measured):
            found = estimate(kind, leaves, parameters)
            with np.errstate(all="ignore"):
                part = np.nan_to_num(np.abs(found.values) / found.sizes, nan=1)
            share = 0.5 * np.maximum(part.reshape(len(points), -1).min(axis=1), _ZERO)
            columns = [n for n, leaf in enumerate(measured) if leaf in inputs]
            shares[:, columns] = np.minimum(shares[:, columns], share[:, None])
    return shares


def ratios(task: Task, table: StateTable, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each measured observable's error over what is allowed, with a row a point."""
    found = np.zeros((len(points), len(task.readout.measured)))
    for column, (kind, leaf) in zip(found.T, measure(task, table, points).items(), strict=True):
        least = _LEAST_INPUT if kind in task.readout.inputs else SMALLEST
        column[:] = error_ratios(leaf.errors, leaf.sizes, task.options.rtol, least)
    return found / shares


def is_plainly_accurate(task: Task, table: StateTable, points: np.ndarray) -> bool:
    """A quick test that most anchors pass: every readout's bound is far below its own value."""
    if task.readout.spectral or not np.isnan(table.errors[points]).all():
        return False
    count = task.readout.count - len(task.readout.cutoffs)
    values = np.abs(table.readouts[points, :count])
    values[:, 0] = table.norm[points] / 2
    bounds = table.sensitivities[points, :count] * table.effective_residual(points)[:, None]
    return bool((bounds <= _USUAL_SHARE * task.options.rtol * values).all())


def withhold(
    task: Task, table: StateTable, points: np.ndarray, worst: np.ndarray, norms: np.ndarray
) -> None:
    """At flagged points, keep the expectation values that the slow modes do not change.

    `worst` has each readout's error in any steady state, and `norms` its functional's norm.
    """
    known, worst = table.errors[points], task.readout.by_observable(worst)
    table.errors[points] = worst
    is_kept = ratios(task, table, points, np.ones(1)) <= 1
    is_kept |= worst <= _UNSEEN * task.readout.by_observable(norms)
    table.errors[points] = np.where(is_kept & (worst < 1e299), np.fmin(known, worst), np.nan)


def settle_zeros(task: Task, table: StateTable, points: np.ndarray) -> None:
    """Make exact the values that miss `rtol` and are zero because their levels are empty."""
    readout = task.readout
    errors = errors_of(task, table, points)
    is_short = np.zeros((len(points), len(readout.measured)), bool)
    for index, kind in enumerate(readout.measured):
        if isinstance(kind, Expectation):
            parts = np.abs(table.readouts[:, readout.columns[kind]][points])
            is_short[:, index] = np.all(parts <= 30 * errors[:, index, None], axis=1)
    rows = np.unique(np.nonzero(is_short)[0])
    points, is_short = points[rows], is_short[rows]
    is_short &= ratios(task, table, points, AT_A_CROSSING * usual_shares(task)) > 1
    if not is_short.any():
        return
    kinds: dict[int, Any] = {n: k for n, k in enumerate(readout.measured) if is_short[:, n].any()}
    points, is_short = points[is_short.any(axis=1)], is_short[is_short.any(axis=1)]
    is_zero = vanishing(task.liouvillian, points, [k.operator.total() for k in kinds.values()])
    for (index, kind), column in zip(kinds.items(), is_zero.T, strict=True):
        chosen = points[column & is_short[:, index]]
        table.readouts[chosen, readout.columns[kind]] = table.errors[chosen, index] = 0
        table.changed[chosen] = True


def final_leaves(task: Task, table: StateTable) -> dict[Any, Estimate]:
    """What is measured at all points, as a result has it."""
    leaves, rtol = measure(task, table), task.options.rtol
    is_rounded = table.stage == Stage.AT_ROUNDING
    for kind, leaf in leaves.items():
        limit = np.sqrt(_ZERO) if isinstance(kind, StateFunction) else _ZERO
        if isinstance(kind, Expectation):
            limit *= sum(map(largest, kind.operator.total().values()))
        if isinstance(kind, StateFunction):
            leaf = across_crossings(leaf, task.grid, rtol)
        leaves[kind] = with_zeros(leaf, is_rounded & (leaf.errors <= limit), rtol)
    return leaves


def across_crossings(leaf: Estimate, grid: Grid, rtol: float) -> Estimate:
    """Give a value that may change sign, and has no size of its own, one from the points around."""
    short = np.flatnonzero(error_ratios(leaf.errors, leaf.sizes, rtol) > 1)
    sizes = leaf.sizes.copy()
    if len(short):
        known = np.nan_to_num(np.abs(leaf.values) - 10 * leaf.errors)
        around = known[neighbours(grid.scaled_parameters, short)].max(axis=1)
        sizes[short] = np.maximum(sizes[short], AT_A_CROSSING * around)
    return replace(leaf, sizes=sizes)


def with_zeros(leaf: Estimate, is_rounded: np.ndarray, rtol: float) -> Estimate:
    """Where only rounding error is left and a value is hardly larger, it is zero and accurate."""
    is_zero = is_rounded & (np.abs(leaf.values) <= 4 * leaf.errors)
    is_zero &= error_ratios(leaf.errors, leaf.sizes, AT_A_CROSSING * rtol, _LEAST_INPUT) > 1
    errors = np.where(is_zero, np.maximum(leaf.errors, np.abs(leaf.values)), leaf.errors)
    sizes = np.where(is_zero, 4 * errors / (AT_A_CROSSING * rtol), leaf.sizes)
    return Estimate(np.where(is_zero, 0, leaf.values), errors, sizes)


def observables(
    task: Task, table: StateTable, more: Mapping[Any, Estimate] | None = None
) -> dict[str, Estimate]:
    """Each with the size that `rtol` applies to. `more` has the leaves that the table lacks."""
    leaves, found = final_leaves(task, table) | dict(more or {}), {}
    rtol = task.options.rtol
    for name, kind in task.readout.observables.items():
        found[name] = own = estimate(kind, leaves, task.grid.values)
        columns = [array.reshape(table.count, -1).T for array in vars(own).values()]
        for index, (values, errors, sizes) in enumerate(zip(*columns, strict=True)):
            if isinstance(kind.entries[index] if isinstance(kind, Listed) else kind, Formula):
                # Its terms may cancel, and it is judged by what they leave.
                is_rounded = table.stage == Stage.AT_ROUNDING
                is_rounded &= errors <= rtol * AT_A_CROSSING * sizes
                left = across_crossings(Estimate(values, errors, np.abs(values)), task.grid, rtol)
                values[:], errors[:], sizes[:] = vars(with_zeros(left, is_rounded, rtol)).values()
    return found


def remedy(task: Task, stages: np.ndarray) -> str:
    if Stage.NO_ROOM in stages:
        return "Solving small values again needs more memory: give that or raise rtol"
    if Stage.GIVEN_UP in stages and not task.plan.is_direct:
        return 'Try linear = "lu", or raise rtol'
    return "Rounding error allows no better: raise rtol"
