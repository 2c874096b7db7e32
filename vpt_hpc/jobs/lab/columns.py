"""The numbers of a CSV or netCDF file, under the names that the model uses and in one unit."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, unknown_name
from . import units
from .description import Description
from .layout import read_table
from .vocabulary import Vocabulary

_NETCDF = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}
_SPREADSHEETS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass
class Columns:
    """A file's `arrays` with their `units`, and the `places` of those among its `headings`.

    `notes` tell the user how the numbers were understood. Units that are *aside*, in a comment or
    an attribute, may be mere description, so they are no ground for a refusal.
    """

    path: Path
    headings: list[str]
    places: dict[str, int]
    arrays: dict[str, xr.Variable]
    units: dict[str, str]
    are_units_aside: bool
    notes: list[str] = field(default_factory=list)

    def drop(self, *names: str) -> None:
        for name in set(names) & set(self.arrays):
            del self.arrays[name], self.places[name]

    def heading(self, name: str) -> str:
        return self.headings[self.places[name]]

    @property
    def unused(self) -> list[str]:
        return [h for n, h in enumerate(self.headings) if h and n not in self.places.values()]


def read_columns(path: Path, vocabulary: Vocabulary, description: Description) -> Columns:
    """The format is told by the content, not by the name."""
    try:
        with path.open("rb") as file:
            signature = file.read(4) if path.is_file() else b""
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if signature in _SPREADSHEETS:
        raise InputError(f"{path} is a spreadsheet or an archive. Save the table as CSV.")
    if signature not in _NETCDF:
        found = _from_text(path, vocabulary, description)
    elif description.header or description.matrix:
        raise InputError(
            f"{path} is netCDF, which has its own names. Map them with columns = {{}}."
        )
    else:
        found = _from_netcdf(path, _NETCDF[signature], vocabulary)
    for name in description.units:
        if name not in found.arrays:
            raise unknown_name("column in units", name, found.arrays)
    found.units |= description.units
    _to_one_unit(
        found, [name for name in vocabulary.parameters if name in found.arrays], description
    )
    return found


def _from_netcdf(path: Path, engine: Any, vocabulary: Vocabulary) -> Columns:
    try:
        data = xr.load_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not netCDF: {error}") from error
    headings = list(map(str, data.variables))
    found, own = vocabulary.match(headings, path), dict[str, str]()
    for name, index in found.items():
        if (array := data[headings[index]]).dtype.kind not in "iufc":
            raise InputError(f"{path}: {headings[index]!r} must hold numbers.")
        is_wanted = name in vocabulary.parameters or name.endswith(("_abs", "_phase"))
        stated = str(array.attrs.get("units", "")) * is_wanted
        own[name] = vocabulary.unit(headings[index]) or stated
    data = data.rename({headings[i]: name for name, i in found.items() if headings[i] != name})
    return Columns(path, headings, found, {n: data.variables[n] for n in found}, own, True)


def _from_text(path: Path, vocabulary: Vocabulary, description: Description) -> Columns:
    table = read_table(path, vocabulary, description)
    # A unit below a heading tells it apart from its like, as for S11 in dB and in degrees.
    each = zip(table.header, table.units, strict=True)
    whole = [f"{h} ({unit})" if unit and table.header.count(h) > 1 else h for h, unit in each]
    found = vocabulary.match(whole, path)
    for index, heading in enumerate(description.header):
        if heading and not vocabulary.is_known(heading) and index not in found.values():
            raise unknown_name("name in columns", heading, [*vocabulary.names, '""'])
    numbers = table.numbers(found.values(), description.decimal)
    for name in vocabulary.parameters:
        for row in np.flatnonzero(np.isnan(numbers[found[name]]))[:1] if name in found else ():
            raise InputError(
                f"{path}, line {table.rows[row][0]} has no value for {name}. Fill it in on every "
                "line, or remove the line."
            )
    arrays = {name: xr.Variable("point", numbers[index]) for name, index in found.items()}
    own = {name: vocabulary.unit(whole[n]) or table.units[n] for name, n in found.items()}
    lacking = [name for name in vocabulary.parameters if name in found and not own[name]]
    astray = [
        n for n in found if n not in vocabulary.parameters and units.hertz(table.units[found[n]])
    ]
    if table.delimiter == " " and lacking and astray:
        raise InputError(
            f"{path}: the row of units does not line up with the header. Fill its gaps with -."
        )
    return Columns(path, whole, found, arrays, own, table.are_units_aside)


def _to_one_unit(found: Columns, parameters: list[str], description: Description) -> None:
    """A model knows no units, so all its frequencies must share that of the job."""
    stated = {name: found.units[name] for name in parameters if found.units[name]}
    sizes = {name: units.hertz(unit) for name, unit in stated.items() if units.is_frequency(unit)}
    listed = ", ".join(f"{name} is in {unit}" for name, unit in stated.items())
    if description.unit is not None:
        if not sizes:
            raise InputError(
                f"No column of {found.path} has a unit to convert to {description.unit}. Leave "
                f'unit out, or give theirs: units = {{ {next(iter(parameters), "Delta")} = "Hz" }}.'
            )
        for name, size in sizes.items():
            if size is None:
                raise InputError(
                    f"{found.path}: {name} cannot be converted from {stated[name]}. Say what that "
                    f'is in [data], as in units = {{ {name} = "Hz" }}.'
                )
            found.arrays[name] = found.arrays[name] * (size / (units.hertz(description.unit) or 1))
        found.notes.append(f"{listed}. Converted to {description.unit}: {', '.join(sizes)}.")
    elif len({size or stated[name] for name, size in sizes.items()}) > 1:
        advice = f'put unit = "{stated[next(iter(sizes))]}" or another in [data]'
        if not found.are_units_aside and not set(sizes) <= set(description.columns):
            raise InputError(
                f"{found.path}: {listed}. Say which the job's own numbers are in, and all will be "
                f"converted: {advice}."
            )
        found.notes.append(f"{listed}. Nothing is converted: to do that, {advice}.")
    elif stated:
        advice = ' If they are not, name theirs in [data], as in unit = "MHz".' * bool(sizes)
        found.notes.append(
            f"{listed}. The job's numbers are taken to be in the same units.{advice}"
        )
