"""Derivatives of the user's functions, by differences with a step of their own for each point."""

from collections.abc import Callable

import numpy as np

ACCURATE = 1e-10
_OFFSETS = np.array([1, 0.5, 0.25])
_MAX_STEPS = 30

Samples = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""For some points and a value of x at each: f there, or NaN outside its domain."""


def derivative(function: Samples, x: np.ndarray) -> np.ndarray:
    """f′(x) at each point, or NaN where there is none.

    Nothing tells the scale on which f varies, least of all at x = 0. So the step moves by factors
    of ten to where truncation and rounding errors balance.
    """
    steps, rows = 1e-3 * np.where(x != 0, np.abs(x), 1), np.arange(len(x))
    values, truncation, rounding = _differences(function, rows, x, steps)
    first_truncation = truncation.copy()
    for _ in range(_MAX_STEPS):
        rows = rows[~(truncation <= np.maximum(ACCURATE * np.abs(values), rounding))[rows]]
        if not len(rows):
            break
        steps[rows] /= 10
        values[rows], truncation[rows], rounding[rows] = _differences(function, rows, x, steps)
    values[rows[~(truncation < ACCURATE * first_truncation)[rows]]] = np.nan
    rows = np.setdiff1d(np.arange(len(x)), rows)
    for _ in range(_MAX_STEPS):
        if not len(rows := rows[(rounding > ACCURATE * np.abs(values))[rows]]):
            break
        steps[rows] *= 10
        wider = _differences(function, rows, x, steps)
        better = wider[1] + wider[2] < (truncation + rounding)[rows]
        rows = rows[better]
        values[rows], truncation[rows], rounding[rows] = (part[better] for part in wider)
    return values


def _differences(
    function: Samples, rows: np.ndarray, x: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Central differences of fourth order, with their truncation and rounding errors."""
    ends = x[rows] + steps[rows] * np.array([_OFFSETS, -_OFFSETS])[..., None]
    with np.errstate(all="ignore"):
        samples = function(np.tile(rows, 6), ends.ravel()).reshape(ends.shape).astype(complex)
        central = (samples[0] - samples[1]) / (ends[0] - ends[1])
        coarse, fine = (4 * central[1:] - central[:-1]) / 3
        rounding = 10 * np.finfo(float).eps * np.abs(samples).max(axis=(0, 1)) / steps[rows]
        is_defined = np.isfinite(fine) & np.isfinite(coarse)
        truncation = np.where(is_defined, np.abs(fine - coarse), np.inf)
    return np.where(is_defined, fine, np.nan), truncation, np.where(is_defined, rounding, 0)
