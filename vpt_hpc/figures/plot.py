"""The figure of any result."""

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from ..analysis.fitting.fit import fitted_observables
from ..errors import InputError, unknown_name
from ..runtime.result import observables_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    data: xr.Dataset | xr.DataArray,
    *,
    observables: Sequence[str] | None = None,
    log: Sequence[str] | None = None,
    anchors: bool | None = None,
) -> "Figure":
    """A Matplotlib figure of a result or a fit, with a panel for each of the `observables`.

    `log` names the observables and parameters that get a logarithmic scale. Without it, those do
    that span many decades. `anchors` says whether to mark the points that were solved in full. By
    default only curves do, and only if the marks are few.

    >>> from vpt_hpc import models, sweep
    >>> data = sweep(models.kerr(8), {"Delta": [-1, 0, 1], "K": 1, "F": 0.1, "kappa": 1})
    >>> plot(data, observables=["n"], log=["n"]).axes[0].get_yscale()
    'log'
    """
    from matplotlib import pyplot

    return draw(data, pyplot.figure, observables, log, anchors)


def draw(
    data: Any,
    new_figure: Callable[..., "Figure"],
    observables: Any = None,
    log: Any = None,
    anchors: bool | None = None,
) -> "Figure":
    from .fits import draw_fit  # Matplotlib is slow to import
    from .sweeps import draw_sweep

    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"plot takes a result, not {type(data).__name__}. Open a file with vpt.load first."
        )
    fitted = fitted_observables(data)
    drawable = fitted or [str(n) for n, own in data.data_vars.items() if own.dtype.kind in "iufc"]
    drawable = [name for name in drawable if "row" not in data[name].dims]
    usual = fitted or [name for name in observables_of(data) if name in drawable] or drawable
    names = usual if observables is None else _names(observables, drawable, "observable")
    if not names:
        raise InputError(f"There is nothing to draw. Name one of: {', '.join(drawable)}.")
    if log is not None:
        numeric = [str(name) for name, own in data.coords.items() if own.dtype.kind in "iuf"]
        log = _names(log, [*drawable, *numeric], "name in log")
    if fitted and anchors:
        raise InputError("A fit has no anchors to mark. Leave that out.")
    if fitted:
        return draw_fit(data, new_figure, names, log)
    return draw_sweep(data, new_figure, names, log, anchors)


def _names(given: Any, valid: Collection[str], kind: str) -> list[str]:
    if not isinstance(given, Collection):
        raise InputError(f'Give a list of names, such as ["{next(iter(valid))}"], not {given!r}.')
    for name in (names := [given] if isinstance(given, str) else list(given)):
        if name not in valid:
            raise unknown_name(kind, name, valid)
    return names
