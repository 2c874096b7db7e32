"""The steady state and its reduced implicit equation, as one problem for the covering algorithm."""

from typing import Any

import numpy as np

from ...models.observables import Purity
from ...variational import reduced
from ...variational.problem import Attempt
from ...variational.subspace import Subspace
from ...variational.tangent_space import TangentSpace
from ..plan import Plan
from .tangent import TangentProblem

Derivatives = tuple[list[np.ndarray], np.ndarray]
"""Each slope's coordinates in its part, and all residuals, with one row a point."""


def has_parts(plan: Plan) -> bool:
    """Whether each derivative has its own basis. A joint one saves solves, which ILU makes dear."""
    return plan.method == "multipoint" and plan.linear == "lu"


class ImplicitProblem(TangentProblem):
    """Accepts a point once its state and all its derivatives pass in the full space."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sought = 1 + self._slope_weights.shape[1]
        self._space: TangentSpace | None = None
        self._warm_start: TangentSpace | None = None
        kinds = self.task.readout.measured
        self._has_purity = any(isinstance(kind, Purity) for kind in kinds)
        self._found: Derivatives = [], np.empty((0, 0))

    def subspace(self, capacity: int) -> Any:
        count = self.sought if has_parts(self.task.plan) else 1
        parts = [Subspace(self.operator, self.functionals, capacity // count) for _ in range(count)]
        return TangentSpace(parts, self._slopes, float(self.team.norms(self._trace)))

    def attempt(self, space: Any, points: np.ndarray) -> Attempt:
        was_pending, table, self._space = self.pending[points], self.table, space
        attempt = super().attempt(space.state, points)
        (found, residuals), self._space = self._found, None
        passed = was_pending & ~self.pending[points]
        accepted, states = points[passed], attempt.coordinates[passed, 0]
        table.slope_residuals[accepted] = residuals[passed]
        for slope, coordinates in enumerate(rows[passed] for rows in found):
            part = space.part(slope)
            table.slope_readouts[accepted, slope] = coordinates @ part.readouts.T
            table.slope_scales[accepted, slope] = self._scales(accepted, slope, coordinates)
            if self._has_purity and len(accepted):
                overlaps = part.basis.overlaps(space.state.basis.vectors)
                table.slope_overlaps[accepted, slope] = np.sum(coordinates @ overlaps * states, 1)
            if self.task.keeps_vectors:
                for point, row in zip(accepted, coordinates, strict=True):
                    table.slope_vectors[point, slope] = self.team.concatenate(
                        part.basis.combine(row)
                    )
        kinds = enumerate([attempt.coordinates[:, 0], *found])
        return Attempt(np.stack([space.embed(*kind) for kind in kinds], axis=1), attempt.excess)

    def reduced_states(self, space: Subspace, points: np.ndarray) -> reduced.ReducedStates:
        """The states, with a residual that fails where that of a derivative does."""
        states = super().reduced_states(space, points)
        if self._space is None:
            return states
        allowed = self._allowed(points, states.sensitivities[:, 0])
        rows = np.flatnonzero(states.residuals <= allowed)
        found = [np.zeros((len(points), self._space.part(j).size)) for j in range(self.sought - 1)]
        residuals = np.full((len(points), len(found)), np.inf)
        slopes = list(range(len(found)))
        for sharing in [[j] for j in slopes] if len(self._space.parts) > 1 else [slopes]:
            if not len(rows):
                break
            coordinates, norms, worst = self._reduced(
                self._space, sharing, points[rows], states, rows, allowed[rows]
            )
            for column, slope in enumerate(sharing):
                found[slope][rows], residuals[rows, slope] = (
                    coordinates[:, column],
                    norms[:, column],
                )
            fails = worst > allowed[rows]
            states.residuals[rows[fails]], rows = worst[fails], rows[~fails]
        self._found = found, residuals
        return states

    def _reduced(
        self,
        space: TangentSpace,
        slopes: list[int],
        points: np.ndarray,
        states: reduced.ReducedStates,
        rows: np.ndarray,
        allowed: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Coordinates, residuals and each point's worst relative one, for slopes of one part.

        As for the state, Galerkin is tried where rounding may be why least squares fails.
        """

        def solved(method: Any, chosen: np.ndarray | slice) -> tuple[np.ndarray, ...]:
            at, coordinates = points[chosen], states.coordinates[rows[chosen]]
            mixtures = [self._mixture(at, slope, coordinates) for slope in slopes]
            found = method(slopes, self.weights[at], mixtures)
            norms, scales = np.empty((2, len(at), len(slopes)))
            for n, (slope, mixture) in enumerate(zip(slopes, mixtures, strict=True)):
                norms[:, n] = space.residual_norms(slope, self.weights[at], mixture, found[:, n])
                scales[:, n] = self._scales(at, slope, found[:, n])
            return found, norms, self.team.broadcast(np.max(norms / scales, axis=1))

        results = solved(space.least_squares, slice(None))
        largest = np.einsum("kkjj->kj", space.part(slopes[0]).gram()).max(axis=1)
        rounding = np.finfo(float).eps * np.square(self.weights[points]) @ largest
        is_suspect = rounding * states.sensitivities[rows, 0] > 0.1 * results[2]
        is_suspect |= ~results[0].any(axis=(1, 2))
        if len(missed := self.team.broadcast(np.flatnonzero((results[2] > allowed) & is_suspect))):
            others = solved(space.galerkin, missed)
            better = others[2] < results[2][missed]
            for result, other in zip(results, others, strict=True):
                result[missed[better]] = other[better]
        return results

    def _mixture(self, points: np.ndarray, slope: int, states: np.ndarray) -> dict[int, np.ndarray]:
        weights = self._slope_weights[points, slope]
        return {int(t): weights[:, t, None] * states for t in np.flatnonzero(weights.any(axis=0))}

    def _scales(self, points: np.ndarray, slope: int, coordinates: np.ndarray) -> np.ndarray:
        return np.fmax(np.linalg.norm(coordinates, axis=1), self._floors[points, slope])

    def anchor(self, point: int, space: Any, expand: bool) -> np.ndarray:
        self._warm_start = None if self.solver.is_direct else space
        vectors = super().anchor(point, space and space.state, expand)
        self._warm_start = None
        return vectors

    def _start(self, point: int, state: np.ndarray) -> np.ndarray:
        if (space := self._warm_start) is None:
            return super()._start(point, state)
        points, slopes = np.array([point]), list(range(self.sought - 1))
        coordinates = space.state.basis.overlaps(state)[None]
        mixtures = [self._mixture(points, slope, coordinates) for slope in slopes]
        found = space.least_squares(slopes, self.weights[points], mixtures)
        return space.state.basis.combine(found[0].T)

    def _recyclable(self, point: int, state: np.ndarray, expands: bool) -> np.ndarray:
        """The state and its derivatives, then each later term of their series in the same order."""
        answer = np.column_stack([state, self._derivatives])
        if not expands or not self.task.plan.order:
            return answer
        series = self._series(state, orthogonal=False).transpose(0, 2, 1)[:, 1:]
        kinds = np.concatenate([series[..., :1], series[..., 1:] @ self._slope_weights[point].T], 2)
        return np.c_[answer, kinds.reshape(len(state), kinds.shape[1] * self.sought)]
