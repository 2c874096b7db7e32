"""The steady state and its reduced implicit equation, as one problem for the covering algorithm."""

from typing import Any

import numpy as np

from ...models.observables import Purity
from ...runtime.workload import has_parts
from ...variational.error_control import EPS
from ...variational.problem import Anchor, Attempt
from ...variational.reduced import ReducedStates
from ...variational.subspace import Subspace
from ...variational.tangent_space import Mixture, TangentSpace
from .problem import TangentProblem


class ImplicitProblem(TangentProblem):
    """States and derivatives in recycled bases. A point passes once all do, in the full space."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sought = 1 + self._slope_weights.shape[1]
        self._has_purity = any(isinstance(kind, Purity) for kind in self.task.readout.measured)

    def subspace(self, capacity: int) -> Any:
        count = self.sought if has_parts(self.task.plan.method, self.solver.is_direct) else 1
        parts = [Subspace(self.operator, self.functionals, capacity // count) for _ in range(count)]
        return TangentSpace(parts, self._slopes, float(self.team.norms(self._trace)))

    def _states_in(self, space: TangentSpace) -> Subspace:
        return space.state

    def attempt(self, space: Any, points: np.ndarray, centre: Anchor | None = None) -> Attempt:
        was_pending, table = self.pending[points], self.table
        states = self.reduced_states(space.state, points)
        found, residuals = self._derivatives(space, points, states)
        ratios = self._accept(space.state, points, states)
        passed = was_pending & ~self.pending[points]
        table.slope_residuals[accepted := points[passed]] = residuals[passed]
        for slope, coordinates in enumerate(rows[passed] for rows in found):
            part = space.part(slope)
            table.slope_readouts[accepted, slope] = coordinates @ part.readouts.T
            table.slope_scales[accepted, slope] = self._scales(accepted, slope, coordinates)
            if self._has_purity and len(accepted):
                projected = coordinates @ part.basis.overlaps(space.state.basis.vectors)
                table.slope_overlaps[accepted, slope] = np.sum(
                    projected * states.coordinates[passed], 1
                )
            if self.task.keeps_vectors:
                table.slope_vectors[accepted, slope] = self.team.concatenate(
                    part.basis.combine(coordinates.T)
                ).T
        kinds = enumerate([states.coordinates, *found])
        return Attempt(np.stack([space.embed(*kind) for kind in kinds], axis=1), ratios)

    def _derivatives(
        self, space: TangentSpace, points: np.ndarray, states: ReducedStates
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Each one's coordinates, and all residuals. A state whose derivative fails gets its residual."""
        allowed, slopes = (
            self._allowed(points, states.sensitivities[:, 0]),
            list(range(self.sought - 1)),
        )
        rows = np.flatnonzero(states.residuals <= allowed)
        found = [np.zeros((len(points), space.part(slope).size)) for slope in slopes]
        residuals = np.full((len(points), len(slopes)), np.inf)
        for sharing in [[slope] for slope in slopes] if len(space.parts) > 1 else [slopes]:
            if not len(rows):
                break
            coordinates, norms, worst = self._reduced(
                space, sharing, points[rows], states[rows], allowed[rows]
            )
            residuals[rows[:, None], sharing] = norms
            for column, slope in enumerate(sharing):
                found[slope][rows] = coordinates[:, column]
            fails = worst > allowed[rows]
            states.residuals[rows[fails]], rows = worst[fails], rows[~fails]
        return found, residuals

    def _reduced(
        self,
        space: TangentSpace,
        slopes: list[int],
        points: np.ndarray,
        states: ReducedStates,
        allowed: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Coordinates, residuals and each point's worst relative one, for slopes of one part.

        As for the state, Galerkin is tried where rounding may be why least squares fails.
        """

        def solved(rows: np.ndarray | slice, is_galerkin: bool) -> tuple[np.ndarray, ...]:
            mixtures = self._mixtures(at := points[rows], slopes, states.coordinates[rows])
            found, norms = space.solve(slopes, self.weights[at], mixtures, is_galerkin)
            scales = [self._scales(at, slope, found[:, n]) for n, slope in enumerate(slopes)]
            return found, norms, self.team.broadcast(np.max(norms.T / scales, axis=0))

        results = solved(slice(None), False)
        largest = np.einsum("kkjj->kj", space.part(slopes[0]).gram()).max(axis=1)
        rounding = EPS * np.square(self.weights[points]) @ largest * states.sensitivities[:, 0]
        is_suspect = (rounding > 0.1 * results[2]) | ~results[0].any(axis=(1, 2))
        if len(missed := self.team.broadcast(np.flatnonzero((results[2] > allowed) & is_suspect))):
            others = solved(missed, True)
            better = others[2] < results[2][missed]
            for result, other in zip(results, others, strict=True):
                result[missed[better]] = other[better]
        return results

    def _mixtures(self, points: np.ndarray, slopes: list[int], states: np.ndarray) -> list[Mixture]:
        each = (self._slope_weights[points, slope] for slope in slopes)
        return [
            {int(t): w[:, t, None] * states for t in np.flatnonzero(w.any(axis=0))} for w in each
        ]

    def _scales(self, points: np.ndarray, slope: int, coordinates: np.ndarray) -> np.ndarray:
        return np.fmax(np.linalg.norm(coordinates, axis=1), self._floors[points, slope])

    def _start(self, point: int, state: np.ndarray, space: TangentSpace | None) -> np.ndarray:
        if space is None or self.solver.is_direct:
            return super()._start(point, state, space)
        points, slopes = np.array([point]), list(range(self.sought - 1))
        mixtures = self._mixtures(points, slopes, space.state.basis.overlaps(state)[None])
        return space.state.basis.combine(
            space.solve(slopes, self.weights[points], mixtures, False)[0][0].T
        )

    def _expanded(self, point: int, answer: np.ndarray) -> Anchor:
        """The state and its derivatives, then each later term of their series in the same order."""
        if not self.task.plan.order:
            return Anchor(point, answer)
        series = self._series(answer[:, 0], orthogonal=False).transpose(0, 2, 1)[:, 1:]
        kinds = np.concatenate([series[..., :1], series[..., 1:] @ self._slope_weights[point].T], 2)
        return Anchor(
            point, np.c_[answer, kinds.reshape(len(answer), kinds.shape[1] * self.sought)]
        )
