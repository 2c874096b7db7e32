"""Measured data from CSV or netCDF, under the names that the model uses."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, unknown_name
from .lab_table import read_table

_SPELLINGS = {
    "real": ("{}_real", "{}_re", "real_{}", "re_{}"),
    "imag": ("{}_imag", "{}_im", "imag_{}", "im_{}"),
    "weight": ("{}_weight", "weight_{}"),
    "sigma": ("{}_sigma", "sigma_{}", "{}_std"),
}
_FOR_ALL = "weight", "sigma"
_NETCDF = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}
_SPREADSHEETS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class LabData:
    """A file's measurements, with the `weights` that it gives and the columns left `unused`."""

    data: xr.Dataset
    weights: dict[str, xr.DataArray]
    unused: list[str]


class Vocabulary:
    """What a column can stand for. `columns` maps such a name to a heading that differs from it."""

    def __init__(
        self, parameters: Sequence[str], observables: Sequence[str], columns: Mapping[str, str]
    ) -> None:
        self.parameters, self.observables = parameters, observables
        self._spellings = {name: name for name in _FOR_ALL} | {
            spelling.format(name): f"{name}_{kind}"
            for name in observables
            for kind, spellings in _SPELLINGS.items()
            for spelling in spellings
        }
        self._spellings |= {name: name for name in (*parameters, *observables)}
        for name in columns:
            if name not in self._spellings.values():
                raise unknown_name("name in columns", name, dict.fromkeys(self._spellings.values()))
        self.columns = columns
        self._spellings = {s: name for s, name in self._spellings.items() if name not in columns}
        self._spellings |= {heading: name for name, heading in columns.items()}
        self._loose: dict[str, set[str]] = {}
        for spelling, name in self._spellings.items():
            self._loose.setdefault(_loosely(spelling), set()).add(name)

    def meanings(self, heading: str) -> list[str]:
        """The exact match, or else all that differ only in case, spaces and punctuation."""
        if heading in self._spellings:
            return [self._spellings[heading]]
        return sorted(self._loose.get(_loosely(heading), ()))

    def with_unit(self, heading: str) -> list[str]:
        """The meanings of a heading such as "F (MHz)", were its unit left out."""
        return self.meanings(re.sub(r"\s*(\([^()]*\)|\[[^][]*\]|/.*)$", "", heading))

    def match(self, headings: Sequence[str], path: Path) -> dict[str, int]:
        found: dict[str, int] = {}
        for index, heading in enumerate(headings):
            if len(names := self.meanings(heading)) > 1:
                raise InputError(
                    f"{path}: {heading!r} could be {' or '.join(names)}. Spell it exactly."
                )
            for name in names:
                if found.setdefault(name, index) != index:
                    raise InputError(
                        f"{path}: both {headings[found[name]]!r} and {heading!r} stand for {name}. "
                        "Remove or rename one."
                    )
        for name, heading in self.columns.items():
            if name not in found:
                raise unknown_name(f"column of {path}", heading, headings)
        for heading in headings:
            for name in [] if self.meanings(heading) else self.with_unit(heading):
                if name not in found and not {f"{name}_real", f"{name}_imag"} <= set(found):
                    raise InputError(
                        f"{path}: {heading!r} may be {name}, but units are never converted. If "
                        f'they are right, put columns = {{ {name} = "{heading}" }} in [data].'
                    )
        return found


def _loosely(heading: str) -> str:
    folded = unicodedata.normalize("NFKC", heading).casefold().replace("\u200b", "")
    return re.sub(r"[\s_.()\-']+", "_", folded).strip("_")


def read_data(path: Path, vocabulary: Vocabulary, decimal: str | None = None) -> LabData:
    """The format is told by the content, not by the name."""
    try:
        with path.open("rb") as file:
            signature = file.read(4) if path.is_file() else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if signature in _SPREADSHEETS:
        raise InputError(f"{path} is a spreadsheet or an archive. Save the table as CSV.")
    if signature in _NETCDF:
        arrays, headings, used = _from_netcdf(path, _NETCDF[signature], vocabulary)
    else:
        arrays, headings, used = _from_csv(path, vocabulary, decimal)
    own_names = *vocabulary.parameters, *vocabulary.observables
    others = {name: array for name, array in arrays.items() if name not in own_names}
    variables, weights = {}, {}
    for name in vocabulary.observables:
        if (values := _observable(path, name, arrays)) is not None:
            variables[name] = values
            if (own := _weights(path, name, others, values)) is not None:
                weights[name] = own
    if not variables:
        raise InputError(
            f"{path} has none of the observables {', '.join(vocabulary.observables)}, only: "
            f"{', '.join(headings)}. Rename a column, or name it under columns in [data]."
        )
    coordinates = {name: arrays[name] for name in vocabulary.parameters if name in arrays}
    data = xr.Dataset(variables, coordinates)
    unused = [heading for index, heading in enumerate(headings) if heading and index not in used]
    return LabData(data, {name: xr.DataArray(own) for name, own in weights.items()}, unused)


Arrays = dict[str, xr.Variable]


def _from_netcdf(path: Path, engine: Any, vocabulary: Vocabulary) -> tuple[Arrays, list[str], Any]:
    try:
        data = xr.load_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not netCDF: {error}") from error
    headings = list(map(str, data.variables))
    found = vocabulary.match(headings, path)
    for index in found.values():
        if data[headings[index]].dtype.kind not in "iufc":
            raise InputError(f"{path}: {headings[index]!r} must hold numbers.")
    data = data.rename({headings[i]: name for name, i in found.items() if headings[i] != name})
    return {name: data.variables[name] for name in found}, headings, found.values()


def _from_csv(
    path: Path, vocabulary: Vocabulary, decimal: str | None
) -> tuple[Arrays, list[str], Any]:
    table = read_table(
        path,
        lambda cell: bool(vocabulary.meanings(cell) or vocabulary.with_unit(cell)),
        f"what varies of {', '.join(vocabulary.parameters)}, "
        f"and what was measured of {', '.join(vocabulary.observables)}",
    )
    found = vocabulary.match(table.header, path)
    numbers = table.numbers(found.values(), decimal)
    for name in vocabulary.parameters:
        for row in np.flatnonzero(np.isnan(numbers[found[name]]))[:1] if name in found else ():
            raise InputError(
                f"{path}, line {table.rows[row][0]} has no value for {name}. Fill it in on every "
                "line, or remove the line."
            )
    arrays = {name: xr.Variable("point", numbers[index]) for name, index in found.items()}
    return arrays, table.header, found.values()


def _observable(path: Path, name: str, arrays: Arrays) -> xr.Variable | None:
    present = [key for key in (name, f"{name}_real", f"{name}_imag") if key in arrays]
    if present in ([], [name]):
        return arrays.get(name)
    if name in present:
        raise InputError(f"{path} has both {name} and {present[1]}. Remove one.")
    if len(present) == 1:
        raise InputError(
            f"{path} has {present[0]}, but not the other part. Add that, or call the column "
            f'{name} and put part = "{present[0][-4:]}" in [fit].'
        )
    if any(np.iscomplexobj(arrays[key].values) for key in present):
        raise InputError(f"{path}: {' and '.join(present)} must be real numbers.")
    return arrays[present[0]] + 1j * arrays[present[1]]


def _weights(path: Path, name: str, arrays: Arrays, values: xr.Variable) -> xr.Variable | None:
    """The observable's own, or else those for all. A standard deviation σ gives 1/σ²."""
    for keys in ([f"{name}_{kind}" for kind in _FOR_ALL], _FOR_ALL):
        if len(present := [key for key in keys if key in arrays]) > 1:
            raise InputError(f"{path} has both {' and '.join(present)}. Remove one.")
        for key in present:
            if key.endswith("weight"):
                return arrays[key]
            if (values.notnull() & ~(arrays[key].real > 0)).any():
                raise InputError(f"{path}: {key} must be above zero wherever {name} has a value.")
            return arrays[key].where(arrays[key].real > 0) ** -2.0
    return None
