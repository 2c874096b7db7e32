"""PT and VPT from Δ = 0 in the Kerr resonator: regions, error against order, and coefficients."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

import vpt_hpc as vpt

from . import COLOURS, LABELS

POINT = {"Delta": 0, "K": 10, "F": 10, "kappa": 1}
METHODS, ORDERS, TOL = ["pt", "vpt"], [5, 10, 15, 20], 1e-2
TRUNCATIONS = range(6, 12)
COEFFICIENT_ORDER = 10
"""At higher orders the corrections are so nearly dependent that rounding blurs the coefficients."""


def compute(points: int = 401) -> xr.Dataset:
    model, grid = vpt.models.kerr(30), {"Delta": np.linspace(-60, 40, points)}
    rows = []
    for order in ORDERS:
        series = vpt.expand(model, POINT, vary="Delta", order=order)
        found = [series.evaluate(grid, method=m, keep_coefficients=True) for m in METHODS]
        rows.append(
            xr.concat(found, "theory")[["n", "residual", "coefficient"]].isel(term=range(5))
        )
    data = xr.concat(rows, "order").assign_coords(theory=METHODS, order=ORDERS)
    data["exact"] = vpt.sweep(model, POINT | grid, method="pointwise").n
    with warnings.catch_warnings(action="ignore", category=vpt.AccuracyWarning):
        truncated = [vpt.sweep(vpt.models.kerr(n), POINT | grid).n for n in TRUNCATIONS]
    data["truncated"] = xr.concat(truncated, "levels").assign_coords(levels=TRUNCATIONS)
    return data


def describe(data: xr.Dataset) -> Iterator[str]:
    for order in ORDERS:
        for method in METHODS:
            part = data.sel(order=order, theory=method)
            inside = (part.residual < TOL).values
            edges = np.flatnonzero(np.diff(np.r_[False, inside, False])).reshape(-1, 2) - [0, 1]
            regions = ", ".join(f"[{low:g}, {high:g}]" for low, high in data.Delta.values[edges])
            error = abs(part.n - part.exact)[inside].max().item()
            yield f"order {order}, {LABELS[method]}: Δ in {regions}, n within {error:.1e}"
    for part in data.truncated:
        error = abs(part - data.exact)[inside].max().item()
        yield f"{part.levels.item()} levels: n within {error:.1e} in VPT's last region"


def draw(data: xr.Dataset) -> Figure:
    figure = Figure((10, 7), layout="constrained")
    axes = figure.subplot_mosaic("nnnn;ppvv;1234", height_ratios=[1.2, 1, 0.9])
    top, Delta = axes["n"], data.Delta
    top.plot(Delta, data.exact, "k", lw=3, label="exact")
    for method in reversed(METHODS):
        part, colour = data.sel(theory=method), COLOURS[method]
        best = part.sel(order=ORDERS[-1])
        top.plot(Delta, best.n.where(abs(best.n) < 50), color=colour, label=LABELS[method])
        for shade, alpha in ("white", 1), (colour, 0.2):
            top.fill_between(Delta, -1, 9, best.residual < TOL, color=shade, alpha=alpha, lw=0)

        errors = axes[method[0]]
        for order, shade in zip(ORDERS, colormaps["viridis"]([0.85, 0.6, 0.3, 0]), strict=True):
            errors.semilogy(Delta, part.residual.sel(order=order), c=shade, label=f"$M$ = {order}")
        errors.axhline(TOL, color="grey", ls=":")
        errors.set(title=LABELS[method], ylabel=r"$\|L\rho\|/\kappa$", ylim=(1e-15, 1e4))

        near = part.coefficient.sel(order=COEFFICIENT_ORDER, Delta=slice(-15, 15))
        for n in range(1, 5):
            style = "--" if method == "pt" else "-"
            axes[str(n)].plot(near.Delta, near[:, n] / near[:, 0], style, color=colour)
            axes[str(n)].set(title=f"$c_{n}/c_0$, $M$ = {COEFFICIENT_ORDER}")
            axes[str(n)].set_ylim(-1.2 * 15**n, 1.2 * 15**n)
    top.axvline(0, color="grey", ls="--")
    top.set(ylabel=r"$\langle a^\dagger a\rangle$", ylim=(0, 1.3 * data.exact.max()))
    top.set_title(rf"$M$ = {ORDERS[-1]}, shaded where $\|L\rho\|/\kappa$ < {TOL:g}")
    top.legend(loc="upper right")
    axes["p"].legend(loc="lower left")
    for panel in axes.values():
        panel.set_xlabel(r"$\Delta/\kappa$")
        panel.margins(x=0)
    return figure
