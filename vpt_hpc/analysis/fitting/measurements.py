"""Measured data as points of a model, and as the real numbers that a fit compares."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, unknown_name
from ...models.formulas import trial
from ...models.model import Model, needed_parameters, select_observables
from ...models.observables import Observable, walk

PARTS = "real", "imag", "abs"


class Measurements:
    """The points with something measured. `values` has their parameters, except the `fitted`.

    `data` and `weights` hold each observable as given, on the dimensions of `layout`. `names` are
    the parameters of the model and of its observables, and `axes` those that vary, finest first.
    """

    def __init__(
        self,
        model: Model,
        data: Any,
        parameters: Any,
        fitted: Collection[str],
        observables: Any,
        weights: Any,
        part: Any,
    ) -> None:
        self.model, self.is_weighted = model, weights is not None
        self.observables, arrays = _select(model, data, observables)
        self.parts = _by_observable(part, arrays, "part")
        for own in self.parts.values():
            if own is not None and own not in PARTS:
                raise unknown_name("part", own, PARTS)
        self._needed = needed_parameters(model, self.observables.values())
        self.names = tuple(dict.fromkeys(model.parameters + self._needed))
        self._has_phase = {}
        for name, kind in self.observables.items():
            if (sample := sample_of(model, kind)).ndim > 1:
                raise InputError(f"{name!r} is a list. Give each entry a name and data of its own.")
            self._has_phase[name] = np.iscomplexobj(sample)
        for name in fitted:
            if name not in self.names:
                raise unknown_name("parameter", name, self.names)
        self.data = dict(zip(arrays, xr.broadcast(*arrays.values()), strict=True))
        self.layout = next(iter(self.data.values()))
        each = _by_observable(weights, arrays, "weights").items()
        self.weights = {name: _weights(given, name, self.data[name]) for name, given in each}
        for name, array in self.data.items():
            self._check(name, array.values)
        used = {
            name: ~np.isnan(array.values.ravel()) & (self.weights[name].ravel() != 0)
            for name, array in self.data.items()
        }
        self.points = np.flatnonzero(np.any(list(used.values()), axis=0))
        self._used = {name: mask[self.points] for name, mask in used.items()}
        self._roots = {name: self._root_weights(name) for name in self.data}
        self.target = self.stacked({n: a.values.ravel()[self.points] for n, a in self.data.items()})
        self.values = self._parameters(data, parameters, fitted)
        counts = {name: len(np.unique(column)) for name, column in self.values.items()}
        self.axes = sorted((name for name in counts if counts[name] > 1), key=lambda n: -counts[n])

    def _check(self, name: str, array: np.ndarray) -> None:
        if array.dtype.kind not in "iufc" or np.isinf(array).any():
            raise InputError(f"The data of {name!r} must be finite numbers, or NaN where missing.")
        has_phase = np.iscomplexobj(array) and np.any(array.imag[~np.isnan(array)])
        if has_phase and not self.is_complex(name):
            cause = f'part = "{self.parts[name]}"' if self.parts[name] else "the observable"
            raise InputError(
                f"The data of {name!r} are complex, but {cause} is real. Give real data."
            )
        if self.is_complex(name) and not np.iscomplexobj(array):
            raise InputError(
                f"{name!r} is complex, but its data are real. Say what they are, in [fit] or to "
                'fit: part = "abs" for the magnitude, or else "real" or "imag".'
            )

    def is_complex(self, name: str) -> bool:
        return self.parts[name] is None and self._has_phase[name]

    def rows(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of `points` have an observable, and there the roots of its weights and its data."""
        used, data = self._used[name], self.data[name].values.ravel()[self.points]
        return used, self._roots[name], (data if self.is_complex(name) else data.real)[used]

    def _root_weights(self, name: str) -> np.ndarray:
        weights = self.weights[name].ravel()[self.points][self._used[name]]
        if not np.all(np.isfinite(weights) & (weights > 0)):
            raise InputError(
                f"The weights of {name!r} must be finite and not negative wherever there are "
                "data. A weight of 0 leaves a point out."
            )
        return np.sqrt(weights)

    def _parameters(self, data: Any, given: Any, fitted: Collection[str]) -> dict[str, np.ndarray]:
        if not isinstance(given, Mapping):
            raise InputError("Give the known parameters as a dictionary of names and numbers.")
        values = {}
        for name, number in given.items():
            if name not in self.names:
                raise unknown_name("parameter", name, self.names)
            if name in fitted:
                raise InputError(f"{name!r} is both known and to be fitted. Leave one out.")
            if np.ndim(number) or np.asarray(number).dtype.kind not in "iuf":
                raise InputError(
                    f"Parameter {name!r} must be one real number. One that varies is a "
                    "coordinate of the data."
                )
            values[name] = np.full(len(self.points), float(number))
        for name in self.names:
            if name not in data.coords or not set(data[name].dims) <= set(self.layout.dims):
                continue
            column = data[name].variable.set_dims(self.layout.sizes).values.ravel()[self.points]
            if column.dtype.kind not in "iuf" or not np.isfinite(column).all():
                raise InputError(f"The coordinate {name!r} must be a real number at every point.")
            if name in fitted and len(np.unique(column)) > 1:
                raise InputError(f"{name!r} varies in the data, so it cannot be fitted as well.")
            if name in values and not np.allclose(values[name], column, rtol=1e-6, atol=0):
                raise InputError(
                    f"{name!r} is given as {given[name]:g}, but the data have other values for "
                    "it. Leave out one of the two."
                )
            if name not in fitted:
                values.setdefault(name, column.astype(float))
        if missing := [name for name in self._needed if name not in (*values, *fitted)]:
            found = ", ".join(map(str, data.coords)) or "none"
            raise InputError(
                f"No value for {', '.join(missing)}. Each parameter must be known, be fitted, or "
                f"be a coordinate of the data, which has: {found}."
            )
        return values

    def at(self, fitted: Mapping[str, float]) -> list[dict[str, float]]:
        """All parameters at each point."""
        rows = range(len(self.points))
        return [{**fitted, **{name: own[n] for name, own in self.values.items()}} for n in rows]

    def part_of(self, name: str, values: np.ndarray) -> np.ndarray:
        """The part of an observable that was measured."""
        return getattr(np, self.parts[name] or "asarray")(values)

    def slopes_of(self, name: str, values: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """The derivatives of that part."""
        if self.parts[name] == "abs":
            return (np.exp(-1j * np.angle(values))[:, None] * derivatives).real
        return self.part_of(name, derivatives)

    def stacked(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Arrays with one row a point as weighted real rows, two for each complex measurement."""
        blocks = []
        for name, roots in self._roots.items():
            weighted = (arrays[name][self._used[name]].T * roots).T
            blocks += [weighted.real, weighted.imag] if self.is_complex(name) else [weighted.real]
        return np.concatenate(blocks)

    def shaped(self, per_point: np.ndarray) -> xr.DataArray:
        """Values at `points` laid out like the data, with NaN elsewhere."""
        whole = np.full(self.layout.size, np.nan, per_point.dtype)
        whole[self.points] = per_point
        return xr.DataArray(whole.reshape(self.layout.shape), self.layout.coords, self.layout.dims)


def sample_of(model: Model, kind: Observable) -> np.ndarray:
    """A made-up value, which shows whether an observable is complex or a list."""
    names = model.parameters + needed_parameters(model, [kind])
    return trial(kind, model, dict.fromkeys(names, np.full(1, 0.7)))


def _select(
    model: Model, data: Any, observables: Any
) -> tuple[dict[str, Observable], dict[str, xr.DataArray]]:
    if isinstance(data, xr.DataArray):
        if observables is None and data.name is None:
            raise InputError('Say what the data are: name them, or pass observables=["name"].')
        selected = select_observables(model, [data.name] if observables is None else observables)
        if len(selected := _without_inputs(selected, [data.name])) != 1:
            raise InputError("A DataArray holds one observable. Name one, or pass a Dataset.")
        return selected, dict.fromkeys(selected, data)
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"The data must be an xarray DataArray or Dataset, not {type(data).__name__}, as in "
            'xr.DataArray(values, coords={"Delta": detunings}, name="n").'
        )
    if observables is None:
        observables = [name for name in select_observables(model, None) if name in data]
        observables = observables or [name for name in model._named if name in data]
    if not (selected := _without_inputs(select_observables(model, observables), list(data))):
        raise InputError(
            f"The data have none of the model's observables: {', '.join(model._named)}. "
            "Rename a variable, or pass observables."
        )
    for name in selected:
        if name not in data:
            raise unknown_name("data variable", name, list(map(str, data)))
    return selected, {name: data[name] for name in selected}


def _without_inputs(selected: dict[str, Observable], measured: list[Any]) -> dict[str, Observable]:
    """An observable that others are functions of needs no data of its own."""
    inputs = [part for kind in selected.values() for part in walk([kind]) if part is not kind]
    return {n: kind for n, kind in selected.items() if n in measured or kind not in inputs}


def _by_observable(given: Any, names: Collection[str], what: str) -> dict[str, Any]:
    """From one value for all, or from a dictionary that has some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    for key in given:
        if key not in names:
            raise unknown_name(f"observable in {what}", key, names)
    return {name: given.get(name) for name in names}


def inverse_squares(sigma: Any) -> Any:
    """The weights that some standard deviations stand for."""
    if isinstance(sigma, Mapping):
        return {name: inverse_squares(own) for name, own in sigma.items()}
    array = sigma if isinstance(sigma, xr.DataArray) else np.asarray(sigma)
    if array.dtype.kind not in "iuf" or np.any(array <= 0):
        raise InputError("sigma must be real numbers above zero.")
    return array**-2.0


def _weights(given: Any, name: str, like: xr.DataArray) -> np.ndarray:
    try:
        if isinstance(given, xr.DataArray):
            given = given.reindex_like(like).variable.set_dims(like.sizes).values
        weights = np.broadcast_to(1.0 if given is None else given, like.shape)
        return weights.astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The weights of {name!r} must be real numbers that fit the data's shape "
            f"{dict(like.sizes)}."
        ) from error
