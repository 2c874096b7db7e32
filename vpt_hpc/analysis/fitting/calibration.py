"""The unknown gain, offset and cable delay between a model's values and raw data.

For each trial of the model they have a best value that takes no solve, so the optimiser never sees
them. That is variable projection, and it needs no guess for them.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from ...errors import InputError, unknown_name
from .measurements import Measurements

_WIDEST_SCAN, _LATER_SCAN = 2000, 16
"""Steps to each side, of a quarter turn across the data each."""


class Instrument(NamedTuple):
    """What turns a value into data: gain × exp(i delay x) × value + offset."""

    gain: Any = 1.0
    offset: Any = 0.0
    delay: float = 0.0

    def phase(self, x: Any) -> Any:
        return np.exp(1j * self.delay * x) if self.delay else np.ones(np.shape(x))

    def __call__(self, values: Any, x: Any) -> Any:
        return self.gain * self.phase(x) * values + self.offset


class Calibration:
    """Finds the `Instrument` of each observable. `names` are those of its real unknowns.

    `x` has the parameter that a delay goes with, from `origin`: zero, or the nearest value to it.
    """

    def __init__(self, measured: Measurements, gain: Any, offset: Any, delay: Any) -> None:
        for key, given in ("gain", gain), ("offset", offset):
            if not isinstance(given, bool | np.bool_):
                raise InputError(f"{key} must be true or false, not {given!r}. It needs no guess.")
        self.measured, self.axis = measured, delay
        self.free = ["gain"] * bool(gain) + ["offset"] * bool(offset) + ["delay"] * bool(delay)
        self.x, self.origin, self._delays = np.zeros(len(measured.points)), 0.0, dict[str, float]()
        if delay is not None:
            if not isinstance(delay, str) or delay not in measured.axes:
                raise unknown_name("swept frequency for delay", delay, measured.axes)
            if not any(map(measured.is_complex, measured.data)):
                raise InputError("A delay turns the phase, and these data have none. Leave it out.")
            column = measured.values[delay]
            self.origin = float(np.clip(0, column.min(), column.max()))
            self.x = column - self.origin
        self.names = ["_".join(filter(None, unknown)) for unknown in self._unknowns()]

    def _unknowns(self) -> Iterator[tuple[str, str, str]]:
        """The observable, the key, and the part of a complex number, if any."""
        for name in self.measured.data:
            is_complex = self.measured.is_complex(name)
            for key in self.free:
                parts = ["real", "imag"] if is_complex else [""]
                for part in [""] * is_complex if key == "delay" else parts:
                    yield name, key, part

    def best(self, name: str, values: np.ndarray) -> Instrument:
        """For the model's values of an observable at the measured points."""
        used, roots, data = self.measured.rows(name)
        values, x, linear = values[used], self.x[used], [k for k in self.free if k != "delay"]

        def solved(delay: float) -> tuple[float, Instrument]:
            turned = Instrument(delay=delay)(values, x)
            columns = {"gain": turned, "offset": np.ones(len(x))}
            matrix = np.reshape([columns[key] * roots for key in linear], (-1, len(x))).T
            target = (data - turned * ("gain" not in linear)) * roots
            norms = np.linalg.norm(matrix, axis=0) + 1e-300
            found = np.linalg.lstsq(matrix / norms, target, rcond=None)[0] / norms
            instrument = Instrument(**dict(zip(linear, found, strict=True)), delay=delay)
            return float(np.linalg.norm(target - matrix @ found)), instrument

        if not self.free or not len(x):
            return Instrument()
        if self.axis is None or not self.measured.is_complex(name) or not np.ptp(x):
            return solved(0)[1]
        # The cost has a minimum for every turn. Past half a turn a point, they only repeat.
        step, centre = np.pi / 2 / np.ptp(x), self._delays.get(name, 0)
        count = min(int(np.pi / np.median(np.diff(np.unique(x))) / step), _WIDEST_SCAN)
        count = min(count, _LATER_SCAN) if name in self._delays else count
        turns = min(range(-count, count + 1), key=lambda n: solved(centre + n * step)[0])
        centre += turns * step
        search = {"bounds": (-1, 1), "method": "bounded", "options": {"xatol": 1e-11}}
        share = scipy.optimize.minimize_scalar(lambda n: solved(centre + n * step)[0], **search).x
        self._delays[name] = centre + share * step
        return solved(self._delays[name])[1]

    def values(self, instruments: Mapping[str, Instrument]) -> np.ndarray:
        each = ((getattr(instruments[name], key), part) for name, key, part in self._unknowns())
        return np.array([np.imag(own) if part == "imag" else np.real(own) for own, part in each])

    def derivatives(self, name: str, instrument: Instrument, values: np.ndarray) -> np.ndarray:
        """Those of the calibrated `values`, with a column for each of `names`."""
        turned = instrument.phase(self.x) * values
        slopes = {"gain": turned, "offset": 1, "delay": 1j * self.x * instrument.gain * turned}
        found = np.zeros((len(values), len(self.names)), complex)
        for column, (owner, key, part) in enumerate(self._unknowns()):
            found[:, column] = (owner == name) * (1j if part == "imag" else 1) * slopes[key]
        return found
