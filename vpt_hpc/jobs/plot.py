"""A figure of a result: curves along one parameter, and maps over two."""

import io
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..errors import InputError, unknown_name
from .files import write_atomically
from .labels import label, setting
from .result import observables_of

_PANEL_INCHES = 3.9, 3.15
_PANELS_A_ROW = 3
_MAX_CURVES = 8
"""An axis with more values than this becomes the second side of a map."""
_MAX_SLICES = 4
_UNSOLVED = "#e8112d"


def plot_result(data: xr.Dataset, path: Path) -> None:
    save_figure(draw(data), path)


def save_figure(figure: Figure, path: Path) -> None:
    """In the format that the name ends with."""
    kind, kinds = path.suffix[1:].lower() or "png", FigureCanvasBase.get_supported_filetypes()
    if kind not in kinds:
        raise unknown_name("figure format", kind, kinds)
    content = io.BytesIO()
    try:
        figure.savefig(content, format=kind, dpi=200, bbox_inches="tight")
    except RuntimeError as error:  # some formats need LaTeX
        raise InputError(f"Cannot draw a .{kind} file here: {error} Use .png or .pdf.") from error
    write_atomically(path, content.getbuffer())


def draw(data: xr.Dataset) -> Figure:
    """One panel for each real quantity, and one row of them for each slice of a larger grid."""
    data, axes = _arranged(_distinct_sectors(data))
    # Where nearly every point is an anchor, marks would say nothing and hide the figure.
    shows_anchors = bool(axes and data.anchor.mean() < 0.9)
    data = data.assign(anchor=data.anchor & shows_anchors)
    is_map = len(axes) > 1 and ("point" in data.dims or data.sizes[axes[1]] > _MAX_CURVES)
    slices, is_sample = _slices(data, axes[2:])
    panels = [
        (cut, where, *quantity)
        for where, cut in slices
        for quantity in _quantities(cut, split=is_map or len(axes) > 1)
    ]
    per_slice = len(panels) // len(slices)
    columns = per_slice if per_slice <= 4 and len(slices) > 1 else min(len(panels), _PANELS_A_ROW)
    columns = 2 if len(panels) == 4 else columns
    rows = -(-len(panels) // columns)
    size = columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.6
    figure = Figure(size, layout="constrained")
    for index, (cut, where, title, values) in enumerate(panels):
        panel = figure.add_subplot(rows, columns, index + 1)
        if is_map:
            _draw_map(panel, cut, values, axes[0], axes[1])
            where = f"{title} at {where}" if where else title
        elif axes:
            _draw_curves(panel, cut, values, axes[0], title)
        else:
            _draw_values(panel, cut, values, title)
        letter = f"({chr(ord('a') + index)})  " if 1 < len(panels) <= 26 else ""
        panel.set_title(letter + where, loc="left", fontsize="medium")
    fixed = [setting(name, value.item()) for name, value in data.coords.items() if not value.ndim]
    figure.suptitle(",  ".join(fixed + ["some slices only"] * is_sample), fontsize=10, wrap=True)
    _add_legend(figure, data, shows_anchors=shows_anchors)
    return figure


def _distinct_sectors(data: xr.Dataset) -> xr.Dataset:
    """Sectors that a symmetry relates hold copies of the same numbers. Keep the first of each."""
    if "sector_gaps" not in data or "sector" not in data.dims:
        return data
    rows = data.sector_gaps.transpose("sector", ...).values.reshape(data.sizes["sector"], -1)
    firsts = np.unique(np.nan_to_num(rows), axis=0, return_index=True)[1]
    return data.isel(sector=np.sort(firsts))


def _arranged(data: xr.Dataset) -> tuple[xr.Dataset, list[Any]]:
    """The data in ascending order, and the coordinates that vary, those to draw first."""
    if "point" in data.converged.dims and data.sizes["point"] > 1:
        along = [name for name, column in data.coords.items() if column.dims == ("point",)]
        axes = [name for name in along if np.ptp(data[name].values)]
        data = data.assign_coords({n: data[n].values[0] for n in along if n not in axes})
        if len(axes) not in (1, 2):
            return data.assign_coords(point=np.arange(data.sizes["point"])), ["point"]
        return data.sortby(axes[0]), axes
    for name in data.converged.dims:
        if name in data.coords:
            data = data.isel({name: np.unique(data[name].values, return_index=True)[1]})
    data = data.squeeze([name for name in data.converged.dims if data.sizes[name] == 1])
    names = list(data.converged.dims)
    long = [name for name in names if data.sizes[name] > _MAX_CURVES]
    short = sorted((name for name in names if name not in long), key=lambda n: -data.sizes[n])
    return data, long + short


def _slices(data: xr.Dataset, names: list[Any]) -> tuple[list[tuple[str, xr.Dataset]], bool]:
    """Evenly spaced cuts across the axes that are not drawn, and whether any are left out."""
    shape = [data.sizes[name] for name in names]
    count = int(np.prod(shape))
    cuts = []
    for flat in np.linspace(0, count - 1, min(count, _MAX_SLICES)).round().astype(int):
        cut = data.isel(dict(zip(names, np.unravel_index(flat, shape), strict=True)))
        cuts.append((", ".join(setting(name, cut[name].item()) for name in names), cut))
    return cuts, count > _MAX_SLICES


def _quantities(data: xr.Dataset, *, split: bool) -> Iterator[tuple[str, xr.DataArray]]:
    """Real arrays with their labels. `split` gives each entry of an extra dimension its own."""
    for name in observables_of(data) or ["residual"]:
        variable = data[name]
        extra = [dim for dim in variable.dims if dim not in data.converged.dims]
        for entry, values in _entries(variable, extra) if split else [("", variable)]:
            title = f"{label(name)}, {entry}" if entry else label(name)
            if np.iscomplexobj(values):
                yield from ((f"Re {title}", values.real), (f"Im {title}", values.imag))
            else:
                yield title, values


def _entries(values: xr.DataArray, dims: list[Any]) -> Iterator[tuple[str, xr.DataArray]]:
    for indices in product(*(range(values.sizes[dim]) for dim in dims)):
        place = dict(zip(dims, indices, strict=True))
        names = (setting(dim, values[dim].values[index]) for dim, index in place.items())
        yield ", ".join(names), values.isel(place)


def _draw_map(panel: Axes, data: xr.Dataset, values: xr.DataArray, x: Any, y: Any) -> None:
    if "point" in data.dims:
        colours: Any = panel.scatter(data[x], data[y], 40, values.values, linewidths=0)
    else:
        columns, rows = _edges(data[x].values), _edges(data[y].values)
        colours = panel.pcolormesh(columns, rows, values.transpose(y, x).values, rasterized=True)
        panel.set(xscale=_scale(data[x].values), yscale=_scale(data[y].values))
        panel.set(xlim=columns[[0, -1]], ylim=rows[[0, -1]])
        if np.array_equal(columns, rows) and panel.get_xscale() == "linear":
            panel.locator_params(nbins=5)
    across, up, anchor, solved = (
        array.values for array in xr.broadcast(data[x], data[y], data.anchor, data.converged)
    )
    # Marks shrink as they multiply, so that they always cover about the same part of the map.
    area = float(np.clip(1200 / max(anchor.sum(), 1), 0.2, 12))
    anchor = anchor & solved
    panel.scatter(
        across[anchor], up[anchor], area, "white", edgecolors="black", linewidths=0.14 * area**0.5
    )
    area = float(np.clip(6000 / max((~solved).sum(), 1), 1, 16))
    panel.scatter(
        across[~solved], up[~solved], area, _UNSOLVED, marker="x", linewidths=0.8, clip_on=False
    )
    panel.set(xlabel=label(x), ylabel=label(y), box_aspect=1)
    panel.figure.colorbar(colours, cax=panel.inset_axes((1.04, 0, 0.05, 1)))


def _draw_curves(panel: Axes, data: xr.Dataset, values: xr.DataArray, x: Any, title: str) -> None:
    along = data[x].dims[0]
    others = [dim for dim in values.dims if dim != along]
    anchors, solved = data.anchor.broadcast_like(values), data.converged.broadcast_like(values)
    curves = list(zip(*(_entries(each, others) for each in (values, anchors, solved)), strict=True))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(curves))) if others else ["C0"]
    places = data[x].values
    for ((name, curve), (_, anchor), (_, good)), colour in zip(curves, colours, strict=True):
        # A point between two gaps has no line, so it needs a mark.
        padded = np.pad(np.isfinite(curve.values), 1)
        alone = list(np.flatnonzero(~padded[:-2] & ~padded[2:]))
        panel.plot(places, curve.values, ".-", markevery=alone, color=colour, label=name, lw=1.3)
        marked = places[anchor.values], curve.values[anchor.values]
        panel.plot(*marked, "o", ms=3.5, mfc="white", mec="black", mew=0.6, zorder=3)
        if len(missing := places[~good.values]):
            floor = panel.get_xaxis_transform()
            panel.plot(missing, 0 * missing + 0.03, "x", color=_UNSOLVED, ms=4, transform=floor)
    panel.set(xlabel=label(x), ylabel=title, xscale=_scale(places))
    if others:
        place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(curves) > 4 else {}
        panel.legend(fontsize="x-small", frameon=False, ncols=1 + len(curves) // 15, **place)


def _draw_values(panel: Axes, data: xr.Dataset, values: xr.DataArray, title: str) -> None:
    entries = list(_entries(values, list(values.dims)))
    bars = panel.barh([name for name, _ in entries], [value.item() for _, value in entries], 0.5)
    panel.bar_label(bars, fmt="%.6g", padding=3, fontsize="small")
    panel.margins(0.5, 1 / len(entries))
    panel.set_xlabel(title)
    if not data.converged.item():
        panel.plot(0.5, 0.5, "x", color=_UNSOLVED, transform=panel.transAxes)


def _scale(places: np.ndarray) -> str:
    """Logarithmic for values that were spaced that way over more than a decade."""
    if len(places) < 3 or places[0] <= 0 or places[-1] <= 10 * places[0]:
        return "linear"
    steps = np.diff(np.log(places))
    return "log" if steps.max() < 2 * steps.min() else "linear"


def _edges(places: np.ndarray) -> np.ndarray:
    """Those of the cells around some ascending values."""
    is_log = _scale(places) == "log"
    padded = np.pad(np.log(places) if is_log else places, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if is_log else middles


def _add_legend(figure: Figure, data: xr.Dataset, *, shows_anchors: bool) -> None:
    anchors, unsolved = int(data.anchor.sum()), int((~data.converged).sum())
    marks = {}
    if shows_anchors:
        circle = Line2D([], [], ls="", marker="o", ms=3.5, mfc="white", mec="black", mew=0.6)
        marks[f"anchors ({anchors:,} of {data.anchor.size:,} points)"] = circle
    if unsolved:
        marks[f"not solved ({unsolved:,})"] = Line2D([], [], ls="", marker="x", color=_UNSOLVED)
    if marks:
        style = {"ncols": 2, "frameon": False, "fontsize": "small", "handletextpad": 0}
        figure.legend(marks.values(), marks, loc="outside lower center", **style)
