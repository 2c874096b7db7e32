"""Measured observables and their weights, from columns of parts, magnitudes, phases and errors."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from ...errors import InputError
from . import units
from .columns import Columns, read_columns
from .description import Description
from .vocabulary import FOR_ALL, Vocabulary, has_parts

_FULL_TURN = 6.3


@dataclass(frozen=True)
class LabData:
    """A file's measurements. Of some it has only `magnitudes`.

    Its `weights` are 1/σ² exactly if it `has_sigma`. `notes` say how it was understood.
    """

    data: xr.Dataset
    magnitudes: list[str]
    weights: dict[str, xr.DataArray]
    has_sigma: bool
    unused: list[str]
    notes: list[str]


def read_data(
    path: Path, vocabulary: Vocabulary, description: Description, part: str | None = None
) -> LabData:
    """With a `part`, the job has said what real data are, and no phase is looked for."""
    found = read_columns(path, vocabulary, description)
    own_names = {*vocabulary.parameters, *vocabulary.observables}
    variables, magnitudes, weights, have_sigma = {}, [], {}, []
    for name in vocabulary.observables:
        size = _choose_columns(found, name, name in vocabulary.complex, part, own_names)
        if size is not None:
            values = _from_polar(found, name, size)
            magnitudes += [name] * (not np.iscomplexobj(values))
        elif (cartesian := _from_parts(found, name, description)) is not None:
            values = cartesian
        else:
            continue
        variables[name] = values.conj() if description.conjugate else values
        is_absolute = False
        if key := _error_column(found, name, own_names):
            own, is_absolute = _weights(found, key, values, name, size)
            weights[name] = xr.DataArray(own)
        have_sigma.append(is_absolute)
    if not variables:
        raise InputError(_nothing_found(found, vocabulary))
    if description.conjugate and not any(map(np.iscomplexobj, variables.values())):
        raise InputError(
            f"{path} has no column that is known as a phase or an imaginary part. Name"
            " that under columns in [data], or leave out conjugate."
        )
    coordinates = {n: found.arrays[n] for n in vocabulary.parameters if n in found.arrays}
    data = xr.Dataset(variables, coordinates)
    return LabData(data, magnitudes, weights, all(have_sigma), found.unused, found.notes)


def _nothing_found(found: Columns, vocabulary: Vocabulary) -> str:
    name, unused = vocabulary.likeliest(" ".join(found.headings)), found.unused or ["heading"]
    keys = [name]
    if name in vocabulary.complex and len(unused) > 1:
        is_polar = re.search("mag|amp|abs|db|phase|deg|rad", " ".join(unused[-2:]), re.IGNORECASE)
        keys = [f"{name}_{part}" for part in (("abs", "phase") if is_polar else ("real", "imag"))]
    pairs = (f'{key} = "{own}"' for key, own in zip(keys, unused[-len(keys) :], strict=True))
    return (
        f"{found.path} has none of the observables {', '.join(vocabulary.observables)}, only: "
        f"{', '.join(found.headings)}. Say which column is which in [data], such as columns = "
        f"{{ {', '.join(pairs)} }}."
    )


def _choose_columns(
    found: Columns, name: str, is_complex: bool, part: str | None, own_names: set[str]
) -> str | None:
    """The column of an observable's magnitude, if it is made from that. Drops needless ones."""
    arrays, polar = (
        found.arrays,
        [k for k in (f"{name}_abs", f"{name}_phase") if k not in own_names],
    )
    if not is_complex or len(polar) < 2:
        return None
    size, phase = polar
    in_decibels = name in arrays and units.is_decibel(found.units[name])
    if has_parts(name, arrays):
        found.drop(*[name] * in_decibels)
    elif name in arrays and (np.iscomplexobj(arrays[name]) or part in ("real", "imag")):
        found.drop(*polar)
    elif name in arrays:
        found.drop(size, *[phase] * bool(part))
        if phase in arrays or in_decibels or part == "abs":
            return name
    elif size in arrays:
        found.drop(*[phase] * bool(part))
        return size
    return None


def _from_polar(found: Columns, name: str, size: str) -> xr.Variable:
    values, path = _real(found, size), found.path
    if units.is_decibel(found.units[size]):
        values = 10 ** (values / 20)
        found.notes.append(f"{found.heading(size)!r} is read as 20 log10 |{name}|.")
    elif (values < 0).sum() > (values > 0).sum():
        raise InputError(
            f"{path}: the magnitude {found.heading(size)!r} is mostly negative. If it is in "
            f'decibels, put units = {{ {size} = "dB" }} in [data].'
        )
    if (key := f"{name}_phase") not in found.arrays:
        return values
    phases, unit = _real(found, key), found.units[key]
    factor = units.radians(unit or "rad")
    if factor is None or (not unit and abs(phases).max() > _FULL_TURN):
        raise InputError(
            f"{path}: the phase {found.heading(key)!r} may be in degrees or in radians. Put "
            f'units = {{ {key} = "deg" }} in [data], or else "rad".'
        )
    found.notes += [f"{found.heading(key)!r} is read in radians."] * (not unit)
    return values * np.exp(1j * factor * phases)


def _real(found: Columns, key: str) -> xr.Variable:
    if np.iscomplexobj(found.arrays[key].values):
        raise InputError(f"{found.path}: {key} must be real numbers.")
    return found.arrays[key]


def _from_parts(found: Columns, name: str, description: Description) -> xr.Variable | None:
    path = found.path
    present = [key for key in (name, f"{name}_real", f"{name}_imag") if key in found.arrays]
    for key in present:
        if units.is_decibel(found.units[key]) and not (
            key in description.columns or found.are_units_aside
        ):
            raise InputError(
                f"{path}: {key} is in decibels, which are converted only for the magnitude of a "
                f"complex observable. If the model's {name} is in decibels too, put columns = "
                f'{{ {key} = "{found.heading(key)}" }} in [data]. Otherwise convert the column.'
            )
    if present in ([], [name]):
        return found.arrays.get(name)
    if name in present:
        raise InputError(f"{path} has both {name} and {present[1]}. Remove one.")
    if len(present) == 1:
        raise InputError(
            f"{path} has {present[0]}, but not the other part. Add that, or call the column "
            f'{name} and put part = "{present[0][-4:]}" in [fit].'
        )
    if len(own := {found.units[key] for key in present} - {""}) > 1:
        raise InputError(
            f"{path} has {name} in {' and '.join(sorted(own))}. Give both parts in one."
        )
    return _real(found, present[0]) + 1j * _real(found, present[1])


def _error_column(found: Columns, name: str, own_names: set[str]) -> str:
    """The observable's own weights or standard deviations, or else those for all, or nothing."""
    for keys in ([f"{name}_{kind}" for kind in FOR_ALL], FOR_ALL):
        if len(present := [key for key in keys if key in found.arrays.keys() - own_names]) > 1:
            raise InputError(f"{found.path} has both {' and '.join(present)}. Remove one.")
        if present:
            return present[0]
    return ""


def _weights(
    found: Columns, key: str, values: xr.Variable, name: str, size: str | None
) -> tuple[xr.Variable, bool]:
    """Also whether they are 1/σ² in the unit of the values. `size` is the column of a magnitude."""
    if key.endswith("weight"):
        return found.arrays[key], False
    sigma, unit, is_absolute = found.arrays[key].real, found.units[key], True
    theirs = next(found.units[k] for k in (size, name, f"{name}_real") if k in found.arrays)
    if (values.notnull() & ~(sigma > 0)).any():
        raise InputError(f"{found.path}: {key} must be above zero wherever there is a value.")
    if size and units.is_decibel(theirs) and not unit:
        raise InputError(
            f"{found.path}: {key} may be in decibels, like the data, or not. Put units = "
            f'{{ {key} = "dB" }} in [data], or else "linear".'
        )
    if units.is_decibel(unit) and (size or np.iscomplexobj(values)):
        sigma = sigma * abs(values) * np.log(10) / 20
    elif unit == "%" != theirs:
        sigma = sigma * abs(values) / 100
    elif unit not in ("", "linear", theirs) and (theirs or units.is_known(unit)):
        found.notes.append(f"{key} is in {unit}, unlike {name}, so it gives only relative weights.")
        is_absolute = False
    return sigma.where(sigma > 0) ** -2.0, is_absolute
