"""The 3×3 XYZ model by the paper's recycled Krylov spaces, with ILU."""

from collections.abc import Iterator
from time import perf_counter

import xarray as xr
from matplotlib.figure import Figure

from . import xyz

POINTS, LENGTH = 21, 12


def compute() -> xr.Dataset:
    started = perf_counter()
    other = xyz.compute(POINTS)
    middle = perf_counter()
    data = xyz.compute(POINTS, method="krylov", order=LENGTH)
    return data.assign_attrs(
        slowdown=(perf_counter() - middle) / (middle - started),
        difference=float(abs(data.mz - other.mz).max()),
        multipoint=f"{other.anchors} anchors and {other.iterations} iterations",
    )


def describe(data: xr.Dataset) -> Iterator[str]:
    yield from xyz.describe(data)
    yield f"multipoint takes {data.multipoint}, and is {data.slowdown:.1f} times faster"
    yield f"the two differ by {data.difference:.1e} in mz"


def draw(data: xr.Dataset) -> Figure:
    figure = xyz.draw(data)
    figure.axes[0].set_title("Magnetisation, and the fresh ILUs")
    return figure
