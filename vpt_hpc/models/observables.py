"""The kinds of quantity that can be read off a steady state."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.local import largest, mapped
from symmetry.states import States

from .coefficients import Coefficient
from .operators import HERMITIAN, SiteOperator, is_hermitian

_MAX_DENSE = 2048


@dataclass(frozen=True, eq=False)
class Expectation:
    """offset + factor × Tr(Oρ), where the factor may depend on parameters.

    Under a periodic drive, ρ is the coefficient of exp(−inωt) for the `harmonic` n.
    """

    operator: SiteOperator
    factor: Coefficient | None = None
    offset: float = 0.0
    harmonic: int = 0

    @cached_property
    def is_real(self) -> bool:
        return self.factor is None and not self.harmonic and _all(is_hermitian, self.operator)

    @cached_property
    def is_nonnegative(self) -> bool:
        """Whether O is positive: term by term or, if it is small enough, as a whole."""
        local, dims = self.operator.total(), self.operator.dims
        if not self.is_real or _all(_is_positive, self.operator):
            return self.is_real
        is_worth_it = len(local) > 1 and prod(dims) <= _MAX_DENSE
        is_worth_it = is_worth_it and sum(m.trace().real / m.shape[0] for m in local.values()) > 0
        fermions = self.operator.statistics[0]
        return is_worth_it and _is_positive(States(dims, fermions).matrix(local))


def _all(holds: Callable[[sp.csr_array], bool], operator: SiteOperator) -> bool:
    return all(found for _, found in mapped(holds, operator.total().items()))


def _is_positive(matrix: sp.csr_array) -> bool:
    diagonal, slack = matrix.diagonal().real, HERMITIAN * largest(matrix)
    used = np.flatnonzero(np.diff(matrix.indptr))
    if matrix.nnz == np.count_nonzero(diagonal) or np.any(diagonal[used] <= 0):
        return bool(np.all(diagonal[used] > 0))
    is_small = len(used) <= _MAX_DENSE
    return is_small and np.linalg.eigvalsh(matrix[used][:, used].toarray())[0] > -slack


@dataclass(frozen=True, eq=False)
class Purity:
    """Tr ρ², which is the squared norm of the state's vector, if its sector `is_isometric`."""


@dataclass(frozen=True, eq=False)
class Entropy:
    """−Tr ρ ln ρ, which needs the eigenvalues of the density matrix."""

    @staticmethod
    def of(populations: np.ndarray, counts: np.ndarray, dilutions: Any) -> tuple[float, float]:
        """The value and the norm of its gradient, from a `Basis`'s eigenvalues."""
        logarithms = np.log(np.maximum(populations, np.finfo(float).eps)) - dilutions
        value = -(counts * np.maximum(populations, 0)) @ logarithms
        spread = logarithms - np.average(logarithms, weights=counts)
        return float(value), float(np.sqrt(counts @ spread**2))


@dataclass(frozen=True)
class LeastEigenvalue:
    """That of ρ, which is watched where the model need not keep it positive."""


@dataclass(frozen=True)
class Truncation:
    """The norm of a periodic state's last harmonics, which is watched."""


@dataclass(frozen=True, eq=False)
class StateFunction:
    """The user's function of the density matrix `rho`, and of some `parameters`."""

    function: Callable[..., Any]
    parameters: tuple[str, ...]
    label: str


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


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of other observables, its `inputs`, and of some `parameters`."""

    function: Callable[..., Any]
    inputs: Mapping[str, "Observable"]
    parameters: tuple[str, ...]
    label: str
    is_default: bool = True


@dataclass(frozen=True, eq=False)
class Listed:
    """Several observables that make one variable, with a dimension of its own."""

    entries: tuple["Observable", ...]


OfMatrix = Entropy | StateFunction
Measured = Expectation | Purity | OfMatrix
"""What is read off the steady state itself."""
Derived = Gap | Susceptibility
"""What takes more than the steady state, and so solves in other sectors."""
Leaf = Measured | Derived
Observable = Leaf | Formula | Listed


def walk(observables: Iterable[Observable]) -> Iterator[Observable]:
    """The observables, each followed by those that it is made of."""
    for kind in observables:
        yield kind
        if isinstance(kind, Formula | Listed):
            yield from walk(kind.inputs.values() if isinstance(kind, Formula) else kind.entries)


def leaves_of(observables: Iterable[Observable]) -> list[Leaf]:
    """What has to be measured for some observables, each once."""
    return list(dict.fromkeys(kind for kind in walk(observables) if isinstance(kind, Leaf)))


def parameters_of(observables: Iterable[Observable]) -> tuple[str, ...]:
    functions = (kind for kind in walk(observables) if isinstance(kind, Formula | StateFunction))
    return tuple(dict.fromkeys(name for kind in functions for name in kind.parameters))


def is_default(kind: Observable) -> bool:
    """Whether a model's own observable is measured when none are listed."""
    is_optional = isinstance(kind, Formula) and not kind.is_default
    return not is_optional and not any(isinstance(part, Entropy | Derived) for part in walk([kind]))


OF_ANY_MODEL: dict[str, Observable] = {
    "purity": Purity(),
    "entropy": Entropy(),
    "gap": Gap(by_sector=False),
    "sector_gaps": Gap(by_sector=True),
}
