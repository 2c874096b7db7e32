"""Minimising a sum of squares with SciPy, and what the minimum says of the parameters.

Both optimisers stop on one test, which does not depend on units: a Gauss–Newton step would move
the parameters by a negligible share of their standard errors.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.optimize

from ...errors import InputError, SolveError, TooLargeError
from .misfit import Evaluation

OPTIMIZERS = "least_squares", "lbfgs"
_SHARE_OF_ERROR = 0.01
_DEGENERATE = 1e-6
"""Singular values of the scaled Jacobian below this are within the accuracy of its entries."""
_EVALUATIONS_AN_ITERATION = 10


class _FinishedError(Exception):
    """Ends SciPy's loop."""


class Descent:
    """A minimisation by SciPy. `history` has its first `step`, then each that is lower."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Evaluation],
        start: np.ndarray,
        bounds: np.ndarray,
        max_iterations: int,
    ) -> None:
        self._evaluate, self._bounds, self._max_iterations = evaluate, bounds, max_iterations
        self.best = evaluate(start)
        self.history = [self.best.step]
        self._latest: tuple[np.ndarray, Evaluation | None] = start, self.best
        self._obstacle = ""
        self._trials_left = _EVALUATIONS_AN_ITERATION * (max_iterations + 2)

    def run(self, optimizer: str) -> str:
        """Descend, and return why that did not reach a minimum, or nothing if it did."""
        with suppress(_FinishedError):
            # SciPy gives up after a run of bad steps, and a start with new scales often goes on.
            while not self._has_converged(_SHARE_OF_ERROR):
                before = len(self.history)
                self._lbfgs() if optimizer == "lbfgs" else self._least_squares()
                if len(self.history) == before:
                    break
        if self._has_converged(1):
            return ""
        if len(self.history) > self._max_iterations:
            return f"it reached max_iterations = {self._max_iterations}. Raise that"
        obstacle = (
            self._obstacle and f"Set bounds, as one step failed: {self._obstacle.rstrip('.')}"
        )
        return (
            f"no step lowers the cost any more. {obstacle or 'Try another guess, or a smaller tol'}"
        )

    def _has_converged(self, share_of_noise: float) -> bool:
        best = self.best
        left, strengths, right, norms = _decomposed(best.jacobian)
        if not (kept := strengths > _DEGENERATE).any():
            return True
        matrix, target = strengths[kept, None] * right[kept], -left[:, kept].T @ best.residuals
        if not (size := np.linalg.norm(target)):
            return True
        room = (self._bounds - best.values) * norms / size
        step = scipy.optimize.lsq_linear(matrix, target / size, tuple(room), method="bvls").x
        change = size * np.linalg.norm(matrix @ step)
        scatter = np.sqrt(best.cost / max(len(best.residuals) - int(kept.sum()), 1))
        return bool(change <= max(_SHARE_OF_ERROR * scatter, share_of_noise * best.noise))

    def _at(self, values: np.ndarray) -> Evaluation | None:
        """None where the model has no answer, from where the optimiser must step back."""
        values = np.clip(values, *self._bounds)
        if np.array_equal(values, self.best.values):
            return self.best
        if np.array_equal(values, self._latest[0]):
            return self._latest[1]
        self._trials_left -= 1
        if self._trials_left < 0 or not np.isfinite(values).all():
            raise _FinishedError
        try:
            found = self._evaluate(values)
        except TooLargeError:
            raise
        except (InputError, SolveError) as error:
            found, self._obstacle = None, str(error)
        self._latest = values, found
        if found is not None and found.cost < self.best.cost:
            self.best = found
            self.history.append(found.step)
            if len(self.history) > self._max_iterations or self._has_converged(_SHARE_OF_ERROR):
                raise _FinishedError
        return found

    def _scaled(self) -> tuple[Evaluation, np.ndarray, np.ndarray]:
        """The best point, steps that change the residuals by their norm, and bounds in steps."""
        origin = self.best
        norms = np.linalg.norm(origin.jacobian, axis=0)
        steps = np.abs(origin.values) + (origin.values == 0)
        steps[norms > 0] = np.sqrt(origin.cost) / norms[norms > 0]
        return origin, steps, (self._bounds - origin.values) / steps

    def _least_squares(self) -> None:
        origin, steps, bounds = self._scaled()
        norm = np.sqrt(origin.cost)

        def residuals(shifted: np.ndarray) -> np.ndarray:
            found = self._at(origin.values + steps * (shifted - 1))
            return found.residuals / norm if found else np.full_like(origin.residuals, np.inf)

        def jacobian(shifted: np.ndarray) -> np.ndarray:
            found = self._at(origin.values + steps * (shifted - 1))
            return (found or origin).jacobian * steps / norm

        # The first trust region is as large as the starting vector, so that is 1 and not 0.
        scipy.optimize.least_squares(
            residuals, np.ones(len(steps)), jacobian, tuple(bounds + 1), ftol=None, gtol=None
        )

    def _lbfgs(self) -> None:
        origin, steps, bounds = self._scaled()

        def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            if (found := self._at(origin.values + steps * scaled)) is None:
                return 2.0, np.zeros(len(steps))
            gradient = 2 * found.residuals @ found.jacobian
            return found.cost / origin.cost, gradient * steps / origin.cost

        settings = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-15, "gtol": 0}}
        scipy.optimize.minimize(cost, np.zeros(len(steps)), bounds=bounds.T, **settings)


def _decomposed(jacobian: np.ndarray) -> tuple[np.ndarray, ...]:
    """The SVD of the Jacobian with columns of unit norm, and their former norms."""
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 0, norms, 1)
    return (*np.linalg.svd(jacobian / norms, full_matrices=False), norms)


def covariance(best: Evaluation) -> np.ndarray:
    """s²(JᵀJ)⁻¹, where s² is the cost for each degree of freedom.

    A parameter that can change without changing the fit has infinite variance.
    """
    _, strengths, right, norms = _decomposed(best.whole_jacobian)
    kept = strengths > _DEGENERATE
    halves = right[kept] / strengths[kept, None] / norms
    freedom = len(best.residuals) - np.count_nonzero(kept)
    matrix = halves.T @ halves * (best.cost / freedom if freedom else np.nan)
    free = np.linalg.norm(right[~kept], axis=0) > 1e-3
    matrix[free] = matrix[:, free] = np.nan
    matrix[free, free] = np.inf
    return matrix
