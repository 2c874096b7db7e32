"""Draw docs/gallery/: example jobs with their closed forms. Arguments choose some of them."""

import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from vpt_hpc.jobs.labels import label, setting
from vpt_hpc.jobs.result import observables_of
from vpt_hpc.jobs.run import run_job
from vpt_hpc.parallel import Team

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


def draw(name: str) -> None:
    with TemporaryDirectory() as folder:
        data = run_job(ROOT / f"examples/{name}.toml", Path(folder) / "result.nc", Team())
    (axis, *family), known = data.converged.dims, CLOSED_FORMS[name](data)
    names = observables_of(data)
    figure, panels = plt.subplots(1, len(names), figsize=(9, 3), layout="constrained")
    for panel, own in zip(panels, names, strict=True):
        curves = [setting(key, value) for key in family for value in data[key].values]
        panel.plot(data[axis], data[own], label=curves or "solved")
        if own in known:
            panel.plot(data[axis], known[own], "k--", lw=1, label="closed form")
        panel.set(xlabel=label(axis), ylabel=label(own))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(ROOT / f"docs/gallery/{name}.png", dpi=110)


if __name__ == "__main__":
    for name in sys.argv[1:] or CLOSED_FORMS:
        draw(name)
