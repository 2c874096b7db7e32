"""A figure of a fit: the data, the model, what is left, and the path that the optimiser took."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from ..analysis.fitting.curves import MAX_CURVES, PREFIX
from ..analysis.fitting.goodness import POOR, rounded
from .labels import label, setting
from .marks import Axis, Log, curve_colours, draw_map, legend_beside, set_axis
from .scales import Scale, asked

_WIDTH, _MAP_HEIGHT, _CURVE_HEIGHT, _HISTORY_HEIGHT = 11.0, 3.1, 4.2, 2.0
_PANELS_A_ROW = 4
_PARTS = {"real": "Re {}", "imag": "Im {}", "abs": "|{}|"}


@dataclass(frozen=True)
class _Quantity:
    """Real `data` and the `model` at the points that were used, and its smooth `curve` if any."""

    title: str
    axes: list[Axis]
    data: np.ndarray
    model: np.ndarray
    curve: xr.DataArray | None
    scale: Scale

    @property
    def is_map(self) -> bool:
        return len(self.axes) == 2 and len(np.unique(self.axes[1][1])) > MAX_CURVES


def draw_fit(
    result: xr.Dataset, new_figure: Callable[..., Figure], names: list[str], log: Log
) -> Figure:
    """A row for each map or each observable's curves, then the history of the cost and values."""
    rows: list[list[_Quantity]] = []
    for name in names:
        own = list(_quantities(result, name, log))
        rows += [[quantity] for quantity in own] if own[0].is_map else [own]
    history_rows = -(-(1 + result.sizes["parameter"]) // _PANELS_A_ROW)
    heights = [_MAP_HEIGHT if row[0].is_map else _CURVE_HEIGHT for row in rows]
    heights.append(_HISTORY_HEIGHT * history_rows)
    figure = new_figure(figsize=(_WIDTH, sum(heights) + 0.3), layout="constrained")
    *areas, last = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for area, row in zip(areas, rows, strict=True):
        if row[0].is_map:
            _draw_maps(area, row[0], log)
            continue
        panels = area.subplots(2, len(row), sharex=True, height_ratios=[3, 1], squeeze=False)
        for quantity, (both, rest) in zip(row, panels.T, strict=True):
            _draw_curves(both, rest, quantity, log)
        if len(row[0].data):
            legend_beside(panels[0, -1])
    _draw_history(last, result, history_rows)
    goodness = result.attrs.get("goodness", "") if result.converged else "the fit has not converged"
    is_bad = goodness.startswith(POOR) or not result.converged
    figure.suptitle(goodness[:1].upper() + goodness[1:], color="C3" if is_bad else "black")
    return figure


def _quantities(result: xr.Dataset, name: str, log: Log) -> Iterator[_Quantity]:
    array, fitted = result[name], result[f"{name}_fit"]
    used = np.isfinite(array.values + fitted.values).ravel()
    columns = {
        key: column.variable.set_dims(array.sizes).values.ravel()[used]
        for key, column in array.coords.items()
        if column.dtype.kind in "iuf"
    }
    counts = {key: len(np.unique(column)) for key, column in columns.items()}
    varying = sorted((key for key in counts if counts[key] > 1), key=lambda key: -counts[key])
    if (curve := result.get(f"{name}_curve")) is not None:
        varying = [str(dim).removeprefix(PREFIX) for dim in curve.dims]
    axes = [(key, columns[key]) for key in varying]
    if len(axes) not in (1, 2):
        axes = [("point", np.flatnonzero(used))]
    forms: dict[Any, str] = {np.real: _PARTS["real"], np.imag: _PARTS["imag"]}
    if f"{name}_delay" in result.parameter.values:  # the two parts then show mostly the cable
        forms[np.abs] = _PARTS["abs"]
    if not np.iscomplexobj(fitted):
        forms = {np.real: _PARTS.get(fitted.attrs.get("part", result.attrs["part"]), "{}")}
    for part, form in forms.items():
        data, model = (part(own.values.ravel()[used]) for own in (array, fitted))
        own = None if curve is None else curve.copy(data=part(curve.values))
        scale = Scale.of(np.r_[data, model], is_log=asked(name, log))
        yield _Quantity(form.format(label(name)), axes, data, model, own, scale)


def _draw_maps(area: SubFigure, quantity: _Quantity, log: Log) -> None:
    left = quantity.data - quantity.model
    maps = {
        "data": (quantity.data, quantity.scale),
        "fit": (quantity.model, quantity.scale),
        "data − fit": (left, Scale.of(np.r_[left, -left], is_log=False)),
    }
    for panel, (name, shown) in zip(area.subplots(1, 3), maps.items(), strict=True):
        draw_map(panel, quantity.axes[0], quantity.axes[1], *shown, log).set_label(quantity.title)
        panel.set_title(name, fontsize="medium")


def _draw_curves(both: Axes, rest: Axes, quantity: _Quantity, log: Log) -> None:
    data, model, curve = quantity.data, quantity.model, quantity.curve
    (_, x), (family, members) = [*quantity.axes, ("", 0 * data)][:2]
    for member, colour in zip(each := np.unique(members), curve_colours(len(each)), strict=False):
        chosen = np.flatnonzero(members == member)
        chosen = chosen[x[chosen].argsort()]
        line = x[chosen], model[chosen]
        if curve is not None:
            own = curve.sel({PREFIX + family: member}) if family else curve
            own = own.sel({own.dims[0]: slice(*line[0][[0, -1]])})
            line = own[own.dims[0]].values, own.values
        names = (setting(family, member), None) if family else ("fit", "data")
        both.plot(*line, color=colour if family else "black", lw=1.3, label=names[0], zorder=1)
        style: Any = {"ms": 3.5 if len(chosen) < 200 else 1.5, "color": colour, "mew": 0}
        both.plot(x[chosen], data[chosen], "o", label=names[1], zorder=2, **style)
        rest.plot(x[chosen], (data - model)[chosen], "o", **style)
    both.set_yscale(**quantity.scale.axis())
    both.set_ylabel(quantity.title)
    rest.set_ylabel("data − fit")
    rest.axhline(0, color="grey", lw=0.8, zorder=1)
    if len(x):
        set_axis(rest, "x", quantity.axes[0], log)


def _draw_history(area: SubFigure, result: xr.Dataset, rows: int) -> None:
    names = result.parameter.values
    columns = min(1 + len(names), _PANELS_A_ROW)
    cost, *others = panels = [area.add_subplot(rows, columns, 1 + n) for n in range(1 + len(names))]
    cost.plot(result.iteration, result.cost, ".-", color="black")
    cost.set(
        ylabel="cost", yscale="log" if 0 < 10 * result.cost.min() < result.cost[0] else "linear"
    )
    for panel, name in zip(others, names, strict=True):
        own = result.sel(parameter=name)
        value, error = own.value.item(), own.standard_error.item()
        panel.plot(result.iteration, own.history, ".-")
        panel.set_ylabel(label(name))
        panel.set_title(rounded(value, error).replace("+/-", "±"), fontsize="medium")
        if np.isfinite(error):
            panel.axhspan(value - error, value + error, color="C0", alpha=0.2, lw=0)
    for panel in panels:
        panel.set_xlabel("iteration")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
