"""Observables as users give them: operators, names, functions and lists."""

from collections.abc import Callable, Collection, Mapping
from copy import copy
from inspect import signature
from numbers import Number
from typing import Any

from ..errors import InputError, unknown_name
from .coefficients import required_arguments
from .observables import (
    Expectation,
    Formula,
    Gap,
    Listed,
    Observable,
    StateFunction,
    Susceptibility,
)
from .operators import is_qobj


class Selection:
    """Turns the values of `wanted` into observables.

    A text is the name of one that is `known`. A function's argument names another of `wanted`,
    else one of `parameters`, else one that is known, and else a parameter of its own.
    """

    def __init__(
        self,
        wanted: Mapping[str, Any],
        known: Mapping[str, Observable],
        parameters: Collection[str],
        expectation: Callable[[Any, str], Expectation],
    ) -> None:
        self._wanted, self._known, self._parameters = wanted, known, parameters
        self._expectation = expectation
        self._done: dict[str, Observable] = {}
        self._open: list[str] = []

    def resolve(self) -> dict[str, Observable]:
        return {name: self._named(name) for name in self._wanted}

    def _named(self, name: str) -> Observable:
        if name in self._open:
            circle = " and ".join(map(repr, self._open[self._open.index(name) :]))
            raise InputError(f"Observables {circle} are functions of each other. Break the circle.")
        if name not in self._done:
            self._open.append(name)
            kind = self.convert(self._wanted[name], f"Observable {name!r}")
            # A checkpoint has a column for each name.
            self._done[self._open.pop()] = copy(kind) if kind in self._done.values() else kind
        return self._done[name]

    def convert(self, value: Any, label: str) -> Observable:
        if isinstance(value, str):
            if value not in self._known:
                raise unknown_name("observable", value, self._known)
            return self._known[value]
        if isinstance(value, Observable):
            return value
        if callable(value) and not is_qobj(value) and not hasattr(value, "isconstant"):
            return self._function(value, label)
        if isinstance(value, list | tuple) and not _is_matrix(value):
            entries = [self.convert(entry, f"{label}, entry {n}") for n, entry in enumerate(value)]
            if not entries or any(isinstance(e, Listed) or _has_axes(e) for e in entries):
                raise InputError(f"{label} must be a flat list of one or more single observables.")
            return Listed(tuple(entries))
        return self._expectation(value, label)

    def _function(self, function: Callable[..., Any], label: str) -> Observable:
        names, inputs = required_arguments(function, label), {}
        for name in set(signature(function).parameters).intersection(self._parameters) - set(names):
            raise InputError(
                f"{label} has a default for {name}, which is a parameter of the model. "
                "Remove the default to get the parameter, or rename the argument."
            )
        for name in names:
            if name in self._wanted and [name] != self._open[-1:]:
                inputs[name] = self._named(name)
            elif name in self._known and name not in self._parameters:
                inputs[name] = self._known[name]
        parameters = tuple(name for name in names if name not in inputs and name != "rho")
        if any(map(_has_axes, inputs.values())):
            raise InputError(
                f"{label} takes a variable with labelled axes. Use the result instead."
            )
        if "rho" not in names or "rho" in inputs:
            if [name for name in parameters if [name] == self._open[-1:]]:
                raise InputError(f"{label} is a function of itself. Rename it or its argument.")
            return Formula(function, inputs, parameters, label)
        if inputs:
            raise InputError(
                f"{label} takes both rho and other observables. Make the function of rho an "
                "observable of its own, and combine them in another."
            )
        return StateFunction(function, parameters, label)


def _is_matrix(value: list | tuple) -> bool:
    """Tell a matrix in nested lists from a list of operators."""
    row: Any = value[0] if value else None
    if is_qobj(row) or isinstance(row, str) or not hasattr(row, "__getitem__"):
        return isinstance(row, Number)
    return getattr(row, "ndim", 1) == 1 and len(row) > 0 and isinstance(row[0], Number)


def _has_axes(kind: Observable) -> bool:
    is_tensor = isinstance(kind, Susceptibility) and not kind.is_averaged
    return is_tensor or (isinstance(kind, Gap) and kind.by_sector)
