"""Which axes and colours are linear, logarithmic or diverging."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize, SymLogNorm

from ..errors import InputError

_MANY_DECADES = 1e3
_VISIBLE = 0.01
"""Values of the other sign that are below this share of the largest do not make data signed."""


@dataclass(frozen=True)
class Scale:
    """How some values are shown. `least` is the smallest size that is not zero within its error."""

    low: float
    high: float
    least: float
    is_log: bool

    @classmethod
    def of(cls, values: Any, errors: Any = 0, is_log: bool | None = None) -> "Scale":
        values = np.where(np.abs(values) <= errors, 0, values)
        values = values[np.isfinite(values)]
        if not len(sizes := np.abs(values[values != 0])):
            return cls(0, 0, 1, bool(is_log))
        low, high = values.min(), values.max()
        # A quantity that vanishes somewhere always spans decades, so more of it must be small.
        small = sizes.min() if low > 0 else np.quantile(sizes, 0.25)
        is_wide = low >= 0 and high >= _MANY_DECADES * small
        return cls(low, high, sizes.min(), bool(is_wide if is_log is None else is_log))

    @property
    def _threshold(self) -> float:
        """Where a logarithmic scale through zero turns linear."""
        return 10 ** np.floor(np.log10(max(self.least, 1e-8 * max(-self.low, self.high))))

    @property
    def is_positive_log(self) -> bool:
        return self.is_log and self.low >= 0 and self.high > 0

    def axis(self) -> dict[str, Any]:
        """The arguments of `set_yscale`."""
        if self.is_positive_log:
            return {"value": "log", "nonpositive": "mask"}
        return (
            {"value": "symlog", "linthresh": self._threshold}
            if self.is_log
            else {"value": "linear"}
        )

    def colours(self) -> dict[str, Any]:
        """The arguments of `pcolormesh`. Zeros on a logarithmic scale get its lowest colour."""
        reach = max(-self.low, self.high) or 1
        if self.is_positive_log:
            return {"norm": LogNorm(self.least, self.high, clip=True)}
        if self.is_log:
            return {"norm": SymLogNorm(self._threshold, vmin=-reach, vmax=reach), "cmap": "RdBu_r"}
        if min(-self.low, self.high) > _VISIBLE * reach:
            return {"norm": Normalize(-reach, reach), "cmap": "RdBu_r"}
        return {"norm": Normalize(self.low, self.high)}

    def shown(self, values: np.ndarray) -> np.ndarray:
        return np.maximum(values, self.least) if self.is_positive_log else values


def asked(name: Any, log: Collection[str] | None) -> bool | None:
    """Whether the user wants an observable logarithmic, or None if that is left open."""
    return None if log is None else name in log


def spacing(name: Any, places: np.ndarray, log: Collection[str] | None) -> str:
    """Logarithmic if asked for, or for values that were spaced that way over more than a decade."""
    places = np.unique(places)
    if name in (log or ()):
        if places[0] <= 0:
            raise InputError(f"{name} has values of 0 or less, so it has no logarithmic axis.")
        return "log"
    if len(places) < 3 or places[0] <= 0 or places[-1] <= 10 * places[0]:
        return "linear"
    steps = np.diff(np.log(places))
    is_piled_up = (
        len(places) > 20 and np.median(places) < 0.15 * places[-1]
    )  # as if drawn at random
    return "log" if steps.max() < 2 * steps.min() or is_piled_up else "linear"


def edges(places: np.ndarray, scale: str) -> np.ndarray:
    """Those of the cells around some ascending values."""
    padded = np.pad(np.log(places) if scale == "log" else places, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if scale == "log" else middles
