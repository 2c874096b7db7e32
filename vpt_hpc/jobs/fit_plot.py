"""A figure of a fit: the data, the model, what is left, and the path that the optimiser took."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from .labels import label

_WIDTH, _ROW_HEIGHT = 11.0, 2.9
_PANELS_A_ROW = 4
_MAX_CURVES = 8

Axis = tuple[str, np.ndarray]
"""A label, and the value at each point."""


def fitted_observables(result: xr.Dataset) -> list[str]:
    return [str(name) for name in result.data_vars if f"{name}_fit" in result]


def plot_fit(result: xr.Dataset) -> Figure:
    """One row for each real quantity, then the cost and each parameter against the iteration."""
    quantities = list(_quantities(result))
    history_rows = -(-(1 + result.sizes["parameter"]) // _PANELS_A_ROW)
    heights = [1.0] * len(quantities) + [0.8 * history_rows]
    figure = Figure((_WIDTH, _ROW_HEIGHT * sum(heights)), layout="constrained")
    *rows, last = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for row, (title, axes, data, model) in zip(rows, quantities, strict=True):
        if len(axes) == 2 and len(np.unique(axes[1][1])) > _MAX_CURVES:
            _draw_maps(row, title, axes, data, model)
        else:
            _draw_curves(row, title, axes, data, model)
    _draw_history(last, result, history_rows)
    if not result.converged.item():
        figure.suptitle("The fit has not converged", color="C3")
    return figure


def _quantities(result: xr.Dataset) -> Iterator[tuple[str, list[Axis], np.ndarray, np.ndarray]]:
    """Real data and model values at the points that were used, with one or two axes."""
    for name in fitted_observables(result):
        array = result[name]
        data, model = array.values.ravel(), result[f"{name}_fit"].values.ravel()
        used = np.isfinite(data) & np.isfinite(model)
        data, model = data[used], model[used]
        columns = {
            str(key): column.variable.set_dims(array.sizes).values.ravel()[used]
            for key, column in array.coords.items()
            if column.dtype.kind in "iuf"
        }
        counts = {key: len(np.unique(column)) for key, column in columns.items()}
        varying = sorted((key for key in counts if counts[key] > 1), key=lambda key: -counts[key])
        axes = [(label(key), columns[key]) for key in varying]
        if len(axes) not in (1, 2):
            axes = [("point", np.flatnonzero(used))]
        if np.iscomplexobj(model):
            yield f"Re {label(name)}", axes, data.real, model.real
            yield f"Im {label(name)}", axes, data.imag, model.imag
        else:
            form = {"real": "Re {}", "imag": "Im {}", "abs": "|{}|"}.get(result.attrs["part"], "{}")
            yield form.format(label(name)), axes, data.real, model


def _draw_maps(
    row: SubFigure, title: str, axes: list[Axis], data: np.ndarray, model: np.ndarray
) -> None:
    shared = {"vmin": min(data.min(), model.min()), "vmax": max(data.max(), model.max())}
    reach = np.abs(data - model).max() or 1
    styles = shared, shared, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
    maps = {"data": data, "fit": model, "data − fit": data - model}
    for panel, (name, values), style in zip(row.subplots(1, 3), maps.items(), styles, strict=True):
        row.colorbar(_draw_map(panel, axes[0][1], axes[1][1], values, style), label=title)
        panel.set(xlabel=axes[0][0], ylabel=axes[1][0], title=name)


def _draw_map(panel: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, style: Any) -> Any:
    """Cells if the points fill much of a grid, else dots."""
    (across, column), (up, line) = (np.unique(side, return_inverse=True) for side in (x, y))
    if len(across) * len(up) > 3 * len(values):
        return panel.scatter(x, y, 20, values, linewidths=0, **style)
    grid = np.full((len(up), len(across)), np.nan)
    grid[line, column] = values
    return panel.pcolormesh(across, up, grid, shading="nearest", rasterized=True, **style)


def _draw_curves(
    row: SubFigure, title: str, axes: list[Axis], data: np.ndarray, model: np.ndarray
) -> None:
    both, rest = row.subplots(1, 2)
    (name, x), (family, members) = axes[0], axes[1] if len(axes) > 1 else ("", 0 * data)
    for index, member in enumerate(np.unique(members)):
        chosen = np.flatnonzero(members == member)
        chosen, colour = chosen[x[chosen].argsort()], f"C{index}"
        names = (None, f"{family} = {member:g}") if family else ("data", "fit")
        both.plot(x[chosen], data[chosen], ".", ms=4, color=colour, alpha=0.6, label=names[0])
        both.plot(x[chosen], model[chosen], color=colour if family else "black", label=names[1])
        rest.plot(x[chosen], (data - model)[chosen], ".", ms=4, color=colour)
    both.set(xlabel=name, ylabel=title, title="data and fit")
    rest.set(xlabel=name, ylabel=title, title="data − fit")
    rest.axhline(0, color="grey", lw=0.8)
    if len(data):
        both.legend(fontsize="small", frameon=False)


def _draw_history(area: SubFigure, result: xr.Dataset, rows: int) -> None:
    names = result.parameter.values
    columns = min(1 + len(names), _PANELS_A_ROW)
    cost, *others = panels = [area.add_subplot(rows, columns, 1 + n) for n in range(1 + len(names))]
    cost.plot(result.iteration, result.cost, ".-", color="black")
    cost.set(ylabel="cost", yscale="log" if result.cost.min() > 0 else "linear")
    for panel, name in zip(others, names, strict=True):
        own = result.sel(parameter=name)
        value, error = own.value.item(), own.standard_error.item()
        panel.plot(result.iteration, own.history, ".-")
        panel.set_ylabel(label(name))
        panel.set_title(f"{value:.5g} ± {error:.2g}", fontsize="medium")
        if np.isfinite(error):
            panel.axhspan(value - error, value + error, color="C0", alpha=0.2, lw=0)
    for panel in panels:
        panel.set_xlabel("iteration")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
