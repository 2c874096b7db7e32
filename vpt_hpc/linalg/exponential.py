"""A polynomial close to exp(tA), whose dominant eigenvalues are A's with the largest real part."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import blas

from .operator import Action, Operator

_ARNOLDI_STEPS = 24
_ACCURACY = 1e-6
"""It only has to rank the modes. Their eigenvalues come from A itself."""
_OVERSHOOT = 9
"""How far, times t, the ellipse may reach past zero. Rounding errors grow by e to this power."""
_MAX_DEGREE = 400


def extent(operator: Operator, action: Action) -> tuple[float, float]:
    """Estimates of the largest −Re λ and |Im λ|, from a few steps of Arnoldi's method."""
    team, steps = operator.team, min(_ARNOLDI_STEPS, operator.size)
    basis, hessenberg = np.zeros((steps + 1, len(operator.rows))), np.zeros((steps + 1, steps))
    basis[0] = operator.noise()
    for step in range(steps):
        vector = action(basis[step])
        for _ in range(2):
            overlaps = team.sum(basis[: step + 1] @ vector)
            vector = vector - overlaps @ basis[: step + 1]
            hessenberg[: step + 1, step] += overlaps
        hessenberg[step + 1, step] = norm = team.norms(vector)
        if norm <= 1e-10 * np.abs(hessenberg).max():
            break
        basis[step + 1] = vector / norm
    square = hessenberg[: step + 1, : step + 1]
    depth = -np.linalg.eigvalsh(square + square.T)[0] / 2
    return team.broadcast((float(depth), float(np.linalg.norm(square - square.T, 2) / 2)))


@dataclass(frozen=True)
class Exponential:
    """A polynomial for exp(tz): (Σ c_n F_n(z))^repeats, with an ellipse's Faber polynomials.

    The ellipse is z = centre + radius (u + flattening/u) for |u| = 1.
    """

    centre: float
    radius: float
    flattening: float
    coefficients: np.ndarray
    repeats: int

    @classmethod
    def covering(cls, depth: float, height: float, time: float) -> Self:
        """The cheapest of a few that hold for −depth ≤ Re z ≤ 0 and |Im z| ≤ height."""
        choices = []
        for stretch in (1.02, 1.1, 1.4, 2, 3, 6):
            across, up = stretch * depth / 2, height / np.sqrt(1 - stretch**-2)
            steps = time * max((across - depth / 2) / _OVERSHOOT, max(across, up) / _MAX_DEGREE)
            repeats, radius = int(np.ceil(steps)), (across + up) / 2
            flattening = (across - up) / (across + up)
            circle = np.exp(2j * np.pi * np.arange(2048) / 2048)
            boundary = radius * (circle + flattening / circle) - depth / 2
            series = np.fft.fft(np.exp(time / repeats * boundary)).real[:1024] / len(circle)
            degree = int(np.flatnonzero(np.abs(series) > _ACCURACY / repeats).max(initial=1))
            choices.append(cls(-depth / 2, radius, flattening, series[: degree + 1], repeats))
        return min(choices, key=lambda choice: choice.products)

    @property
    def products(self) -> int:
        return self.repeats * (len(self.coefficients) - 1)

    def step(self, scaled: Action, vector: np.ndarray) -> np.ndarray:
        """One of the `repeats`. `scaled` multiplies by A/radius."""
        shift = self.centre / self.radius
        previous, current = 2 * vector, scaled(vector) - shift * vector
        total = self.coefficients[0] * vector + self.coefficients[1] * current
        for coefficient in self.coefficients[2:]:
            following = blas.daxpy(current, scaled(current), a=-shift)
            previous, current = current, blas.daxpy(previous, following, a=-self.flattening)
            total = blas.daxpy(current, total, a=coefficient)
        return total
