"""The kinds of quantity that can be read off a steady state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .coefficients import Coefficient
from .operators import SiteOperator, is_hermitian


@dataclass(frozen=True)
class Expectation:
    """offset + factor × Tr(Oρ), where the factor may depend on parameters."""

    operator: SiteOperator
    factor: Coefficient | None = None
    offset: float = 0.0

    @property
    def is_real(self) -> bool:
        return self.factor is None and all(map(is_hermitian, self.operator.total().values()))


@dataclass(frozen=True)
class Purity:
    """Tr ρ², which is the squared norm of the state's vector."""


@dataclass(frozen=True)
class SpectralFunction:
    """Needs the whole density matrix: maps its eigenvalues to a value and its gradient's norm."""

    evaluate: Callable[[np.ndarray], tuple[float, float]]


Observable = Expectation | Purity | SpectralFunction


@dataclass(frozen=True)
class Gap:
    """The slowest decay rate: of each sector, or of all."""

    by_sector: bool


@dataclass(frozen=True)
class Susceptibility:
    """∂⟨spins[a]⟩/∂h_b for H + Σ h_b fields[b], or its average over the field's direction."""

    fields: tuple[SiteOperator, SiteOperator]
    spins: tuple[SiteOperator, SiteOperator]
    is_averaged: bool


Derived = Gap | Susceptibility
"""What takes more than the steady state, and so solves in other sectors."""


def entropy(populations: np.ndarray) -> tuple[float, float]:
    """−Tr ρ ln ρ."""
    logarithms = np.log(np.maximum(populations, np.finfo(float).eps))
    value = -np.maximum(populations, 0) @ logarithms
    return float(value), float(np.linalg.norm(logarithms - logarithms.mean()))


OF_ANY_MODEL: dict[str, Observable] = {"purity": Purity(), "entropy": SpectralFunction(entropy)}
GAPS: dict[str, Derived] = {"gap": Gap(by_sector=False), "sector_gaps": Gap(by_sector=True)}
