"""The [data] section of a job, which says what a file itself leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ...errors import InputError, unknown_name
from .units import HERTZ, hertz


@dataclass(frozen=True)
class Description:
    """`columns` maps names to the file's headings, and `header` stands for a missing header."""

    columns: Mapping[str, str] = field(default_factory=dict)
    header: list[str] = field(default_factory=list)
    matrix: list[str] = field(default_factory=list)
    decimal: str | None = None
    unit: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    conjugate: bool = False


def _texts(given: Any, kind: type) -> bool:
    entries = given.values() if isinstance(given, dict) else given
    return isinstance(given, kind) and all(isinstance(entry, str) for entry in entries)


_KEYS = {
    "columns": (
        lambda given: _texts(given, dict) or (_texts(given, list) and any(given)),
        'map names to headings, as in { F = "drive" }, or list a heading for each column',
    ),
    "matrix": (
        lambda given: _texts(given, list) and len(given) == 2,
        'name what changes from row to row and from column to column, as in ["F", "Delta"]',
    ),
    "decimal": (lambda given: given in (".", ","), 'be "." or ","'),
    "unit": (
        lambda given: isinstance(given, str) and hertz(given),
        f"be one of {', '.join(HERTZ)}",
    ),
    "units": (lambda given: _texts(given, dict), 'map names to units, as in { a_phase = "deg" }'),
    "conjugate": (lambda given: isinstance(given, bool), "be true or false"),
}


def describe(table: Mapping[str, Any]) -> Description:
    for key, given in table.items():
        if key not in _KEYS:
            raise unknown_name("key of [data]", key, _KEYS)
        is_valid, demand = _KEYS[key]
        if not is_valid(given):
            raise InputError(f"{key} in [data] must {demand}, not {given!r:.60}.")
    keys = dict(table)
    if isinstance(keys.get("columns"), list):
        if "matrix" in keys:
            raise InputError("[data] has both matrix and a list of columns. Leave one out.")
        keys["header"] = keys.pop("columns")
    return Description(**keys)
