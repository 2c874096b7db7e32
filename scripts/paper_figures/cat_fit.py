"""Recovering three parameters of the memory–buffer model from noisy reflection data, by L-BFGS."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import vpt_hpc as vpt

TRUE = {"g2": 2.0, "F": 2.0, "K_a": 0.1}
KNOWN = {"K_b": 0.3, "chi": 0, "kappa_a": 0.1, "kappa_b": 10}
RANGES = {"Delta_a": (-3, 3), "Delta_b": (-10, 10)}
NOISE, TOL = 0.02, 1e-6
_SYMBOLS = {"g2": "$g_2$", "F": "$F$", "K_a": "$K_a$"}


def compute(points: int = 15, levels: tuple[int, int] = (10, 6)) -> xr.Dataset:
    model, random = vpt.models.cat(levels), np.random.default_rng(0)
    grid = {name: np.linspace(*ends, points) for name, ends in RANGES.items()}

    def reflection(values: dict[str, float]) -> xr.DataArray:
        found = vpt.sweep(model, KNOWN | values | grid, observables="S11", tol=TOL)
        return found.S11.reset_coords(drop=True)

    guess = {name: value * 2 ** random.uniform(-1, 1) for name, value in TRUE.items()}
    measured = reflection(TRUE) + random.normal(0, NOISE, (points, points, 2)) @ [1, 1j]
    result = vpt.fit(model, measured, KNOWN, guess=guess, optimizer="lbfgs", tol=TOL)
    early = min(3, result.sizes["iteration"] - 1)
    stages = {
        "data": measured,
        "guess": reflection(guess),
        f"iteration {early}": reflection(
            dict(zip(TRUE, result.history[early].values, strict=True))
        ),
        "fit": result.S11_fit,
    }
    data = result[["value", "standard_error", "history", "cost", "converged"]]
    data["maps"] = ("stage", *grid), np.abs([stage.transpose(*grid) for stage in stages.values()])
    return data.assign_coords(stage=list(stages), **grid)


def describe(data: xr.Dataset) -> Iterator[str]:
    for name, true in TRUE.items():
        part = data.sel(parameter=name)
        yield (
            f"{name}: from {part.history[0]:.3f} to {part.value:.4f} ± {part.standard_error:.4f}, "
            f"truly {true:g}"
        )
    is_far = (abs(data.history - data.value) > data.standard_error).any("parameter").values
    yield (
        f"within a standard error of the end from iteration {np.flatnonzero(is_far).max() + 1}; "
        f"{'converged' if data.converged else 'gave up'} at {data.iteration[-1].item()}"
    )


def draw(data: xr.Dataset) -> Figure:
    figure = Figure((11, 5.4), layout="constrained")
    maps, (cost, *histories) = figure.subplots(2, 4)
    limits = {"vmin": data.maps.min(), "vmax": data.maps.max()}
    for panel, stage in zip(maps, data.maps, strict=True):
        mesh = panel.pcolormesh(data.Delta_a, data.Delta_b, stage.T, **limits)
        panel.set(title=stage.stage.item(), xlabel=r"$\Delta_a$ (MHz)", ylabel=r"$\Delta_b$ (MHz)")
    figure.colorbar(mesh, ax=maps, label="$|S_{11}|$", pad=0.01)
    cost.semilogy(data.iteration, data.cost, ".-")
    cost.axhline(2 * NOISE**2 * data.maps[0].size, color="grey", ls="--")
    cost.set(title="cost", ylim=(data.cost.min() / 2, None), xlabel="iteration")
    cost.tick_params(which="minor", labelleft=False)
    for panel, (name, true) in zip(histories, TRUE.items(), strict=True):
        panel.plot(data.iteration, data.history.sel(parameter=name), ".-")
        panel.axhline(true, color="grey", ls="--")
        panel.set(title=f"{_SYMBOLS[name]} (MHz)", xlabel="iteration")
    for panel in cost, *histories:
        panel.locator_params("x", integer=True)
    return figure
