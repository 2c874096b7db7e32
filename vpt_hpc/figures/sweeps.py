"""A figure of a sweep: curves along one parameter, and maps over two."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .labels import setting
from .marks import Log, curve_colours, draw_map, legend_beside, set_axis
from .panels import Panel, arranged, entries, panels_of

_PANEL_INCHES, _LEGEND_INCHES = (3.9, 3.2), 1.1
_PANELS_A_ROW = 3
_FEW_ANCHORS = 0.2
_UNSOLVED = "#e8112d"
_ANCHOR: Any = {"ls": "", "marker": "o", "ms": 3.5, "mfc": "white", "mec": "black", "mew": 0.6}


def draw_sweep(
    data: xr.Dataset,
    new_figure: Callable[..., Figure],
    names: list[str],
    log: Log,
    anchors: bool | None,
) -> Figure:
    """One panel for each real quantity, and a row of them if a larger grid needs slices."""
    data, axes = arranged(data)
    groups = [list(panels_of(data, name, axes, log)) for name in names]
    panels = [panel for group in groups for panel in group]
    if anchors is None:
        are_curves = all(panel.axes == axes[:1] for panel in panels)
        anchors = are_curves and 0 < data.anchor.mean().item() <= _FEW_ANCHORS
    slices = len({panel.where for panel in panels})
    columns = slices if 1 < slices <= 4 and len(panels) > slices else _PANELS_A_ROW
    columns = 2 if len(panels) == 4 else min(columns, len(panels))
    rows = -(-len(panels) // columns)
    legends = max(-(-len(_curves(panel)) // 15) * (len(_curves(panel)) > 1) for panel in panels)
    size = columns * (_PANEL_INCHES[0] + legends * _LEGEND_INCHES), rows * _PANEL_INCHES[1] + 0.6
    figure = new_figure(figsize=size, layout="constrained")
    for index, panel in enumerate(panels):
        area, where = figure.add_subplot(rows, columns, index + 1), panel.where
        if len(panel.axes) == 2:
            _draw_map(area, panel, log, anchors)
            where = f"{panel.title} at {where}" if where else panel.title
        elif panel.axes:
            _draw_curves(area, panel, log, anchors)
        else:
            _draw_values(area, panel)
        letter = f"({chr(ord('a') + index)})  " if 1 < len(panels) <= 26 else ""
        area.set_title(letter + where, loc="left", fontsize="medium")
    fixed = [setting(name, value.item()) for name, value in data.coords.items() if not value.ndim]
    fixed += ["some slices only"] * any(panel.is_sample for panel in panels)
    figure.suptitle(",  ".join(fixed), fontsize=10, wrap=True)
    _add_legend(figure, data, anchors)
    return figure


def _curves(panel: Panel) -> list[tuple[str, dict[Any, int]]]:
    if len(panel.axes) != 1:
        return []
    return list(entries(panel.data, [d for d in panel.data.value.dims if d != panel.axes[0]]))


def _draw_map(area: Axes, panel: Panel, log: Log, anchors: bool) -> None:
    data, (x, y) = panel.data, panel.axes
    arrays = xr.broadcast(data[x], data[y], data.value, data.anchor, data.converged)
    across, up, values, anchor, solved = (array.values.ravel() for array in arrays)
    draw_map(area, (x, across), (y, up), values, panel.scale, log)
    if anchors:
        # Marks shrink as they multiply, so that they always cover about the same part of the map.
        size, anchor = float(np.clip(1200 / max(anchor.sum(), 1), 0.2, 12)), anchor & solved
        style: Any = {"edgecolors": "black", "linewidths": 0.14 * size**0.5}
        area.scatter(across[anchor], up[anchor], size, "white", **style)
    if not solved.all():
        size = float(np.clip(6000 / (~solved).sum(), 1, 16))
        style = {"marker": "x", "linewidths": 0.8, "clip_on": False}
        area.scatter(across[~solved], up[~solved], size, _UNSOLVED, **style)


def _draw_curves(area: Axes, panel: Panel, log: Log, anchors: bool) -> None:
    (data,), (x,), curves = xr.broadcast(panel.data), panel.axes, _curves(panel)
    places = data[x].values
    for (name, place), colour in zip(curves, curve_colours(len(curves)), strict=True):
        own = data.isel(place)
        values, anchor = own.value.values, own.anchor.values
        if panel.scale.is_positive_log:
            values = np.where(values >= panel.scale.least, values, np.nan)
        # A point between two gaps has no line, so it needs a mark.
        padded = np.pad(np.isfinite(values), 1)
        marked = np.flatnonzero((~padded[:-2] & ~padded[2:]) | (len(places) <= 20))
        form = ".-" if len(marked) else "-"
        area.plot(places, values, form, markevery=list(marked), color=colour, label=name, lw=1.3)
        if anchors:
            area.plot(places[anchor], values[anchor], zorder=3, **_ANCHOR)
        if len(missing := places[~own.converged.values]):
            floor = area.get_xaxis_transform()
            area.plot(missing, 0 * missing + 0.03, "x", color=_UNSOLVED, ms=4, transform=floor)
    set_axis(area, "x", (x, places), log)
    area.set_yscale(**panel.scale.axis())
    area.set_ylabel(panel.title)
    if len(curves) > 1:
        legend_beside(area)


def _draw_values(area: Axes, panel: Panel) -> None:
    data = panel.data
    names, places = zip(*entries(data, list(data.value.dims)), strict=True)
    bars = area.barh(names, [data.value[place].item() for place in places], 0.5)
    area.bar_label(bars, fmt="%.6g", padding=3, fontsize="small")
    area.set_xscale(**panel.scale.axis())
    area.margins(0.5, 1 / len(names))
    area.set_xlabel(panel.title)
    if not data.converged.item():
        area.plot(0.5, 0.5, "x", color=_UNSOLVED, transform=area.transAxes)


def _add_legend(figure: Figure, data: xr.Dataset, shows_anchors: bool) -> None:
    anchors, unsolved = int(data.anchor.sum()), int((~data.converged).sum())
    marks = {}
    if shows_anchors:
        marks[f"anchors ({anchors:,} of {data.anchor.size:,} points)"] = Line2D([], [], **_ANCHOR)
    if unsolved:
        marks[f"not solved ({unsolved:,})"] = Line2D([], [], ls="", marker="x", color=_UNSOLVED)
    if marks:
        style = {"ncols": 2, "frameon": False, "fontsize": "small", "handletextpad": 0}
        figure.legend(marks.values(), marks, loc="outside lower center", **style)
