"""The solver options: the `[solver]` keys of a job, and keyword arguments in Python."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from ..errors import InputError, unknown_name
from ..machine import parse_size
from ..models.lattice import whole_numbers
from ..variational.series import Order

_CHOICES = {
    "method": ["auto", "multipoint", "vpt", "pt", "krylov", "pointwise"],
    "linear": ["auto", "lu", "ilu", "no_jump"],
}


@dataclass(frozen=True)
class Options:
    """The solver options of a call. None leaves a choice to the plan. `memory` is bytes a rank."""

    method: str = "auto"
    linear: str = "auto"
    symmetry: Any = "auto"
    tol: float = 1e-8
    order: Order | None = None
    ranks_per_group: int | None = None
    memory: int | None = None
    rtol: float = 1e-4


def make_options(given: Mapping[str, Any], without: tuple[str, ...] = ()) -> Options:
    """Check the options. Those in `without` mean nothing to the caller and are refused."""
    valid = [field.name for field in fields(Options) if field.name not in without]
    for name in given:
        if name not in valid:
            raise unknown_name("solver option", name, valid)
    checked = {name: value for name, value in given.items() if value is not None}
    for name, choices in _CHOICES.items():
        if not isinstance(choice := checked.get(name, "auto"), str) or choice not in choices:
            raise unknown_name(name, choice, choices)
    for name, usual in (("tol", "1e-8"), ("rtol", "1e-4")):
        tol = checked.get(name, getattr(Options, name))
        if not isinstance(tol, Real) or not 0 < float(tol) < 1:
            raise InputError(
                f"{name} must be a number between 0 and 1, such as {usual}, not {tol!r}."
            )
        checked[name] = float(tol)
    if "order" in checked:
        if checked.get("method") == "pointwise":
            raise InputError(
                'order has no effect with method = "pointwise". Leave one of them out.'
            )
        orders = whole_numbers(checked["order"], "order", 0)
        checked["order"] = orders if isinstance(checked["order"], Sized) else orders[0]
    if (name := "ranks_per_group") in checked:
        (checked[name],) = whole_numbers(checked[name], name, 1, 1)
    if "memory" in checked:
        checked["memory"] = parse_size(checked["memory"])
    return Options(**checked)


def refuse_series(options: Options, caller: str) -> None:
    if options.method not in ("auto", "multipoint", "pointwise"):
        raise InputError(f'{caller} has no series. Use method = "multipoint" or "pointwise".')
