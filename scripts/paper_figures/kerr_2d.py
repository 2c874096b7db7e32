"""The full solves that PT, VPT and multipoint VPT need to cover a map of the Kerr resonator."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import vpt_hpc as vpt

from . import COLOURS, LABELS

LEVELS, ORDER, TOL = 70, (10, 10), 1e-7
FIXED, RANGES = {"K": 0.5, "kappa": 1}, {"Delta": (-8, 4), "F": (0, 4)}
NEIGHBOURS = {"vpt": 0, "multipoint": 2}


def compute(points: int = 61, levels: int = LEVELS) -> xr.Dataset:
    model = vpt.models.kerr(levels)
    grid = {name: np.linspace(*ends, points) for name, ends in RANGES.items()}
    sweeps = [vpt.sweep(model, FIXED | grid, method=m, order=ORDER, tol=TOL) for m in LABELS]
    data = xr.concat(sweeps, "theory")[["n", "anchor", "converged"]]
    data = data.assign_coords(theory=list(LABELS), recipe=list(NEIGHBOURS))
    places = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, 2)
    covers = np.array([_cover(model, places, count) for count in NEIGHBOURS.values()])
    for name, values in zip(("owner", "recipe_n"), covers.swapaxes(0, 1), strict=True):
        data[name] = ("recipe", *grid), values.reshape(-1, points, points)
    return data


def _cover(model: vpt.Model, places: np.ndarray, neighbours: int) -> np.ndarray:
    """The paper's recipe: a random anchor, merged with the nearest ones, claims all it can.

    Returns the index of the anchor that claimed each place, and the photon number there.
    """
    random, (owners, photons) = np.random.default_rng(0), np.full((2, len(places)), np.nan)
    points = [dict(zip(RANGES, place, strict=True)) for place in places]
    series: dict[int, vpt.Expansion] = {}
    while len(pending := np.flatnonzero(np.isnan(owners))):
        anchor = random.choice(pending)
        distances = np.linalg.norm((places - places[anchor]) / np.ptp(places, axis=0), axis=1)
        nearest = [series[index] for index in sorted(series, key=distances.item)[:neighbours]]
        series[anchor] = vpt.expand(
            model, FIXED | points[anchor], vary=list(RANGES), order=ORDER, tol=TOL
        )
        found = series[anchor].merge(*nearest).evaluate([points[index] for index in pending])
        claimed = (found.residual.values < TOL) | (pending == anchor)
        owners[pending[claimed]], photons[pending[claimed]] = anchor, found.n[claimed]
    return np.array([owners, photons])


def describe(data: xr.Dataset) -> Iterator[str]:
    reference = data.n.sel(theory="pt")
    for method, label in LABELS.items():
        part = data.sel(theory=method)
        yield (
            f"sweep, {label}: {part.anchor.sum().item()} anchors, {part.converged.sum().item()} of "
            f"{part.n.size} points solved, n within {abs(part.n - reference).max():.1e} of PT's"
        )
    for method in NEIGHBOURS:
        part = data.sel(recipe=method)
        yield (
            f"paper's recipe, {LABELS[method]}: {len(np.unique(part.owner))} anchors, "
            f"n within {abs(part.recipe_n - reference).max():.1e} of PT's"
        )


def draw(data: xr.Dataset) -> Figure:
    figure = Figure((10.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    mesh = left.pcolormesh(data.Delta, data.F, data.n.sel(theory="multipoint").T, cmap="magma")
    figure.colorbar(mesh, label=r"$\langle a^\dagger a\rangle$")
    owners = data.owner.sel(recipe="multipoint").values
    Delta, F = np.meshgrid(data.Delta, data.F, indexing="ij")
    anchors = np.unique(owners).astype(int)
    for anchor in anchors:
        left.contour(Delta, F, owners == anchor, [0.5], colors="white", linewidths=0.7)
    left.plot(Delta.flat[anchors], F.flat[anchors], "o", color="white", ms=4, clip_on=False)
    left.set(title=f"The paper's multipoint recipe: {len(anchors)} regions", ylabel=r"$F/\kappa$")

    for (method, label), marker, size in zip(LABELS.items(), ".o*", (4, 5, 12), strict=True):
        chosen = data.anchor.sel(theory=method).values
        style = {"color": COLOURS[method], "ms": size, "clip_on": False}
        right.plot(Delta[chosen], F[chosen], marker, label=f"{label}: {chosen.sum()}", **style)
    right.set_title("Full solves of sweep")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for panel in left, right:
        panel.set_xlabel(r"$\Delta/\kappa$")
    return figure
