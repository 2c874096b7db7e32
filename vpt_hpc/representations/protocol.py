"""What a representation provides. A vector is real."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from symmetry.local import LocalSum, Sites

from ..linalg.operator import Operator
from ..linalg.scalable import ScalableFamily
from ..models.liouvillian import Family, Source
from ..parallel import Team
from .costs import Costs


class Spectrum(NamedTuple):
    """Each of the `values` occurs `counts` times, and is spread over exp(dilution) states."""

    values: np.ndarray
    counts: np.ndarray
    dilutions: np.ndarray | float = 0.0


def own_mode(value: complex, own: np.ndarray, conjugate: np.ndarray) -> tuple[complex, np.ndarray]:
    """A form in two parts holds each eigenvalue's conjugate too. Takes the sector's own of them."""
    if np.linalg.norm(conjugate) > 1.01 * np.linalg.norm(own):
        value, own = value.conjugate(), conjugate
    return value, own / np.linalg.norm(own)


class Sector(Protocol):
    """A space of operators that the Liouvillian keeps to itself. It counts, and builds nothing.

    `size` counts real unknowns, and `dimension` complex ones. In an entrywise basis, entries are
    as small as their populations. If it `is_isometric`, a vector's norm is the Frobenius norm.
    """

    @property
    def dims(self) -> tuple[int, ...]: ...
    @property
    def size(self) -> int: ...
    @property
    def dimension(self) -> int: ...
    @property
    def has_trace(self) -> bool: ...

    is_entrywise: bool
    is_isometric: bool

    @property
    def key(self) -> str:
        """The name of its basis: vectors mean the same under equal keys."""

    def symmetry(self) -> str:
        """What it uses, in words."""

    @property
    def identity(self) -> Callable[[], list[Any]]:
        """Gives the arrays that a stored job is known by, which are the same in any basis."""

    def representative(self, sites: Sites) -> Sites:
        """The first sites that have the same reduced state as these, by symmetry."""

    def costs(self, family: Family) -> Costs: ...

    def check_size(self) -> None:
        """Refuse a sector that cannot be built."""

    def entrywise(self) -> "Sector": ...

    def reached_by(self, sources: Sequence[Source], is_complex: bool) -> "Sector":
        """The smallest that holds Sρ for each source, and iSρ too if `is_complex`."""

    @property
    def basis(self) -> "Basis":
        """Built once, by this process alone."""

    def shared_basis(self, team: Team) -> AbstractContextManager["Basis"]:
        """Built together, and held once a node."""


class Basis(Protocol):
    """An orthonormal basis of a sector. Only the methods that take a team are collective."""

    sector: Sector

    def entrywise(self) -> "Basis": ...

    def operator(
        self, family: Family, team: Team, shift: complex = 0, is_bordered: bool = True
    ) -> Operator:
        """The family's terms, and then `shift` times the identity unless that is 0.

        The border turns the steady state's eigenvalue into −1. It vanishes on traceless vectors.
        """

    def scalable(
        self, family: Family, team: Team, shift: complex = 0, is_bordered: bool = True
    ) -> ScalableFamily:
        """The same, to be used in scaled unknowns."""

    def private_operator(self, family: Family) -> Operator:
        """The terms in this process alone, with no border and nothing to close."""

    def matrices(self, family: Family) -> list[sp.csr_array]:
        """The family's terms in full, for a small model."""

    def source(self, source: Source, steady: "Basis", rows: range) -> Any:
        """Some rows of the map from vectors of `steady` to Sρ, to be used with `@`."""

    def traces(self, rows: range | None = None) -> np.ndarray:
        """The real and the imaginary part of the trace, where these can be non-zero, as rows."""

    def functional(self, operator: LocalSum, rows: range) -> np.ndarray:
        """Some rows of the complex f with Tr(Oρ) = f·ρ. O need not be symmetric."""

    def populations(self, sites: Sites) -> sp.csr_array:
        """The functionals of the levels of some sites, as rows."""

    def frobenius_weights(self) -> np.ndarray:
        """The w with Tr ρ² = Σ w x²."""

    def eigenvalues(self, vector: np.ndarray) -> Spectrum:
        """Those of a state. Some that are zero may be left out."""

    def to_matrix(self, vector: np.ndarray, sites: Sequence[int] | None = None) -> np.ndarray:
        """The operator on the whole system, or its partial trace on some sites."""

    def from_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """The part of a Hermitian operator that lies in the steady state's sector."""

    def from_product(self, states: Sequence[np.ndarray]) -> np.ndarray:
        """The same for a density matrix on each site, whose product has the sector's symmetry."""

    def mode(self, value: complex, vector: np.ndarray) -> tuple[complex, np.ndarray]:
        """The eigenvalue and unit operator of this sector that a complex eigenpair stands for."""


@dataclass(frozen=True)
class LabelledSector:
    """One of the sectors that make up the whole space, with its momentum and parity.

    It is the image of sector number `origin` under the site `permutation`, and then under the
    adjoint if `is_conjugate`.
    """

    sector: Sector
    label: str
    k: tuple[int, ...]
    parity: int | None
    origin: int
    permutation: np.ndarray
    is_conjugate: bool
