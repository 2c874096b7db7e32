"""What the figures of sweeps and of fits share: maps, legends and the colours of curves."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .labels import label
from .scales import Scale, edges, spacing

Axis = tuple[Any, np.ndarray]
"""A coordinate's name, and its value at each point."""
Log = Collection[str] | None


def set_axis(panel: Axes, side: str, axis: Axis, log: Log) -> str:
    scale = spacing(*axis, log)
    panel.set(**{f"{side}label": label(axis[0]), f"{side}scale": scale})
    if scale == "linear":
        own = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=axis[1].dtype.kind in "iu")
        getattr(panel, f"{side}axis").set_major_locator(own)
    return scale


def draw_map(panel: Axes, x: Axis, y: Axis, values: np.ndarray, scale: Scale, log: Log) -> Any:
    """Cells if the points fill much of a grid, else dots. Returns the colour bar."""
    (across, column), (up, line) = (np.unique(side[1], return_inverse=True) for side in (x, y))
    spacings = set_axis(panel, "x", x, log), set_axis(panel, "y", y, log)
    if len(across) * len(up) > 3 * len(values):
        area = float(np.clip(20_000 / len(values), 2, 40))
        style: Any = scale.colours() | {"edgecolors": "grey", "linewidths": 0.2 * (area > 10)}
        colours: Any = panel.scatter(x[1], y[1], area, scale.shown(values), **style)
    else:
        grid = np.full((len(up), len(across)), np.nan)
        grid[line, column] = scale.shown(values)
        columns, rows = edges(across, spacings[0]), edges(up, spacings[1])
        colours = panel.pcolormesh(columns, rows, grid, rasterized=True, **scale.colours())
        panel.set(xlim=columns[[0, -1]], ylim=rows[[0, -1]], facecolor="0.6")
        if np.array_equal(columns, rows) and spacings == ("linear", "linear"):
            panel.locator_params(nbins=5)
    extend = "min" if scale.is_positive_log and scale.low == 0 else "neither"
    return panel.figure.colorbar(colours, cax=panel.inset_axes((1.04, 0, 0.05, 1)), extend=extend)


def curve_colours(count: int) -> Any:
    return colormaps["viridis"](np.linspace(0, 0.85, count)) if count > 1 else ["C0"]


def legend_beside(panel: Axes) -> None:
    """Outside the panel, where it can cover nothing."""
    columns = 1 + len(panel.get_legend_handles_labels()[0]) // 15
    place: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 1.2}
    panel.legend(fontsize="small", frameon=False, ncols=columns, **place)
