"""Estimating a model's parameters from measured steady states."""

from collections.abc import Mapping, Sequence
from numbers import Real
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, SolveError, unknown_name
from ...models.lattice import whole_numbers
from ...models.model import Model
from ...problems.steady.task import checked_model
from ...runtime.driver import on_ranks
from ...runtime.options import make_options
from ...runtime.result import refuse_clashes, warn
from .calibration import Calibration
from .curves import smooth_curves
from .descent import OPTIMIZERS, Descent, covariance
from .goodness import POOR, judge, poor_fit
from .measurements import Measurements, inverse_squares
from .misfit import Misfit

_TRIAL_ITERATIONS = 12
_DIMENSIONS = "parameter", "other_parameter", "iteration"
_VARIABLES = "value", "standard_error", "covariance", "history", "cost", "converged", "reason"
_COUNTS = "evaluations", "anchors", "factorisations", "linear_solves", "reduced_solves"
_NOT_OF_A_FIT = "iterations", "escalations", "resumed", "build_seconds"


def fit(
    model: Model,
    data: xr.DataArray | xr.Dataset,
    parameters: Mapping[str, float] | None = None,
    *,
    guess: Mapping[str, float],
    observables: Sequence[str] | Mapping[str, Any] | None = None,
    weights: Any = None,
    sigma: Any = None,
    bounds: Mapping[str, Sequence[float | None]] | None = None,
    part: str | Mapping[str, str] | None = None,
    gain: bool = False,
    offset: bool = False,
    delay: str | None = None,
    optimizer: str = "least_squares",
    max_iterations: int = 100,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """Minimise Σ weight × |⟨O⟩ − data|² over the parameters in `guess`.

    The data are named after observables, their coordinates after parameters, and NaN marks a
    missing point. `parameters` has the other known ones. `bounds` maps a name to (low, high).
    Real data of a complex observable need its `part`: "real", "imag" or "abs". Standard
    deviations, `sigma`, give the weights 1/σ². Raw data are taken as gain × exp(i delay x) × ⟨O⟩
    + offset, if `gain` or `offset` is true or `delay` names the parameter x. The `optimizer` is
    "least_squares" or "lbfgs". A fit that is poor or does not converge, and parameters that the
    data do not determine, cause an `AccuracyWarning`.

    >>> qubit = Model([], [("down", [[0, 0], [1, 0]]), ("up", [[0, 1], [0, 0]])])
    >>> data = xr.DataArray([1 / 3, 1 / 2, 2 / 3], coords={"up": [1, 2, 4]})
    >>> result = fit(qubit, data, guess={"down": 1}, observables={"p": [[1, 0], [0, 0]]})
    >>> round(result.value.sel(parameter="down").item(), 6)
    2.0
    """
    started = perf_counter()

    def calibrated(data: Any) -> Calibration:
        given = weights if sigma is None else inverse_squares(sigma)
        known = {} if parameters is None else parameters
        measured = Measurements(model, data, known, names, observables, given, part)
        if isinstance(sigma, Mapping) and (lacking := [n for n in measured.data if n not in sigma]):
            raise InputError(f"sigma has nothing for {lacking[0]!r}. Give one for each observable.")
        return Calibration(measured, gain, offset, delay)

    with on_ranks(comm, progress) as context:
        with context.world.agreeing():
            checked_model(model)
            if optimizer not in OPTIMIZERS:
                raise unknown_name("optimizer", optimizer, OPTIMIZERS)
            if weights is not None and sigma is not None:
                raise InputError("Give weights or sigma, not both.")
            limit = whole_numbers(max_iterations, "max_iterations", 1, 1)[0]
            start, limits = _start_and_bounds(guess, {} if bounds is None else bounds)
            names, options = list(guess), make_options(solver)
            _check_data(calibration := calibrated(data), names)
        misfit, measured = Misfit(calibration, names, options, context), calibration.measured
        first = start if misfit.best.pending[0] else misfit.best.values[0].copy()
        try:
            descent = Descent(misfit, first, limits, limit)
        except SolveError as error:
            raise SolveError(f"The fit cannot start from this guess. {error}") from error
        reason, best = descent.run(optimizer), descent.best
        lines = [f"The fit has not converged: {reason}."] if reason else []
        goodness = context.world.broadcast(judge(calibration, best, sigma is not None))
        # A fit that was hardly allowed to start says nothing of the data.
        if is_poor := goodness.is_poor and (not reason or limit >= _TRIAL_ITERATIONS):
            other = np.inf
            if any(map(measured.is_complex, measured.data)):
                own = data[list(measured.data)] if isinstance(data, xr.Dataset) else data
                conjugate = Misfit(calibrated(own.conj()), names, options, context.aside())
                (second := Descent(conjugate, start, limits, _TRIAL_ITERATIONS)).run(optimizer)
                other = second.best.cost
            lines.append(poor_fit(goodness, calibration, other / best.cost))
        fitted = dict(zip(names, best.values, strict=True))
        curves = smooth_curves(calibration, fitted, best.instruments, options, context.aside())
        seconds = context.world.broadcast(perf_counter() - started)

    result = _to_dataset(names, calibration, descent, reason).assign(curves)
    lines += _doubts(result, start, limits, is_poor)
    lines += best.attributes["warnings"].splitlines()
    result.attrs = {
        **{k: v for k, v in best.attributes.items() if k not in _NOT_OF_A_FIT},
        **{name: misfit.counts[name] for name in _COUNTS},
        "optimizer": optimizer,
        "iterations": len(descent.history) - 1,
        "measurements": len(measured.target),
        "part": part if isinstance(part, str) else "",
        "reduced_chi_squared": goodness.reduced_chi_squared,
        "variance_explained": goodness.variance_explained,
        "goodness": POOR * goodness.is_poor + str(goodness),
        "warnings": "\n".join(lines),
        "solve_seconds": seconds,
    }
    warn(lines)
    return result


def fitted_observables(result: xr.Dataset) -> list[str]:
    """Nothing, unless the result is a fit's."""
    names = map(str, result.data_vars) if "optimizer" in result.attrs else ()
    return [name for name in names if f"{name}_fit" in result]


def _start_and_bounds(guess: Any, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    """The starting values, and a row each of lower and upper bounds."""
    if not isinstance(guess, Mapping) or not guess or not isinstance(bounds, Mapping):
        raise InputError(
            'guess must give a start for each parameter to fit, as in {"F": 1.5}, and bounds '
            'its range if any, as in {"F": (0, 4)}.'
        )
    for name in bounds:
        if name not in guess:
            raise unknown_name("fitted parameter in bounds", name, list(guess))
    limits = []
    for name, start in guess.items():
        if not isinstance(start, Real) or not np.isfinite(float(start)):
            raise InputError(f"The guess for {name!r} must be a finite number, not {start!r}.")
        try:
            low, high = bounds.get(name, (None, None))
            low = float(-np.inf if low is None else low)
            high = float(np.inf if high is None else high)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise InputError(
                f"The bounds of {name!r} must be two numbers, the lower first, "
                f"not {bounds[name]!r}."
            )
        if not low <= float(start) <= high:
            raise InputError(
                f"The guess {start} for {name!r} is outside its bounds. Move it inside."
            )
        limits.append((low, high))
    return np.array(list(guess.values()), float), np.array(limits).T


def _check_data(calibration: Calibration, names: list[str]) -> None:
    measured, unknowns = calibration.measured, len(names) + len(calibration.names)
    refuse_clashes(calibration.names, measured.names, "Parameter ")
    if len(measured.target) < unknowns:
        raise InputError(
            f"{len(measured.target)} measured number(s) cannot determine {unknowns} parameter(s). "
            "Give more data that are not NaN, or fit fewer."
        )
    own = (f"{name}_{kind}" for name in measured.data for kind in ("fit", "weight"))
    added = {*_DIMENSIONS, *_VARIABLES, *own}
    refuse_clashes(added, [*measured.data, *measured.layout.coords, *measured.layout.dims])


def _to_dataset(
    fitted: list[str], calibration: Calibration, descent: Descent, reason: str
) -> xr.Dataset:
    best, matrix, measured = descent.best, covariance(descent.best), calibration.measured
    history = [np.r_[values, calibration.values(own)] for values, own, _ in descent.history]
    names, costs = fitted + calibration.names, [cost for *_, cost in descent.history]
    variables: dict[str, Any] = {
        "value": ("parameter", history[-1]),
        "standard_error": ("parameter", np.sqrt(matrix.diagonal())),
        "covariance": (("parameter", "other_parameter"), matrix),
        "history": (("iteration", "parameter"), np.array(history)),
        "cost": ("iteration", np.array(costs)),
        "converged": not reason,
        "reason": reason,
    }
    for name, array in measured.data.items():
        variables[name] = array
        variables[f"{name}_fit"] = measured.shaped(best.predictions[name])
        variables[f"{name}_fit"].attrs["part"] = measured.parts[name] or ""
        variables[f"{name}_weight"] = array.dims, measured.weights[name]
    coordinates = {"parameter": names, "other_parameter": names, "iteration": range(len(costs))}
    # Data from a sweep carry the values they were made with, which are not those of the fit.
    result = xr.Dataset(variables, coordinates).drop_vars(names, errors="ignore")
    known = {name: column[0] for name, column in measured.values.items() if name not in result}
    return result.assign_coords(known)


def _doubts(result: xr.Dataset, start: np.ndarray, bounds: np.ndarray, is_poor: bool) -> list[str]:
    names, values, errors = (result[n].values for n in ("parameter", "value", "standard_error"))
    # The calibration has neither a guess nor bounds.
    start = np.pad(start, (0, more := len(names) - len(start)))
    bounds = np.c_[bounds, np.outer([-np.inf, np.inf], np.ones(more))]
    is_free = np.isinf(errors)
    size = np.where(start != 0, np.maximum(np.abs(values), np.abs(start)), np.inf)
    is_loose = ~is_free & (errors > np.minimum(size, bounds[1] - bounds[0]))
    is_held = np.isfinite(errors) & (np.abs(bounds - values).min(axis=0) <= 0.02 * errors)
    # A poor fit often runs into a bound, and wider ones are seldom the cure.
    held = "A bound holds {}" + (
        ", so the standard errors are only a guide. Widen the bounds." if not is_poor else "."
    )
    messages = (
        (is_free, "The data do not determine {}: other values fit as well. Fix one, or add data."),
        (is_loose, "The data hardly determine {}: the standard error exceeds the value. Add data."),
        (is_held, held),
        (np.isnan(errors), "No data are left to estimate the standard error of {}. Add data."),
    )
    return [message.format(", ".join(names[mask])) for mask, message in messages if mask.any()]
