"""The named observables of a sweep that take other sectors: gaps and susceptibilities."""

import numpy as np
from scipy.special import ellipe

from ..models.formulas import Estimate
from ..models.liouvillian import Source
from ..models.observables import Gap, Susceptibility
from ..problems.response.table import ResponseTable
from ..problems.response.task import Question
from .slow_modes import SlowModes

Axes = dict[str, list[str]]


def gap(kind: Gap, modes: SlowModes) -> tuple[Estimate, Axes]:
    if kind.by_sector:
        return modes.estimates["sector_gaps"], {"sector": modes.labels}
    return modes.estimates["gap"], {}


def susceptibility_question(kind: Susceptibility) -> Question:
    """χ[a, b] = Tr(σᵃ x), where L x = i[V_b, ρ]."""
    sources = [Source(field, 1j, -1j) for field in kind.fields]
    return Question(sources, [spin.total() for spin in kind.spins], [True, True], is_tensor=True)


def susceptibility(kind: Susceptibility, table: ResponseTable) -> tuple[Estimate, Axes]:
    entries = [[list(vars(table.estimate(b, a)).values()) for b in range(2)] for a in range(2)]
    values, errors, sizes = np.transpose(entries, (2, 3, 0, 1))
    if not kind.is_averaged:
        return Estimate(values, errors, sizes), {"spin_axis": ["x", "y"], "field_axis": ["x", "y"]}
    # No direction's response changes by more than the norm of the tensor's error.
    error, size = np.linalg.norm([errors, sizes], axis=(2, 3))
    average = np.where(np.isnan(error), np.nan, angular_average(values))
    return Estimate(average, error, np.maximum(average, size)), {}


def angular_average(tensors: np.ndarray) -> np.ndarray:
    """∮ |χ·(cos θ, sin θ)| dθ/2π: the perimeter of an ellipse, over 2π."""
    major, minor = np.linalg.svd(np.nan_to_num(tensors), compute_uv=False).T
    return 2 / np.pi * major * ellipe(1 - (minor / np.where(major > 0, major, 1)) ** 2)
