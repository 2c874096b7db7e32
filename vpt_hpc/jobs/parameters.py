"""The values of a job's parameters: numbers, lists, ranges, and points from a file."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, unknown_name
from ..runtime.grid import check_point_count
from .console import say
from .lab.columns import read_columns
from .lab.description import describe
from .lab.vocabulary import Vocabulary
from .toml import Table, check_keys, check_number

_RANGE_KEYS, _SCALES = ("start", "stop", "points", "step", "scale"), ("linear", "log")

Axis = tuple[int, Callable[[], np.ndarray]]
"""A count of values, and what lists them."""


def read_parameters(table: Table) -> dict[str, np.ndarray]:
    """Each parameter as a number or an array. Ranges are counted before they are listed."""
    axes = {
        name: (_range if isinstance(v, dict) else _listed)(name, v) for name, v in table.items()
    }
    check_point_count(prod(count for count, _ in axes.values()))
    return {name: values() for name, (_, values) in axes.items()}


def _listed(name: str, given: Any) -> Axis:
    if isinstance(given, str) and given.endswith((".csv", ".dat", ".txt", ".nc")):
        raise InputError(
            f'For points from a file, put points = "{given}" above the first [section].'
        )
    values = given if isinstance(given, list) else [given]
    for value in values:
        check_number(value, f"Parameter {name!r}")
    if not values:
        raise InputError(f"Parameter {name!r} is empty. Give at least one value.")
    return len(values), lambda: np.array(given, float)


def _range(name: str, given: Table) -> Axis:
    required = "start", "stop", "step" if "step" in given else "points"
    check_keys(given, _RANGE_KEYS, f"the range of {name}", required)
    start, stop, scale = given["start"], given["stop"], given.get("scale", "linear")
    check_number(start, f"start of {name}")
    check_number(stop, f"stop of {name}")
    if scale not in _SCALES:
        raise unknown_name(f"scale of {name}", scale, _SCALES)
    if "step" in given:
        if "points" in given or scale == "log":
            raise InputError(
                f'The range of {name} has a step, so it takes neither points nor scale = "log". '
                "Leave out the step, or the other."
            )
        return _stepped(name, start, stop, given["step"])
    if type(points := given["points"]) is not int or points < 1:
        raise InputError(f"points of {name} must be a whole number, 1 or more, not {points!r}.")
    if (points == 1) != (start == stop):
        raise InputError(
            f"The range of {name} cannot go from {start} to {stop} in {points} point(s). "
            f"Change stop or points, or write {name} = {start}."
        )
    if scale == "linear":
        return points, lambda: np.linspace(start, stop, points)
    if np.sign(start) * np.sign(stop) <= 0:
        raise InputError(
            f"A logarithmic range cannot go from {start} to {stop}. Give {name} two ends of one "
            "sign, neither 0. They are values, not exponents."
        )
    return points, lambda: np.geomspace(start, stop, points)


def _stepped(name: str, start: float, stop: float, step: Any) -> Axis:
    """In decimal, so that the third step of 0.1 is 0.3, and a stop on a step is included."""
    check_number(step, f"step of {name}")
    first, last, each = (Decimal(repr(number)) for number in (start, stop, step))
    if not each or (last - first) / each < 0:
        raise InputError(
            f"Steps of {step} never lead {name} from {start} to {stop}. Give a step "
            f"{'above' if stop >= start else 'below'} 0."
        )
    count = 1 + int((last - first) / each + Decimal("1e-9"))
    return count, lambda: np.array([float(first + n * each) for n in range(count)])


def read_points(
    file: Any, folder: Path, fixed: dict[str, np.ndarray], names: Sequence[str], table: Table
) -> list[dict[str, float]]:
    """A point for each row of a file, which `table` describes. Its columns have some `names`."""
    if not isinstance(file, str):
        raise InputError('points must be a path in quotes, such as "points.csv".')
    path, description = folder / file, describe(table)
    if description.conjugate:
        raise InputError("conjugate applies only to the data of a fit. Leave it out.")
    missing = [name for name in names if name not in fixed]
    found = read_columns(path, Vocabulary(names, [], description.columns, (), missing), description)
    for name, values in fixed.items():
        if name in found.arrays:
            raise InputError(f"{name} is both in {path} and in [parameters]. Leave out one.")
        if values.ndim:
            raise InputError(f"With points from a file, {name} must be one number, or a column.")
    arrays = list(found.arrays.values())
    if not arrays or any(
        a.ndim != 1 or a.dims != arrays[0].dims or np.iscomplexobj(a) for a in arrays
    ):
        raise InputError(
            f"{path} must have a column of real numbers for each of {', '.join(missing)}."
        )
    say(*found.notes, *[f"Not used from {path}: {', '.join(found.unused)}"] * bool(found.unused))
    same = {name: float(value) for name, value in fixed.items()}
    rows = zip(*(array.values.tolist() for array in arrays), strict=True)
    return [dict(zip(found.arrays, row, strict=True)) | same for row in rows]
