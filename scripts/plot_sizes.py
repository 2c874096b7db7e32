"""Draw docs/xyz_sizes.png: the stored 4×4 cut beside the smaller lattices, which it solves.

Given a result of examples/xyz_4x4.toml as its argument, it first stores that as the cut.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import vpt_hpc as vpt
from vpt_hpc.figures.labels import label

DOCS = Path(__file__).parent.parent / "docs"
CUT = DOCS / "data/xyz_4x4.csv"
NAMES = ["mz", "sxx", "purity"]


def main() -> None:
    if len(sys.argv) > 1:
        result = vpt.load(sys.argv[1])
        result.to_dataframe()[[*NAMES, "residual"]].to_csv(CUT)
    largest = np.genfromtxt(CUT, delimiter=",", names=True)
    cut = {"Jx": 0.9, "Jy": largest["Jy"], "Jz": 1, "gamma": 1}
    figure, panels = plt.subplots(1, len(NAMES), figsize=(10, 3), layout="constrained")
    for shape in (2, 2), (3, 3), (3, 4), (4, 4):
        data = largest if shape == (4, 4) else vpt.sweep(vpt.models.xyz(shape), cut, tol=1e-7)
        for panel, name in zip(panels, NAMES, strict=True):
            panel.plot(largest["Jy"], data[name], ".-", label="{}×{}".format(*shape))
            panel.set(xlabel=label("Jy"), ylabel=label(name))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(DOCS / "xyz_sizes.png", dpi=150)


if __name__ == "__main__":
    main()
