"""How the region of one expansion grows with its order, and how few vectors could span it."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import vpt_hpc as vpt

from . import COLOURS, LABELS
from .kerr_2d import FIXED, LEVELS, RANGES, TOL

METHODS, ORDERS = ["pt", "vpt"], [2, 4, 6, 8, 10]
ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
RINGS = np.array([0.3, 0.55, 0.75, 0.9, 0.98])
"""Where each ray is sampled for the SVD, as parts of its length."""


def compute(anchors: int = 10, levels: int = LEVELS) -> xr.Dataset:
    model, centres = vpt.models.kerr(levels), np.random.default_rng(0).random((anchors, 2))
    areas, ranks = np.moveaxis([_measure(model, centre) for centre in centres], -1, 0)
    dimensions, shape = ("anchor", "order", "theory"), (anchors, len(ORDERS), len(METHODS))
    return xr.Dataset(
        {"area": (dimensions, areas.reshape(shape)), "rank": (dimensions, ranks.reshape(shape))},
        {"order": ORDERS, "theory": METHODS},
    )


def _points(places: np.ndarray) -> list[dict[str, float]]:
    """The parameters at places in the unit square."""
    low, high = np.transpose(list(RANGES.values()))
    rows = low + places.reshape(-1, 2) * (high - low)
    return [FIXED | dict(zip(RANGES, row, strict=True)) for row in rows]


def _measure(model: vpt.Model, centre: np.ndarray) -> list[tuple[float, int]]:
    """The area and the optimal rank for each order and method."""
    measured = []
    for order in ORDERS:
        series = vpt.expand(
            model, *_points(centre), vary=list(RANGES), order=(order, order), tol=TOL
        )
        for method in METHODS:
            rays = _outline(series, method, centre)
            following = np.roll(rays, -1, axis=0)
            area = (rays[:, 0] * following[:, 1] - rays[:, 1] * following[:, 0]).sum() / 2
            samples = _points(centre + RINGS[:, None, None] * rays)
            found = series.evaluate(samples, method=method, keep_states=True)
            measured.append((area, samples, found.state.values, found.residual.values < TOL))
    everywhere = [point for _, samples, *_ in measured for point in samples]
    exact = vpt.sweep(model, everywhere, keep_states=True, tol=TOL / 1000, progress=False).state
    return [
        (area, _optimal_rank(own[inside], states[inside]))
        for (area, _, states, inside), own in zip(
            measured, np.split(exact.values, len(measured)), strict=True
        )
    ]


def _outline(series: vpt.Expansion, method: str, centre: np.ndarray) -> np.ndarray:
    """The step along each ray to where the residual first passes TOL, or the map ends."""
    rays = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
    with np.errstate(divide="ignore"):
        rays *= (np.where(rays > 0, 1 - centre, centre) / np.abs(rays)).min(axis=1)[:, None]
    low, high, each = np.full(len(rays), 1e-5), np.ones(len(rays)), np.arange(len(rays))
    for _ in range(3):
        lengths = np.geomspace(low, high, 8)
        found = series.evaluate(_points(centre + lengths[1:, :, None] * rays), method=method)
        passed = np.cumprod(found.residual.values.reshape(-1, len(rays)) < TOL, axis=0).sum(axis=0)
        low, high = lengths[passed, each], lengths[np.minimum(passed + 1, len(lengths) - 1), each]
    return low[:, None] * rays


def _optimal_rank(exact: np.ndarray, approximate: np.ndarray) -> int:
    """The fewest singular vectors of the exact states whose worst error is no larger."""
    worst = np.linalg.norm(exact - approximate, axis=(1, 2)).max()
    # For Hermitian matrices, this real form keeps the norm.
    rows = (exact.real + exact.imag).reshape(len(exact), -1)
    mixing, strengths, _ = np.linalg.svd(rows, full_matrices=False)
    left_out = np.sqrt(np.cumsum(np.square(mixing * strengths)[:, ::-1], axis=1)).max(axis=0)
    return int(np.count_nonzero(left_out > worst))


def describe(data: xr.Dataset) -> Iterator[str]:
    medians = data.assign(ratio=(data.order + 1) ** 2 / data["rank"]).median("anchor")
    for order in ORDERS:
        for method in METHODS:
            part = medians.sel(order=order, theory=method)
            yield (
                f"order {order}, {LABELS[method]}: medians of {part.area:.2g} of the map, "
                f"rank {part['rank']:g} and {part.ratio:.1f} vectors for each optimal one"
            )
    gains = data.area.sel(theory="vpt") / data.area.sel(theory="pt")
    yield f"VPT's region is the larger in {(gains > 1).sum().item()} of {gains.size} cases"


def draw(data: xr.Dataset) -> Figure:
    figure, sizes = Figure((10, 3.8), layout="constrained"), (data.order + 1) ** 2
    quantities = {
        r"$\log_{10}$ of the region's share of the map": np.log10(data.area),
        r"$(M+1)^2 / M_\mathrm{SVD}$": sizes / data["rank"],
    }
    for panel, (title, values) in zip(figure.subplots(1, 2), quantities.items(), strict=True):
        for method, shift in zip(METHODS, (-0.2, 0.2), strict=True):
            samples = values.sel(theory=method).transpose("anchor", "order").values
            positions, colour = np.arange(len(ORDERS)) + shift, COLOURS[method]
            for body in panel.violinplot(samples, positions, widths=0.38, showextrema=False)[
                "bodies"
            ]:
                body.set_color(colour)
            spots = np.broadcast_to(positions, samples.shape)
            panel.scatter(spots, samples, 8, color=colour, label=LABELS[method])
        panel.set_xticks(range(len(ORDERS)), sizes.values)
        panel.set(xlabel="vectors, $(M+1)^2$", ylabel=title)
        panel.legend(loc="upper left")
    return figure
