"""Coefficients: a number, a parameter's name, or a function of parameters."""

import inspect
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from ..errors import InputError
from .operators import is_qobj

Values = Mapping[str, np.ndarray]
"""Each parameter's value at every point."""


class Coefficient:
    """A term's factor: a number, a parameter, or a function of its arguments without default."""

    def __init__(self, source: Any, label: str) -> None:
        self._source, self._label = source, label
        self.parameters: tuple[str, ...] = ()
        if isinstance(source, str):
            if not source.isidentifier():
                raise InputError(
                    f"{label}: {source!r} is not a parameter's name, and text is never evaluated. "
                    "Use a function, such as lambda F, phi: F * np.cos(phi)."
                )
            self.parameters = (source,)
        elif callable(source) and not is_qobj(source):
            self.parameters = required_arguments(source, label)
        elif not isinstance(source, Number):
            raise InputError(
                f"{label} must be (coefficient, operator), the coefficient a number, a name or a "
                "function of parameters. QuTiP's time-dependent [operator, function] has no "
                "steady state: move to a frame in which the term is constant, or give a periodic "
                "one as the model's frequency and harmonics."
            )
        elif not np.isfinite(complex(source)):  # type: ignore[call-overload]
            raise InputError(f"{label} has the coefficient {source}. It must be finite.")

    def at(self, values: Values, count: int) -> np.ndarray:
        """The complex value at each of `count` points."""
        if isinstance(self._source, str):
            return values[self._source].astype(complex)
        if not callable(self._source):
            return np.full(count, complex(self._source))
        if not self.parameters:
            return np.full(count, self._call({}))
        # One call a distinct point: a function written for numbers may misread an array.
        rows = np.column_stack([values[name] for name in self.parameters])
        distinct, inverse = np.unique(rows, axis=0, return_inverse=True)
        calls = (dict(zip(self.parameters, row, strict=True)) for row in distinct.tolist())
        return np.array([self._call(arguments) for arguments in calls])[inverse.ravel()]

    def _call(self, arguments: dict[str, float]) -> complex:
        try:
            value = complex(self._source(**arguments))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise InputError(f"{self._label} has no value at {arguments}: {cause}") from error
        if not np.isfinite(value):
            raise InputError(f"{self._label} is NaN or infinite at {arguments}. Avoid that point.")
        return value


def required_arguments(function: Any, label: str) -> tuple[str, ...]:
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:
        arguments = None
    named = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    if arguments is None or any(argument.kind not in named for argument in arguments):
        raise InputError(
            f"{label}: name the function's arguments after its parameters, "
            "as in lambda phi: np.cos(phi)."
        )
    return tuple(argument.name for argument in arguments if argument.default is argument.empty)
