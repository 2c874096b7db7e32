"""Draw the manual's figures, most of them from example jobs. Arguments choose some."""

import re
import shutil
import sys
from collections.abc import Callable
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import vpt_hpc as vpt
from vpt_hpc.figures.labels import label, setting
from vpt_hpc.jobs.run import run_job
from vpt_hpc.parallel import Team
from vpt_hpc.runtime.result import observables_of

ROOT = Path(__file__).parent.parent


def weakly_driven_ring(data: xr.Dataset, sites: int = 8, ka: float = 1.5) -> Any:
    r = ka * np.sin(np.pi * np.arange(1, sites) / sites) / np.sin(np.pi / sites)
    shift, rate = -np.sum(np.cos(r) / r) / 2, 1 + np.sum(np.sin(r) / r)
    return data.Omega[0] ** 2 / (4 * (data.Delta - shift) ** 2 + rate**2)


CLOSED_FORMS: dict[str, Callable[[xr.Dataset], dict[str, Any]]] = {
    "xxz": lambda data: {"z0": data.eps**2 / (data.eps**2 + 16)},
    "hubbard": lambda data: {"current": 4 * data.rate / (data.rate**2 + 4)},
    "pxp": lambda data: {"n": 4 * data.Omega[0] ** 2 / (1 + 4 * data.Delta**2)},
    "atom_ring": lambda data: {"n": weakly_driven_ring(data)},
    "laser": lambda data: {
        "mz": (mz := np.minimum((w := data.pump + data.decay) / 100, 1 - 2 * data.decay / w)),
        "intensity": 50 * (data.pump - data.decay - w * mz),
    },
}


def solved(name: str) -> xr.Dataset:
    with TemporaryDirectory() as folder:
        return run_job(ROOT / f"examples/{name}.toml", Path(folder) / "result.nc", Team())


def new_panels(count: int) -> Any:
    return plt.subplots(1, count, figsize=(9, 3), layout="constrained")[1]


def legend(panel: Any) -> None:
    plt.gcf().legend(*panel.get_legend_handles_labels(), loc="outside right", frameon=False)


def with_closed_form(name: str) -> None:
    data = solved(name)
    (axis, *family), known = data.converged.dims, CLOSED_FORMS[name](data)
    names = observables_of(data)
    for panel, own in zip(panels := new_panels(len(names)), names, strict=True):
        curves = [setting(key, value) for key in family for value in data[key].values]
        panel.plot(data[axis], data[own], label=curves or "solved")
        if own in known:
            panel.plot(data[axis], known[own], "k--", lw=1, label="closed form")
        panel.set(xlabel=label(axis), ylabel=label(own))
    legend(panels[0])


def bit_flip() -> None:
    data, panel = solved("bit_flip"), new_panels(1)
    panel.semilogx(data.time, data.x.T, label=[f"α² = {size:g}" for size in data["size"].values])
    panel.set(xlabel="time", ylabel="⟨a + a†⟩")
    legend(panel)


def antibunching() -> None:
    a, panel, K = np.diag(np.sqrt([1, 2, 3, 4]), 1), new_panels(1), [0.5, 2, 5]
    grid, times = {"Delta": 0, "K": K, "F": 1e-6, "kappa": 1}, np.linspace(0, 12, 121)
    asked = {"G2": (a.T, a.T @ a, a)}
    data = vpt.correlation(vpt.models.kerr(5), grid, operators=asked, times=times)
    panel.plot(times, data.G2.T / (2 * data.F) ** 4, label=[setting("K", value) for value in K])
    known = np.abs(1 - np.exp(-data.time / 2) * data.K / (data.K + 1j)) ** 2
    panel.plot(times, known, "k--", lw=1, label=["closed form", "", ""])
    panel.set(xlabel="time", ylabel="g2")
    legend(panel)


def maps(**arrays: xr.DataArray) -> None:
    for panel, (name, array) in zip(new_panels(len(arrays)), arrays.items(), strict=True):
        x, y = (array[dim] for dim in array.dims)
        plt.colorbar(panel.pcolormesh(x, y, array.T, norm="log"), label=name.replace("_", " "))
        panel.set(xlabel=label(x.name), ylabel=label(y.name))


def kerr_noise() -> None:
    data = solved("kerr_noise")
    maps(current=data.current, Fano_factor=data.noise / data.current)


def two_tones() -> None:
    data = solved("two_tones")
    maps(photons=data.n, excitation=data.excited)


def mean_field() -> None:
    clusters, lattices = new_panels(2)
    for number, shape in enumerate([(1, 1), (2, 2), (2, 3), (3, 3)]):
        Jy = np.linspace(0.95, 1.45, 26 if number > 1 else 101)
        model, grid = vpt.models.xyz(shape), {"Jx": 0.9, "Jy": Jy, "Jz": 1, "gamma": 1}
        x = vpt.Lattice.square(shape).on_sites([[0, 1], [1, 0]]) / np.prod(shape)
        order = np.abs(vpt.mean_field(model, grid, observables={"x": x}).x)
        clusters.plot(Jy, order, f"C{number}", label="×".join(map(str, shape)))
        if number:
            sxx = vpt.sweep(model, grid, observables=["sxx"]).sxx
            lattices.plot(Jy, np.sqrt(sxx.clip(0)), f"C{number}")
    clusters.set(xlabel=label("Jy"), ylabel="|⟨σˣ⟩|", title="Cluster mean field")
    lattices.set(xlabel=label("Jy"), ylabel="√⟨σˣσˣ⟩", title="Exact, on a torus")
    lattices.sharey(clusters)
    legend(clusters)


def tutorial() -> None:
    """Runs its Python as a reader would, and keeps the figures that it saves."""
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    with TemporaryDirectory() as folder, chdir(folder):
        exec("".join(code), {})
        for path in Path().glob("*.png"):
            shutil.copy(path, ROOT / "docs/tutorial")


def phase_diagrams() -> None:
    """The README's. That of 16 spins takes an hour, so it is drawn from its stored values."""
    stored = pd.read_csv(ROOT / "docs/data/xyz_4x4_map.csv", index_col=["Jx", "Jy"]).to_xarray()
    largest = stored[["mz", "sxx", "purity"]].assign_coords(Jz=1.0, gamma=1.0)
    for name, data in {"xyz_3x3": solved("xyz_3x3"), "xyz_4x4_map": largest}.items():
        vpt.plot(data).savefig(ROOT / f"docs/{name}.png", dpi=130)


def response() -> None:
    vpt.plot(solved("xyz_3x3_response")).savefig(ROOT / "docs/xyz_3x3_response.png", dpi=110)


OTHERS = {draw.__name__: draw for draw in (tutorial, phase_diagrams, response)}
FIGURES = {name: partial(with_closed_form, name) for name in CLOSED_FORMS} | {
    draw.__name__: partial(draw)
    for draw in (bit_flip, antibunching, kerr_noise, two_tones, mean_field)
}


if __name__ == "__main__":
    for name in sys.argv[1:] or [*FIGURES, *OTHERS]:
        (FIGURES | OTHERS)[name]()
        if name in FIGURES:
            plt.savefig(ROOT / f"docs/gallery/{name}.png", dpi=110)
