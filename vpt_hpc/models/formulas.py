"""Observables that are functions or lists of others: their values, errors and derivatives."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..errors import InputError
from .coefficients import Values
from .derivatives import derivative
from .model import Model, to_qobj
from .observables import Expectation, Formula, Leaf, Listed, Observable, StateFunction, leaves_of

_CHECKED_POINTS, _WORTH_AN_ARRAY = 7, 40
_LEAST_STEP = 1e-7

Arguments = dict[str, np.ndarray]


@dataclass(frozen=True)
class Estimate:
    """An observable, one row a point. `sizes` are what its `errors` are measured against."""

    values: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray


def estimate(kind: Observable, leaves: Mapping[Any, Estimate], parameters: Values) -> Estimate:
    """A function's error and size are the sums of what those of its inputs would change it by."""
    if isinstance(kind, Listed):
        entries = [vars(estimate(entry, leaves, parameters)).values() for entry in kind.entries]
        return Estimate(*map(_side_by_side, zip(*entries, strict=True)))
    if not isinstance(kind, Formula):
        return leaves[kind]
    inputs = {name: estimate(part, leaves, parameters) for name, part in kind.inputs.items()}
    arguments = {name: parameters[name] for name in kind.parameters}
    arguments |= {name: part.values for name, part in inputs.items()}
    values = _call(kind, arguments)
    errors, sizes = 4 * np.finfo(float).eps * np.abs(values), np.zeros(values.shape)
    with np.errstate(all="ignore"):
        for name, part in inputs.items():
            for entry in np.ndindex(part.values.shape[1:]):
                x, error, size = (array[:, *entry] for array in vars(part).values())
                step = np.maximum(error, _LEAST_STEP * np.abs(x))
                moves = _moved(kind, arguments, name, entry, step)
                change = np.sqrt(sum(np.abs(moved - values) ** 2 for moved in moves))
                gain = np.where(step > 0, np.nan_to_num(change.T, nan=np.inf) / step, 0)
                errors, sizes = errors + (gain * error).T, sizes + (gain * size).T
    return Estimate(values, errors, np.maximum(sizes, np.abs(values)))


def _side_by_side(entries: Any) -> np.ndarray:
    if any(entry.ndim > 1 for entry in entries):
        raise InputError("A function in a list of observables must return one number.")
    return np.stack(entries, axis=1)


def _moved(
    kind: Formula, arguments: Arguments, name: str, entry: tuple[int, ...], step: np.ndarray
) -> Iterator[np.ndarray]:
    """The function a step away in one input, or a step back where that leaves its domain."""
    for direction in (1, 1j) if np.iscomplexobj(arguments[name]) else (1,):
        found = None
        for sign in (1, -1):
            moved: Any = arguments[name].copy()
            moved[:, *entry] += sign * direction * step
            values = _call(kind, arguments | {name: moved})
            found = values if found is None else np.where(np.isfinite(found), found, values)
            if np.isfinite(found).all():
                break
        yield np.asarray(found)


def derivative_of(
    kind: Observable,
    leaves: Mapping[Any, Estimate],
    derivatives: Mapping[Any, np.ndarray],
    parameters: Values,
    wrt: str,
) -> np.ndarray:
    """The derivative with respect to one parameter, from the `derivatives` of the leaves."""
    if isinstance(kind, Listed):
        each = (derivative_of(e, leaves, derivatives, parameters, wrt) for e in kind.entries)
        return _side_by_side(list(each))
    if not isinstance(kind, Formula):
        return derivatives[kind]
    at = {name: parameters[name] for name in kind.parameters}
    rates = {name: np.full(len(at[name]), float(name == wrt)) for name in at}
    for name, part in kind.inputs.items():
        at[name] = estimate(part, leaves, parameters).values
        rates[name] = derivative_of(part, leaves, derivatives, parameters, wrt)
    # A unit of t changes no argument by more than itself, unless that is zero.
    with np.errstate(all="ignore"):
        times = np.column_stack([np.abs(at[name] / rates[name]) for name in at])
    unit = np.where(times > 0, times, np.inf).min(axis=1)
    unit, shape = np.where(np.isfinite(unit), unit, 1), (values := _call(kind, at)).shape
    width = int(np.prod(shape[1:]))

    def along(rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        points, entries = np.divmod(rows, width)
        moved = {n: at[n][points] + (rates[n][points].T * t * unit[points]).T for n in at}
        return _call(kind, moved).reshape(len(rows), width)[np.arange(len(rows)), entries]

    found, rows = np.full(values.size, np.nan, complex), np.flatnonzero(np.isfinite(values))
    if len(rows):
        found[rows] = derivative(lambda some, t: along(rows[some], t), np.zeros(len(rows)))
    found = (found.reshape(shape).T / unit).T
    return found if np.iscomplexobj(values) else found.real


def _call(kind: Formula, arguments: Arguments) -> np.ndarray:
    """The function at each point. NaN where an argument is, or outside its domain."""
    if not arguments:
        raise InputError(f"{kind.label} has no arguments. Name observables, parameters or rho.")
    is_known = np.isfinite(np.column_stack(list(arguments.values()))).all(axis=1)
    known = {name: array[is_known] for name, array in arguments.items()}
    count = np.count_nonzero(is_known)

    def one_by_one(rows: Any) -> np.ndarray:
        found = [_checked(kind, {name: a[row] for name, a in known.items()}) for row in rows]
        try:
            return np.array(np.broadcast_arrays(*found) if found else [])
        except ValueError as error:
            raise InputError(f"{kind.label} must return as many numbers everywhere.") from error

    with np.errstate(all="ignore"):
        found = _at_once(kind, known) if count > _WORTH_AN_ARRAY else None
        if found is not None:  # a function written for numbers may misread an array
            rows = np.linspace(0, count - 1, _CHECKED_POINTS).astype(int)
            sample = one_by_one(rows)
            fits = found.shape == (count, *sample.shape[1:])
            found = found if fits and np.allclose(found[rows], sample, 1e-12, 0, True) else None
        found = one_by_one(range(count)) if found is None else found
    values = np.full((len(is_known), *found.shape[1:]), np.nan, np.result_type(found, float))
    values[is_known] = found
    return values


def _at_once(kind: Formula, arguments: Arguments) -> np.ndarray | None:
    try:
        found = np.asarray(kind.function(**{name: a.T.copy() for name, a in arguments.items()})).T
    except Exception:  # it is called point by point instead, which reports any real mistake
        return None
    return found if found.dtype.kind in "biufc" else None


def _checked(kind: Formula | StateFunction, arguments: Mapping[str, Any]) -> np.ndarray:
    try:
        value = np.asarray(kind.function(**arguments))
    except Exception as error:
        is_domain = isinstance(error, ValueError) and "domain" in str(error)
        if is_domain or isinstance(error, ArithmeticError | np.linalg.LinAlgError):
            return np.array(np.nan)
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{kind.label} fails with {cause}. Check the function.") from error
    if value.dtype.kind not in "biufc" or value.ndim > isinstance(kind, Formula):
        other = "a flat list of them" if isinstance(kind, Formula) else "be a list of functions"
        raise InputError(f"{kind.label} must return a number, or {other}.")
    return value


def of_state(
    kind: StateFunction, model: Model, state: np.ndarray, at: Mapping[str, Any]
) -> complex:
    """`at` has the parameters. The function gets a Qobj if QuTiP is installed."""
    qutip = import_module("qutip") if find_spec("qutip") else None
    # By default QuTiP drops entries below 1e-14, in rho.diag() for one.
    options = getattr(qutip, "CoreOptions", None)
    exact = options(auto_tidyup=False) if options else nullcontext()
    with np.errstate(all="ignore"), exact:
        rho = to_qobj(model, state) if qutip else state.copy()
        return complex(_checked(kind, {"rho": rho} | {name: at[name] for name in kind.parameters}))


def trial(kind: Observable, model: Model, parameters: Values, size: float = 1) -> np.ndarray:
    """The observable at made-up states and values of some `size`, to try and identify it."""
    random, count = np.random.default_rng(0), len(next(iter(parameters.values()), [0]))
    leaves: dict[Leaf, Estimate] = {}
    for leaf in leaves_of([kind]):
        values = random.uniform(0.3, 0.7, count)
        if isinstance(leaf, Expectation) and not leaf.is_real:
            values = values + 1j * random.uniform(0.1, 0.3, count)
        if isinstance(leaf, StateFunction):
            kets = random.normal(size=(model._side, 2, 2)) @ [1, 1j] * [1, 0.3]
            kets[1:] *= np.sqrt(size)
            state = kets @ kets.conj().T / np.vdot(kets, kets).real
            at = {name: parameters[name][0] for name in leaf.parameters}
            values = np.real_if_close(np.full(count, of_state(leaf, model, state, at)))
        values = values if isinstance(leaf, StateFunction) else size * values
        leaves[leaf] = Estimate(values, np.zeros(count), np.abs(values))
    return estimate(kind, leaves, parameters).values
