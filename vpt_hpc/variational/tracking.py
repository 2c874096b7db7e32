"""Following the leading mode of one block over many points, in a recycled subspace.

A small residual shows that a mode exists, not that it leads, and a subspace cannot see a mode that
it does not contain. So random-start solves, which also keep the modes behind the
slowest, come first and are spread over the region. More follow wherever the lead is contested or
changes hands. A solve that overturns what the subspace said reopens the points it settled.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..errors import SolveError
from . import geometry
from .anchors import Anchors
from .eigensolvers import Eigensolver
from .eigenvalue_refinement import Refiner
from .ritz import RitzPair, leading_pair, ritz_error
from .subspace import Subspace

_RANDOM_STARTS, _FILTERS = 7, 4
_SNAPSHOT_MARGIN = 0.3
_TOO_ROUGH = 0.05
"""From a guess with a residual above this much of the damping, no mode can be told to lead."""
_SKETCH, _SAME_MODE = 24, 0.7


class Tracker:
    """Finds one eigenvalue a point. `capacity` bounds the subspace, and 0 turns recycling off.

    `on_answer` is told of each accepted mode. A later one for the same point replaces it, until
    `on_final` has been told of that point.
    """

    def __init__(
        self,
        eigensolver: Eigensolver,
        weights: np.ndarray,
        damping: np.ndarray,
        parameters: np.ndarray,
        tol: float,
        rtol: float,
        capacity: int,
        on_answer: Callable[[int, RitzPair], None],
        on_final: Callable[[np.ndarray], None],
    ) -> None:
        self._eigensolver, self._on_final = eigensolver, on_final
        self._weights, self._damping, self._parameters = weights, damping, parameters
        self._allowed, self._capacity, self._on_answer = tol * damping, capacity, on_answer
        self._rtol, self._refiner = rtol, Refiner(eigensolver, rtol, recycles=capacity > 0)
        self._reasons: dict[int, str] = {}
        self._pending = np.zeros(len(parameters), bool)
        self._had_random_start = np.zeros(len(parameters), bool)
        self._rates = np.full(len(parameters), np.nan)
        self._sketches = np.zeros((len(parameters), _SKETCH), np.complex64)
        rows = eigensolver.operator.rows
        self._sketching = np.random.default_rng(rows.start).standard_normal((_SKETCH, len(rows)))

    def track(self, points: np.ndarray) -> dict[int, str]:
        """Returns why each point failed that did."""
        eigensolver = self._eigensolver
        self._pending[points] = True
        for point in points:
            weights, damping, allowed = self._at(point)
            try:
                if eigensolver.prefers_dense(weights, damping):
                    self._accept(point, eigensolver.dense(weights, damping, allowed, self._rtol))
                elif not self._capacity or len(points) == 1:
                    found, space = eigensolver.from_random_start(weights, damping, allowed)
                    found = self._refiner.refine(weights, damping, allowed, found, space)
                    self._accept(point, found)
                    del space  # before the next one is built
            except SolveError as error:
                self._flag(point, error)
            self._conclude(np.array([point]))
        self._cover(points[self._pending[points]], Anchors())
        return self._reasons

    def _conclude(self, points: np.ndarray) -> None:
        self._on_final(points[~self._pending[points] & ~np.isin(points, list(self._reasons))])

    def _at(self, point: int) -> tuple[np.ndarray, float, float]:
        return self._weights[point], self._damping[point], self._allowed[point]

    def _accept(self, point: int, found: RitzPair) -> None:
        self._pending[point] = False
        self._rates[point] = self._eigensolver.rank(np.array(found.eigenvalue))
        parts = self._sketching @ np.column_stack([found.vector.real, found.vector.imag])
        sketch = self._eigensolver.team.broadcast(self._eigensolver.team.sum(parts) @ [1, 1j])
        self._sketches[point] = sketch / np.linalg.norm(sketch)
        self._on_answer(point, found)
        self._eigensolver.solver.heartbeat()

    def _settle(self, point: int, mode: RitzPair, space: Subspace, anchors: Anchors) -> None:
        """Accept a mode of the subspace, after refining it if it misses `rtol`."""
        weights, damping, allowed = self._at(point)
        error = ritz_error(space, weights, damping, mode)
        mode = replace(mode, error=error if np.isinf(mode.error) else max(error, mode.error))
        refined = self._refiner.refine(weights, damping, allowed, mode, space)
        if refined.residual < mode.residual:
            _keep(point, self._eigensolver.real_span(refined.vector), space, anchors)
        self._accept(point, refined)

    def _flag(self, point: int, error: SolveError) -> None:
        self._pending[point], self._had_random_start[point] = False, True
        self._rates[point], self._reasons[int(point)] = np.nan, str(error)

    def _cover(self, region: np.ndarray, anchors: Anchors) -> None:
        """Settle a region in one subspace, or its halves in their own once that is full."""
        if not len(region) or self._fill(region, anchors):
            return self._conclude(region)
        for half in geometry.divide(self._parameters[region], 2):
            if len(half):
                nearest, _, sizes = anchors.around(self._parameters, region[half])
                kept = nearest[sizes <= 0.7 * self._capacity]
                self._cover(region[half], Anchors({point: anchors[point] for point in kept}))

    def _fill(self, region: np.ndarray, anchors: Anchors) -> bool:
        space = self._eigensolver.subspace(self._capacity + 20)
        for vectors in anchors.values():
            space.extend(vectors)
        for point, needs_random_start in self._schedule(region):
            if space.size > self._capacity and len(region) > 2:
                return False
            try:
                is_overturned = self._visit(point, needs_random_start, space, anchors)
            except SolveError as error:
                self._flag(point, error)
                continue
            if is_overturned:
                self._pending[region[~self._had_random_start[region]]] = True
        return True

    def _schedule(self, region: np.ndarray) -> Iterator[tuple[int, bool]]:
        """Points, coarse to fine so most lie between solved ones, and which start at random."""
        parameters = self._parameters[region]
        for point in region[geometry.corners(parameters)]:
            if not self._had_random_start[point]:
                yield point, True
        while True:
            while len(waiting := region[self._pending[region]]):
                done = region[~self._pending[region]]
                is_sparse = np.count_nonzero(self._had_random_start[region]) < _RANDOM_STARTS
                count = 1 if len(done) < 64 else len(done) // 4
                at = self._parameters
                chosen = geometry.spread(at[waiting], count, at[done], parameters)
                yield from ((point, bool(is_sparse)) for point in waiting[chosen])
            if not len(crossings := self._crossings(region)):
                return
            yield from ((point, True) for point in crossings)

    def _crossings(self, region: np.ndarray) -> np.ndarray:
        """Of neighbours that different modes lead, the faster one, if it had no random start."""
        parameters = self._parameters[region]
        count = min(len(region), 2 * parameters.shape[1] + 1)
        others = region[KDTree(parameters).query(parameters, np.arange(1, count + 1))[1]]
        own, theirs = self._sketches[region], self._sketches[others]
        overlaps = [np.abs(np.einsum("ps,pns->pn", mine, theirs)) for mine in (own, own.conj())]
        differs = np.maximum(*overlaps) < _SAME_MODE
        is_behind = self._rates[region, None] >= self._rates[others]
        return region[(differs & is_behind).any(axis=1) & ~self._had_random_start[region]]

    def _filtered(self, point: int, guess: RitzPair, space: Subspace, anchors: Anchors) -> RitzPair:
        """Improve the subspace with a few cheap steps, which often spare a full solve."""
        eigensolver, (weights, damping, allowed) = self._eigensolver, self._at(point)
        for _ in range(_FILTERS):
            if guess.residual > _TOO_ROUGH * damping:
                break
            if guess.residual > allowed:
                factor = guess.residual / (_SNAPSHOT_MARGIN * allowed)
                vectors = eigensolver.filtered(weights, damping, guess.vector, factor)
            elif guess.competitor is not None:
                vectors = eigensolver.filtered(weights, damping, guess.competitor, 100)
            else:
                break
            if vectors is None:
                break
            _keep(point, vectors, space, anchors)
            guess = leading_pair(space, weights, eigensolver.rank, damping, allowed)
        return guess

    def _visit(
        self, point: int, needs_random_start: bool, space: Subspace, anchors: Anchors
    ) -> bool:
        """Settle a point. True if its leading mode is a mode that the subspace did not offer."""
        eigensolver, (weights, damping, allowed) = self._eigensolver, self._at(point)
        rank, target = eigensolver.rank, _SNAPSHOT_MARGIN * allowed
        guess = leading_pair(space, weights, rank, damping, allowed) if anchors else None
        eigensolver.solver.counts["reduced_solves"] += guess is not None
        if guess is not None and not needs_random_start:
            guess = self._filtered(point, guess, space, anchors)
        if guess is None or guess.competitor is not None or guess.residual > _TOO_ROUGH * damping:
            needs_random_start = True
        elif not needs_random_start and guess.residual <= allowed:
            self._settle(point, guess, space, anchors)
            return False

        try:
            if needs_random_start:
                eigensolver.solver.counts["surveys"] += 1
                self._had_random_start[point] = True
                found, span = eigensolver.leading_modes(weights, damping, target)
            else:
                found, span = eigensolver.converge(weights, damping, target, guess)
        except SolveError:  # the margin is a luxury, and a guess can mislead
            found, span = eigensolver.leading_modes(weights, damping, allowed)
        _keep(point, span[:, eigensolver.team.norms(span) > 0], space, anchors)
        if guess is None:
            self._settle(point, found, space, anchors)
            return False
        lead = rank(np.array(guess.eigenvalue)) - rank(np.array(found.eigenvalue))
        best = guess if lead < -allowed and guess.residual <= allowed else found
        best = replace(best, contenders=guess.contenders + found.contenders)
        self._settle(point, best, space, anchors)
        return bool(needs_random_start and lead > guess.residual + 10 * allowed)


def _keep(point: int, vectors: np.ndarray, space: Subspace, anchors: Anchors) -> None:
    space.extend(vectors)
    anchors[point] = np.hstack([anchors.get(point, vectors[:, :0]), vectors])
