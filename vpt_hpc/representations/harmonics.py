"""A periodic state as its harmonics, ρ(t) = a₀ + √2 Σ (aₙ cos nωt + bₙ sin nωt), in another basis.

The vector is a₀, a₁, b₁, a₂ and so on, and its norm is the root mean square of ρ(t)'s. The operator
is L(t) − d/dt on them, which is affine in the frequency and the amplitudes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.local import LocalSum, Sites

from ..linalg.operator import Operator
from ..linalg.scalable import ScalableMatrices
from ..models.extended import by_harmonic
from ..models.liouvillian import Family
from ..parallel import Team
from .costs import STIFF, SparseCosts
from .protocol import Basis, Sector


def _waves(harmonics: np.ndarray, samples: int) -> np.ndarray:
    """cos nθ for n ≥ 0 and sin |n|θ for others, in rows, over a period."""
    angles = np.outer(np.abs(harmonics), 2 * np.pi * np.arange(samples) / samples)
    return np.where(harmonics[:, None] < 0, np.sin(angles), np.cos(angles))


class PeriodicSector:
    """The harmonics up to the `highest` of an `inner` sector. It serves steady states alone."""

    has_trace = True

    def __init__(self, inner: Sector, highest: int) -> None:
        self.inner, self.highest, self.dims = inner, highest, inner.dims
        self.size = self.dimension = (2 * highest + 1) * inner.size
        self.is_entrywise, self.is_isometric = inner.is_entrywise, inner.is_isometric
        self.identity, self.representative = inner.identity, inner.representative
        self.key, self.check_size = f"harmonics {highest} {inner.key}", inner.check_size

    def symmetry(self) -> str:
        return f"{self.inner.symmetry()}; harmonics up to {self.highest}"

    def costs(self, family: Family) -> SparseCosts:
        constant, *drives = (self.inner.costs(part) for part in by_harmonic(family).values())
        assert isinstance(constant, SparseCosts)
        copies, reach = 2 * self.highest + 1, max(by_harmonic(family))
        nonzeros = copies * (constant.nonzeros + sum(own.nonzeros for own in drives))
        width = min(2 * copies * constant.bandwidth, 2 * max(reach, 1) * self.inner.size)
        # The harmonics add one more dimension, across which nested dissection saves much.
        factors: Any = {
            "factor_entries": self.size * width / 2,
            "factor_flops": self.size * width**2 / 8,
        }
        return replace(
            constant,
            unknowns=self.size,
            nonzeros=nonzeros,
            iterations=STIFF,
            bandwidth=width,
            **factors,
        )

    def entrywise(self) -> "PeriodicSector":
        return PeriodicSector(self.inner.entrywise(), self.highest)

    @cached_property
    def basis(self) -> "PeriodicBasis":
        return PeriodicBasis(self, self.inner.basis)

    @contextmanager
    def shared_basis(self, team: Team) -> Iterator["PeriodicBasis"]:
        with self.inner.shared_basis(team) as inner:
            yield PeriodicBasis(self, inner)


class PeriodicBasis:
    """What is read off a vector is the mean over a period, unless it says otherwise."""

    def __init__(self, sector: PeriodicSector, inner: Basis) -> None:
        self.sector, self._inner, self._size = sector, inner, inner.sector.size
        self._harmonics = np.r_[0, np.outer(np.arange(1, 1 + sector.highest), [1, -1]).ravel()]

    def entrywise(self) -> "PeriodicBasis":
        return PeriodicBasis(self.sector.entrywise(), self._inner.entrywise())

    def _times_wave(self, harmonic: int) -> sp.csr_array:
        samples = 2 * (self.sector.highest + abs(harmonic)) + 1
        waves = _waves(self._harmonics, samples) * np.sqrt(1 + (self._harmonics != 0))[:, None]
        found = waves * _waves(np.array([harmonic]), samples) @ waves.T / samples
        return sp.csr_array(np.sign(found) * np.sqrt(np.rint(4 * found**2) / 4))

    def matrices(self, family: Family) -> list[sp.csr_array]:
        own = self._harmonics
        derivative = sp.csr_array((own[:, None] == -own) * own[:, None].astype(float))
        turning = sp.kron(derivative, sp.eye_array(self._size), "csr")
        found = [-frequency * turning for frequency in family.mixing[:, -1]]
        for harmonic, part in by_harmonic(family).items():
            each = (
                sp.kron(self._times_wave(harmonic), m, "csr") for m in self._inner.matrices(part)
            )
            found = [total + matrix for total, matrix in zip(found, each, strict=True)]
        return list(map(sp.csr_array, found))

    def scalable(
        self, family: Family, team: Team, shift: complex = 0, is_bordered: bool = True
    ) -> ScalableMatrices:
        rows, one = team.share(self.sector.size), sp.eye_array(self.sector.size, format="csr")
        terms = [
            m[rows.start : rows.stop] for m in self.matrices(family) + [shift * one] * bool(shift)
        ]
        return ScalableMatrices(team, terms, self.traces()[: 2 * is_bordered])

    def operator(self, *arguments: Any, **settings: Any) -> Operator:
        return self.scalable(*arguments, **settings).unscaled()

    def traces(self, rows: range | None = None) -> np.ndarray:
        whole = np.kron(self._harmonics == 0, self._inner.traces())
        return whole if rows is None else whole[:, rows.start : rows.stop]

    def functional(self, operator: LocalSum, rows: range, harmonic: int = 0) -> np.ndarray:
        """That of the coefficient of exp(−inωt), for the `harmonic` n."""
        own, phases = self._harmonics, np.where(self._harmonics < 0, 1j * np.sign(harmonic), 1)
        weights = (np.abs(own) == abs(harmonic)) * phases / np.sqrt(1 + bool(harmonic))
        whole = np.kron(weights, self._inner.functional(operator, range(self._size)))
        return whole[rows.start : rows.stop]

    def populations(self, sites: Sites) -> sp.csr_array:
        first = sp.csr_array(1.0 * (self._harmonics == 0)[None])
        return sp.csr_array(sp.kron(first, self._inner.populations(sites), "csr"))

    def frobenius_weights(self) -> np.ndarray:
        return np.tile(self._inner.frobenius_weights(), len(self._harmonics))

    def to_matrix(self, vector: np.ndarray, sites: Sequence[int] | None = None) -> np.ndarray:
        return self._inner.to_matrix(vector[: self._size], sites)
