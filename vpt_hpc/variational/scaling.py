"""Solves that are right in every entry: iterative refinement in scales that it finds itself."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from ..linalg.operator import Operator
from ..linalg.scalable import ScalableFamily
from ..linalg.solvers import Solver
from .error_control import EPS

_MAX_STEPS, _SAMPLES = 12, 3
_STEP_ACCURACY, _SAMPLE_ACCURACY = 1e-9, 1e-3


@dataclass(frozen=True)
class Sampled:
    """A whole vector, with its correction and then samples of its rounding error as columns.

    It `is_at_rounding` if double precision allows nothing better.
    """

    vector: np.ndarray
    deviations: np.ndarray
    residual: float
    is_at_rounding: bool

    def errors(self, functionals: np.ndarray | sp.sparray) -> np.ndarray:
        """Of f·x, for each row f. Three samples may all be small, so they count several times."""
        changes = np.abs(functionals @ self.deviations)
        rounding = EPS * (abs(functionals) @ np.abs(self.vector))
        return changes[:, 0] + 3 * np.sqrt(np.mean(changes[:, 1:] ** 2, axis=1)) + rounding

    def blurred(self, doubt: np.ndarray) -> Self:
        blur = np.outer(doubt, np.arange(1 + _SAMPLES) > 0)
        return replace(self, deviations=self.deviations + blur)

    def entry_errors(self) -> np.ndarray:
        return self.errors(sp.eye_array(len(self.vector), format="csr"))


class Componentwise:
    """Solves until each equation holds to the rounding of its own terms. Collective.

    This is iterative refinement with the stopping rule of Oettli and Prager, and a new scale
    whenever the solver has done what it can in the old one.
    """

    def __init__(self, family: ScalableFamily, make_solver: Callable[[Operator], Solver]) -> None:
        self.family, self._make_solver, self._team = family, make_solver, family.team
        self._stack = ExitStack()
        self._scale, self._weights = np.zeros(0), np.zeros(0)
        self._solver = self._rescaled(np.ones(family.size))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)

    def _rescaled(self, scale: np.ndarray) -> Solver:
        self._stack.close()
        self._scale, self._weights = scale / scale.max(), np.zeros(0)
        return self._make_solver(self._stack.enter_context(self.family.operator(self._scale)))

    def _moved(self, weights: np.ndarray) -> Solver:
        if not np.array_equal(weights, self._weights):
            self._solver.move_to(weights)
            self._weights = weights
        return self._solver

    def solve(
        self,
        weights: np.ndarray,
        source: np.ndarray | None = None,
        doubts: np.ndarray | None = None,
    ) -> Sampled | None:
        """A x = `source`, or the null vector of unit trace. None if the solver fails.

        `doubts` are the source's own deviations. Both have this rank's rows.
        """
        family, own = self.family, self.family.own
        if not self._solver.is_direct and self._scale.min() < 1:
            self._solver = self._rescaled(np.ones(family.size))  # another point's would stall it
        x, previous = np.zeros(family.size), np.inf
        for step in range(_MAX_STEPS):
            solver, scale = self._moved(weights), self._scale
            residual = self._residual(weights, source, x)
            if step and x.any():
                wanted = family.scale_for(weights, np.abs(x))
                terms = family.magnitudes(weights, wanted) / scale[own]
                defect = self._defect(residual, terms, source)
                traces = family.traces * wanted
                is_pinned = np.all(traces.T[family.pins(scale)].diagonal() >= 0.03 * traces.max(1))
                is_stuck = defect > previous / 2
                if is_pinned and (defect <= 2 * EPS or (is_stuck and defect < 1e-12)):
                    break
                ratios, previous = wanted / scale, defect
                is_off = ratios.max() > 30 * ratios.min()
                if not is_pinned or (is_off and (is_stuck or not solver.is_direct)):
                    self._solver = self._rescaled(wanted)
                    solver, scale, previous = self._moved(weights), self._scale, np.inf
                    residual = self._residual(weights, source, x)
            if (correction := self._correct(residual[:, None], _STEP_ACCURACY)) is None:
                if step or self._scale.min() == 1:
                    return None
                self._solver = self._rescaled(np.ones(family.size))
                continue
            x = x + correction[:, 0]
            if not x.any():
                break
        return self._sampled(weights, source, doubts, x)

    def _residual(
        self, weights: np.ndarray, source: np.ndarray | None, x: np.ndarray
    ) -> np.ndarray:
        """In the scaled, bordered equations."""
        family, scale = self.family, self._scale
        residual = -self._solver.operator.apply(weights, (x / scale)[family.own])
        if source is not None:
            return residual + source / scale[family.own]
        if (pin := family.pins(scale)[0]) in family.rows:
            residual[pin - family.rows.start] -= 1 / (family.traces[0, pin] * scale[pin])
        return residual

    def _defect(self, residual: np.ndarray, terms: np.ndarray, source: np.ndarray | None) -> float:
        """The largest residual beside its row's terms, away from the border."""
        family = self.family
        terms = terms + (0 if source is None else np.abs(source) / self._scale[family.own])
        ratios = np.abs(residual) / np.maximum(terms, 1e-300)
        ratios[[p - family.rows.start for p in family.pins(self._scale) if p in family.rows]] = 0
        return max(self._team.gather(float(ratios.max(initial=0))))

    def _correct(self, residuals: np.ndarray, accuracy: float) -> np.ndarray | None:
        """Whole unscaled corrections for scaled residuals, unless the solver gains nothing."""
        norms = self._team.norms(residuals)
        units = residuals / np.where(norms > 0, norms, 1)
        solution = self._solver.solve(units, np.inf if self._solver.is_direct else accuracy)
        # Direct solves in a poor scale have large residuals, and are still of use.
        if not np.all(solution.residuals < (np.inf if self._solver.is_direct else 0.1)):
            return None
        return self._team.concatenate(solution.vectors) * norms * self._scale[:, None]

    def _sampled(
        self,
        weights: np.ndarray,
        source: np.ndarray | None,
        doubts: np.ndarray | None,
        x: np.ndarray,
    ) -> Sampled | None:
        family, scale = self.family, self._scale[self.family.own, None]
        self._moved(weights)
        terms = family.magnitudes(weights, x) + (0 if source is None else np.abs(source))
        noise = np.random.default_rng(family.rows.start).standard_normal((len(terms), _SAMPLES))
        residual = self._residual(weights, source, x)
        columns = np.c_[residual, EPS * terms[:, None] * noise / scale]
        columns += 0 if doubts is None else doubts / scale
        if (deviations := self._correct(columns, _SAMPLE_ACCURACY)) is None:
            return None
        smooth = family.magnitudes(weights, family.scale_for(weights, np.abs(x))) / scale[:, 0]
        is_at_rounding = self._defect(residual, smooth, source) < 1e-13
        if source is None:  # an error in the border's row only changes the trace
            x = x / (family.traces[0] @ x)
            deviations -= np.outer(x, family.traces[0] @ deviations)
        image = self._solver.operator.apply(weights, (x / self._scale)[family.own], border=False)
        left = image * scale[:, 0] - (0 if source is None else source)
        return Sampled(x, deviations, float(self._team.norms(left)), is_at_rounding)
