"""Checks that are too slow for the tests. Nothing here is timed, so the machine may be busy."""

import os
from typing import Any

from cases import xxz
from harness import on_ranks
from large import POINT, sweep

import vpt_hpc as vpt

# The full density matrix with no symmetry, by GMRES to a residual of 1e-11.
OPEN_3X3 = {"mz": -0.80724675439, "sxx": 0.11280201183, "purity": 0.48260894447}
RANKS = range(1, 9)
CORNERS = {"Jx": [-2, 0.1, 2], "Jy": [-2, 0.6, 2]}
CASES = [(CORNERS, "pointwise"), (CORNERS, "multipoint"), ({"gamma": 0.1}, "pointwise")]


def open_lattice_by_lu(ranks: int) -> dict[str, Any]:
    model = vpt.models.xyz((3, 3), periodic=False)
    data = vpt.sweep(model, POINT, linear="lu", tol=1e-11, ranks_per_group=ranks)
    return {"difference": max(abs(data[name].item() - value) for name, value in OPEN_3X3.items())}


def fourteen_spins() -> dict[str, Any]:
    """Against Prosen's closed form (PRL 107, 137201)."""
    model, _, spin = xxz(14)
    data = vpt.sweep(model, {}, observables={"z": spin}, progress=False)
    return {"difference": data.z.item() - 0.1484337916, "iterations": data.iterations}


def main() -> None:
    os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")  # there are more ranks than cores
    for ranks in (1, 2, 3):
        print(f"Open 3×3 by LU on {ranks} rank(s): {on_ranks(ranks, open_lattice_by_lu, ranks)}")
    for ranks in RANKS:
        for changes, method in CASES:
            options = {"method": method, "ranks_per_group": ranks}
            found = on_ranks(ranks, sweep, [3, 4], changes, options)
            print(f"3×4, {changes}, {method}, {ranks} rank(s): {found}")
    print(f"The boundary-driven chain of 14 spins: {on_ranks(2, fourteen_spins)}")
