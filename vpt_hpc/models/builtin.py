"""The built-in models."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import TooLargeError
from .coefficients import Coefficient
from .lattice import MAX_LEVELS, Lattice, Periodic, whole_numbers
from .model import Model
from .observables import Expectation, Formula, Susceptibility
from .operators import SiteOperator, annihilation, on_mode, to_site_operator

# Level 0 is spin up, as in QuTiP.
SIGMA_X = np.array([[0, 1], [1, 0]])
SIGMA_Y = np.array([[0, -1j], [1j, 0]])
SIGMA_Z = np.array([[1, 0], [0, -1]])
SIGMA_MINUS = np.array([[0, 0], [1, 0]])


def xyz(shape: Sequence[int], *, periodic: Periodic = True) -> Model:
    """H = Σ⟨ij⟩ (Jx σˣσˣ + Jy σʸσʸ + Jz σᶻσᶻ), with σ⁻ on each site at rate gamma."""
    lattice = Lattice.square(shape, periodic=periodic)
    couplings = {"Jx": SIGMA_X, "Jy": SIGMA_Y, "Jz": SIGMA_Z}
    return Model(
        [(name, lattice.on_bonds(sigma, sigma)) for name, sigma in couplings.items()],
        [("gamma", lattice.on_sites(SIGMA_MINUS))],
        observables=_spin_observables(lattice),
    )


def ising(shape: Sequence[int], *, periodic: Periodic = True) -> Model:
    """H = J Σ⟨ij⟩ σˣσˣ + h Σᵢ σᶻ, with σ⁻ on each site at rate gamma."""
    lattice = Lattice.square(shape, periodic=periodic)
    return Model(
        [("J", lattice.on_bonds(SIGMA_X, SIGMA_X)), ("h", lattice.on_sites(SIGMA_Z))],
        [("gamma", lattice.on_sites(SIGMA_MINUS))],
        observables=_spin_observables(lattice),
    )


def _spin_observables(lattice: Lattice) -> dict[str, Any]:
    count, fields = lattice.site_count, (lattice.on_sites(SIGMA_X), lattice.on_sites(SIGMA_Y))
    spins = fields[0] / count, fields[1] / count
    observables = {
        "mz": lattice.on_sites(SIGMA_Z) / count,
        "susceptibility": Susceptibility(fields, spins, is_averaged=True),
        "susceptibility_tensor": Susceptibility(fields, spins, is_averaged=False),
    }
    pairs = list(combinations(range(lattice.site_count), 2))
    if pairs:
        observables["sxx"] = lattice._place(pairs, (SIGMA_X, SIGMA_X), None) / len(pairs)
    return observables


def bose_hubbard(shape: Sequence[int], *, levels: int = 3, periodic: Periodic = True) -> Model:
    """H = Σᵢ (−Delta a†a + U/2 a†a†aa + F(a + a†)) − J Σ⟨ij⟩ (aᵢ†aⱼ + aⱼ†aᵢ), with loss kappa."""
    a = annihilation(*whole_numbers(levels, "levels", 2, 1))
    lattice = Lattice.square(shape, periodic=periodic, levels=levels)
    each, count = lattice.on_sites, lattice.site_count
    return Model(
        [
            ("Delta", each(-a.T @ a)),
            ("U", each(a.T @ a.T @ a @ a / 2)),
            ("F", each(a + a.T)),
            ("J", -lattice.on_bonds(a.T, a) - lattice.on_bonds(a, a.T)),
        ],
        [("kappa", each(a))],
        observables=_mode_observables(a, lambda operator: each(operator) / count),
    )


def _mode_observables(a: Any, place: Callable[[Any], SiteOperator]) -> dict[str, Any]:
    n, pairs = Expectation(place(a.T @ a)), Expectation(place(a.T @ a.T @ a @ a))
    inputs = {"pairs": pairs, "n": n}
    g2 = Formula(lambda pairs, n: pairs / n**2, inputs, (), "Observable 'g2'", is_default=False)
    return {"n": n, "a": place(a), "g2": g2}


def kerr(levels: int = 30) -> Model:
    """H = −Delta a†a − K/2 a†a†aa + F(a + a†), with loss a at rate kappa."""
    a = annihilation(*whole_numbers(levels, "levels", 2, 1))
    return Model(
        [("Delta", -a.T @ a), ("K", -a.T @ a.T @ a @ a / 2), ("F", a + a.T)],
        [("kappa", a)],
        observables=_mode_observables(a, lambda operator: to_site_operator(operator, "a")),
    )


def cat(levels: Sequence[int] = (10, 6)) -> Model:
    """A memory a and a buffer b, which lose photons at rates kappa_a and kappa_b.

    H = −Delta_a a†a − Delta_b b†b + g2 (a²b† + h.c.) + F(b + b†) − K_a a†a†aa − K_b b†b†bb
    + chi a†a b†b. The reflection coefficient is S11 = 1 − i kappa_b ⟨b⟩/F.
    """
    modes = whole_numbers(levels, "levels", 2, 2)
    if modes[0] * modes[1] > MAX_LEVELS:
        raise TooLargeError(f"levels {levels} make more than the limit of {MAX_LEVELS:,} states.")
    a, b = (on_mode(annihilation(size), mode, modes) for mode, size in enumerate(modes))
    per_drive = Coefficient(lambda kappa_b, F: -1j * kappa_b / F, "Observable 'S11'")
    return Model(
        [
            ("Delta_a", -a.T @ a),
            ("Delta_b", -b.T @ b),
            ("g2", a @ a @ b.T + b @ a.T @ a.T),
            ("F", b + b.T),
            ("K_a", -a.T @ a.T @ a @ a),
            ("K_b", -b.T @ b.T @ b @ b),
            ("chi", a.T @ a @ b.T @ b),
        ],
        [("kappa_a", a), ("kappa_b", b)],
        observables={"n_a": a.T @ a, "S11": Expectation(to_site_operator(b, "b"), per_drive, 1.0)},
        dims=modes,
    )
