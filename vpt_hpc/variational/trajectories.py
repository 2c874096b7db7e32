"""exp(tL)x in the span of the states that other points have passed through.

There the evolution is a sum of exponentials. Its error is at most that of its start plus the
integral of its residual, which is formed in the full space.
"""

import numpy as np

from ..linalg import engine
from ..linalg.operator import Operator
from .propagation import DRIFT, Window
from .subspace import Subspace

_EVEN_SAMPLES, _SAMPLES_A_DECADE = 60, 8


class Trajectories:
    """A recycled basis of up to `capacity` vectors. Collective.

    The operator's last term is the identity. Directions that weigh less than `tol` are left out.
    """

    def __init__(self, operator: Operator, capacity: int, tol: float) -> None:
        self._operator, self._team, self._tol = operator, operator.team, tol
        self._space = Subspace(operator, np.zeros((len(operator.rows), 0)), capacity)
        self._capacity, self.is_full = capacity, False

    @property
    def size(self) -> int:
        return self._space.size

    def add(self, window: Window) -> None:
        """What is new in its samples."""
        basis, team = self._space.basis, self._team
        block = window.vectors @ np.linalg.qr(window.samples)[1].T
        least = self._tol * np.linalg.norm(window.samples, axis=1).max()
        block -= basis.combine(basis.overlaps(block))
        new, triangle = engine().qr(team, self._operator.size, block)
        rotation, strengths, _ = team.broadcast(np.linalg.svd(triangle, full_matrices=False))
        kept = team.broadcast(int(np.count_nonzero(strengths > least)))
        self.is_full |= self.size + kept > self._capacity
        if kept and not self.is_full:
            self._space.extend(new @ rotation[:, :kept])

    def evolved(
        self, weights: np.ndarray, start: np.ndarray, error: float, times: np.ndarray
    ) -> Window:
        """From a start with some error, to ascending `times`. Errors may be infinite."""
        space, team, weights = self._space, self._team, np.append(weights, 0)
        first = min(0.1 / (team.broadcast(self._operator.row_norm(weights)) or 1), times[-1])
        count = 2 + int(_SAMPLES_A_DECADE * np.log10(times[-1] / first))
        samples = np.linspace(0, times[-1], _EVEN_SAMPLES), np.geomspace(first, times[-1], count)
        steps = np.unique(np.concatenate(samples))
        matrix, own = np.tensordot(weights, space.projected(), 1), space.basis.overlaps(start)

        def modes() -> list[np.ndarray]:
            rates, vectors = np.linalg.eig(matrix)
            vectors = vectors * np.linalg.solve(vectors, own)
            at_steps, at_times = (np.exp(np.outer(t, rates)) for t in (steps, times))
            each = (rows @ vectors.T for rows in (at_steps, at_steps * rates, at_times))
            return [np.nan_to_num(rows.real, nan=1e100).clip(-1e100, 1e100) for rows in each]

        with np.errstate(all="ignore"):
            states, slopes, asked = team.on_first(modes)
        tiled = np.tile(weights, (len(steps), 1))
        residuals = space.residual_norms(tiled, states, (-slopes, space.basis.vectors.T))
        added = np.diff(steps) * np.maximum(residuals[1:], residuals[:-1])
        missed = team.norms(start - space.basis.combine(states[0])) + np.r_[0, np.cumsum(added)]
        errors = team.broadcast(error + DRIFT * missed[np.searchsorted(steps, times)])
        return Window(np.arange(len(times)), space.basis.vectors, asked, errors, states)
