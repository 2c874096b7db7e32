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
        self.sought = 1 + self._partial_weights.shape[1]
        self._has_purity = any(isinstance(kind, Purity) for kind in self.task.readout.measured)

    def subspace(self, capacity: int) -> Any:
        count = self.sought if has_parts(self.task.plan.method, self.solver.is_direct) else 1
        parts = [Subspace(self.operator, self.functionals, capacity // count) for _ in range(count)]
        return TangentSpace(parts, self._partials, float(self.team.norms(self._trace)))

    def _states_in(self, space: TangentSpace) -> Subspace:
        return space.state

    def attempt(self, space: Any, points: np.ndarray, centre: Anchor | None = None) -> Attempt:
        was_pending, table = self.pending[points], self.table
        states = self.reduced_states(space.state, points)
        found, residuals = self._derivatives(space, points, states)
        ratios = self._accept(space.state, points, states)
        passed = was_pending & ~self.pending[points]
        table.tangent_residuals[accepted := points[passed]] = residuals[passed]
        for index, coordinates in enumerate(rows[passed] for rows in found):
            part = space.part(index)
            table.tangent_readouts[accepted, index] = coordinates @ part.readouts.T
            table.tangent_scales[accepted, index] = self._scales(accepted, index, coordinates)
            if self._has_purity and len(accepted):
                weighted = space.state.basis.vectors
                if not self.task.sector.is_isometric:
                    weighted = self._frobenius[:, None] * weighted
                projected = coordinates @ part.basis.overlaps(weighted)
                overlaps = np.sum(projected * states.coordinates[passed], axis=1)
                table.tangent_overlaps[accepted, index] = overlaps
            if self.task.keeps_vectors:
                vectors = self.team.concatenate(part.basis.combine(coordinates.T))
                table.tangent_vectors[accepted, index] = vectors.T
        kinds = enumerate([states.coordinates, *found])
        return Attempt(np.stack([space.embed(*kind) for kind in kinds], axis=1), ratios)

    def _derivatives(
        self, space: TangentSpace, points: np.ndarray, states: ReducedStates
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Coordinates and residuals. A state whose derivative fails takes on its residual."""
        allowed = self._allowed(points, states.sensitivities[:, 0])
        indices = list(range(self.sought - 1))
        rows = np.flatnonzero(states.residuals <= allowed)
        found = [np.zeros((len(points), space.part(index).size)) for index in indices]
        residuals = np.full((len(points), len(indices)), np.inf)
        for sharing in [[index] for index in indices] if len(space.parts) > 1 else [indices]:
            if not len(rows):
                break
            asked = points[rows], states[rows], allowed[rows]
            coordinates, norms, worst = self._reduced(space, sharing, *asked)
            residuals[rows[:, None], sharing] = norms
            for column, index in enumerate(sharing):
                found[index][rows] = coordinates[:, column]
            fails = worst > allowed[rows]
            states.residuals[rows[fails]], rows = worst[fails], rows[~fails]
        return found, residuals

    def _reduced(
        self,
        space: TangentSpace,
        indices: list[int],
        points: np.ndarray,
        states: ReducedStates,
        allowed: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Coordinates, residuals and each point's worst relative one, for derivatives of one part.

        As for the state, Galerkin is tried where rounding may be why least squares fails.
        """

        def solved(rows: np.ndarray | slice, is_galerkin: bool) -> tuple[np.ndarray, ...]:
            mixtures = self._mixtures(at := points[rows], indices, states.coordinates[rows])
            found, norms = space.solve(indices, self.weights[at], mixtures, is_galerkin)
            scales = [self._scales(at, index, found[:, n]) for n, index in enumerate(indices)]
            return found, norms, self.team.broadcast(np.max(norms.T / scales, axis=0))

        results = solved(slice(None), False)
        largest = np.einsum("kkjj->kj", space.part(indices[0]).gram()).max(axis=1)
        rounding = EPS * np.square(self.weights[points]) @ largest * states.sensitivities[:, 0]
        is_suspect = (rounding > 0.1 * results[2]) | ~results[0].any(axis=(1, 2))
        if len(missed := self.team.broadcast(np.flatnonzero((results[2] > allowed) & is_suspect))):
            others = solved(missed, True)
            better = others[2] < results[2][missed]
            for result, other in zip(results, others, strict=True):
                result[missed[better]] = other[better]
        return results

    def _mixtures(
        self, points: np.ndarray, indices: list[int], states: np.ndarray
    ) -> list[Mixture]:
        each = (self._partial_weights[points, index] for index in indices)
        return [
            {t: w[:, t, None] * states for t in np.flatnonzero(w.any(axis=0)).tolist()}
            for w in each
        ]

    def _scales(self, points: np.ndarray, index: int, coordinates: np.ndarray) -> np.ndarray:
        return np.fmax(np.linalg.norm(coordinates, axis=1), self._floors[points, index])

    def _start(self, point: int, state: np.ndarray, space: TangentSpace | None) -> np.ndarray:
        if space is None or self.solver.is_direct:
            return super()._start(point, state, space)
        points, indices = np.array([point]), list(range(self.sought - 1))
        mixtures = self._mixtures(points, indices, space.state.basis.overlaps(state)[None])
        found = space.solve(indices, self.weights[points], mixtures, False)[0]
        return space.state.basis.combine(found[0].T)

    def _expanded(self, point: int, answer: np.ndarray) -> Anchor:
        """The state and its derivatives, then each later term of their series in the same order."""
        if not self.task.plan.order:
            return Anchor(point, answer)
        series = self._series(answer[:, 0], orthogonal=False).transpose(0, 2, 1)[:, 1:]
        tangents = series[..., 1:] @ self._partial_weights[point].T
        kinds = np.concatenate([series[..., :1], tangents], axis=2)
        return Anchor(point, np.hstack([answer, *kinds.swapaxes(0, 1)]))
