"""The 3×3 XYZ model by ILU, in the paper's sector of translations and parity."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import vpt_hpc as vpt
from vpt_hpc.figures.scales import Scale

TOL = 1e-5


def compute(points: int = 31, shape: tuple[int, int] = (3, 3), **solver: Any) -> xr.Dataset:
    couplings = np.linspace(0.5, 1.5, points)
    return vpt.sweep(
        vpt.models.xyz(shape),
        {"Jx": couplings, "Jy": couplings, "Jz": 1, "gamma": 1},
        observables=["mz", "sxx"],
        symmetry="translation+parity",
        linear="ilu",
        tol=TOL,
        **solver,
    )


def _mean_field_margin(data: xr.Dataset) -> xr.DataArray:
    """Positive where the state with all spins down is unstable: (Jx − Jz)(Jz − Jy) > (γ/16)²."""
    product = (data.Jx - data.Jz) * (data.Jz - data.Jy)
    return np.sign(product) * np.sqrt(abs(product)) - data.gamma / 16


def describe(data: xr.Dataset) -> Iterator[str]:
    yield f"{data.converged.sum().item()} of {data.mz.size} points solved"
    yield ", ".join(
        f"{data.attrs[name]} {name}"
        for name in ("unknowns", "anchors", "factorisations", "iterations")
    )
    is_near = abs(_mean_field_margin(data)) < 0.15
    near, far = (data.anchor.where(part).mean().item() for part in (is_near, ~is_near))
    yield f"anchors are {near:.0%} of the points near the mean-field line, {far:.0%} of the others"
    yield f"mz is symmetric in Jx and Jy to {np.abs(data.mz.values - data.mz.values.T).max():.1e}"


def draw(data: xr.Dataset) -> Figure:
    figure = Figure((10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    labels = {"mz": "$m_z$", "sxx": r"$\langle\sigma^x_i\sigma^x_j\rangle$"}
    for panel, (name, label) in zip((left, right), labels.items(), strict=True):
        colours = Scale.of(data[name].values).colours()
        figure.colorbar(panel.pcolormesh(data.Jx, data.Jy, data[name].T, **colours), label=label)
        panel.contour(data.Jx, data.Jy, _mean_field_margin(data).T, [0], colors="C1", linewidths=1)
        panel.set(xlabel=r"$J_x/\gamma$", ylabel=r"$J_y/\gamma$", aspect="equal")
    x, y = np.nonzero(data.anchor.values)
    left.plot(data.Jx[x], data.Jy[y], ".", color="white", mec="black", mew=0.4, ms=4)
    left.set_title(f"Magnetisation, and the {len(x)} full solves")
    right.set_title("Ferromagnetic order along $x$")
    return figure
