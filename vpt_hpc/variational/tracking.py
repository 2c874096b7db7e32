"""Following the leading mode of one block over many points, in a recycled subspace.

A small residual shows that a mode exists, not that it leads, and a subspace cannot see a mode that
it does not contain. So *surveys*, solves from noise that also keep the modes behind the
leader, come first and are spread over the region. More follow wherever the lead is contested or
changes hands. A survey that overturns what the subspace said reopens the points it settled.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..errors import SolveError
from . import geometry
from .anchors import Anchors
from .eigenvalue_refinement import Refiner
from .finders import Finder
from .ritz import Leader, leader, ritz_error
from .subspace import Subspace

_SURVEYS, _SHARPENINGS = 7, 4
_SNAPSHOT_MARGIN = 0.3
_TOO_ROUGH = 0.05
"""From a guess with a residual above this much of the damping, no mode can be told to lead."""
_SKETCH, _SAME_MODE = 24, 0.7


class Tracker:
    """Finds one eigenvalue a point. `capacity` bounds the subspace, and 0 turns recycling off.

    `on_answer` is told of each accepted mode. A later one for the same point replaces it.
    """

    def __init__(
        self,
        finder: Finder,
        weights: np.ndarray,
        damping: np.ndarray,
        places: np.ndarray,
        tol: float,
        rtol: float,
        capacity: int,
        on_answer: Callable[[int, Leader], None],
    ) -> None:
        self._finder, self._weights, self._damping, self._places = finder, weights, damping, places
        self._allowed, self._capacity, self._on_answer = tol * damping, capacity, on_answer
        self._rtol, self._refiner = rtol, Refiner(finder, rtol, recycles=capacity > 0)
        self._reasons: dict[int, str] = {}
        self._pending = np.zeros(len(places), bool)
        self._surveyed = np.zeros(len(places), bool)
        self._rates = np.full(len(places), np.nan)
        self._sketches = np.zeros((len(places), _SKETCH), np.complex64)
        rows = finder.operator.rows
        self._sketching = np.random.default_rng(rows.start).standard_normal((_SKETCH, len(rows)))

    def track(self, points: np.ndarray) -> dict[int, str]:
        """Returns why each point failed that did."""
        finder = self._finder
        self._pending[points] = True
        for point in points:
            weights, damping, allowed = self._at(point)
            try:
                if finder.prefers_dense(weights, damping):
                    self._accept(point, finder.dense(weights, damping, allowed, self._rtol))
                elif not self._capacity or len(points) == 1:
                    found, space = finder.afresh(weights, damping, allowed)
                    found = self._refiner.refine(weights, damping, allowed, found, space)
                    self._accept(point, found)
                    del space  # before the next one is built
            except SolveError as error:
                self._flag(point, error)
        self._cover(points[self._pending[points]], Anchors())
        return self._reasons

    def _at(self, point: int) -> tuple[np.ndarray, float, float]:
        return self._weights[point], self._damping[point], self._allowed[point]

    def _accept(self, point: int, found: Leader) -> None:
        self._pending[point] = False
        self._rates[point] = self._finder.rank(np.array(found.eigenvalue))
        parts = self._sketching @ np.column_stack([found.vector.real, found.vector.imag])
        sketch = self._finder.team.broadcast(self._finder.team.sum(parts) @ [1, 1j])
        self._sketches[point] = sketch / np.linalg.norm(sketch)
        self._on_answer(point, found)
        self._finder.solver.heartbeat()

    def _settle(self, point: int, mode: Leader, space: Subspace, anchors: Anchors) -> None:
        """Accept a mode of the subspace, after refining it if it misses `rtol`."""
        weights, damping, allowed = self._at(point)
        error = ritz_error(space, weights, damping, mode)
        mode = replace(mode, error=error if np.isinf(mode.error) else max(error, mode.error))
        refined = self._refiner.refine(weights, damping, allowed, mode, space)
        if refined.residual < mode.residual:
            _keep(point, self._finder.real_span(refined.vector), space, anchors)
        self._accept(point, refined)

    def _flag(self, point: int, error: SolveError) -> None:
        self._pending[point], self._surveyed[point] = False, True
        self._rates[point], self._reasons[int(point)] = np.nan, str(error)

    def _cover(self, region: np.ndarray, anchors: Anchors) -> None:
        """Settle a region in one subspace, or its halves in their own once that is full."""
        if not len(region) or self._fill(region, anchors):
            return
        for half in geometry.divide(self._places[region], 2):
            if len(half):
                nearest, _, sizes = anchors.around(self._places, region[half])
                kept = nearest[sizes <= 0.7 * self._capacity]
                self._cover(region[half], Anchors({point: anchors[point] for point in kept}))

    def _fill(self, region: np.ndarray, anchors: Anchors) -> bool:
        space = self._finder.subspace(self._capacity + 20)
        for vectors in anchors.values():
            space.extend(vectors)
        for point, needs_survey in self._schedule(region):
            if space.size > self._capacity and len(region) > 2:
                return False
            try:
                is_overturned = self._visit(point, needs_survey, space, anchors)
            except SolveError as error:
                self._flag(point, error)
                continue
            if is_overturned:
                self._pending[region[~self._surveyed[region]]] = True
        return True

    def _schedule(self, region: np.ndarray) -> Iterator[tuple[int, bool]]:
        """Points, coarse to fine so that most lie between solved ones, and whether to survey."""
        places = self._places[region]
        for point in region[geometry.corners(places)]:
            if not self._surveyed[point]:
                yield point, True
        while True:
            while len(waiting := region[self._pending[region]]):
                done = region[~self._pending[region]]
                is_sparse = np.count_nonzero(self._surveyed[region]) < _SURVEYS
                count = 1 if len(done) < 64 else len(done) // 4
                chosen = geometry.spread(self._places[waiting], count, self._places[done], places)
                yield from ((point, bool(is_sparse)) for point in waiting[chosen])
            if not len(crossings := self._crossings(region)):
                return
            yield from ((point, True) for point in crossings)

    def _crossings(self, region: np.ndarray) -> np.ndarray:
        """Of neighbours that different modes lead, the one that decays faster, if unsurveyed."""
        places = self._places[region]
        count = min(len(region), 2 * places.shape[1] + 1)
        others = region[KDTree(places).query(places, np.arange(1, count + 1))[1]]
        own, theirs = self._sketches[region], self._sketches[others]
        overlaps = [np.abs(np.einsum("ps,pns->pn", mine, theirs)) for mine in (own, own.conj())]
        differs = np.maximum(*overlaps) < _SAME_MODE
        is_behind = self._rates[region, None] >= self._rates[others]
        return region[(differs & is_behind).any(axis=1) & ~self._surveyed[region]]

    def _sharpened(self, point: int, guess: Leader, space: Subspace, anchors: Anchors) -> Leader:
        """Improve the subspace with a few cheap steps, which often spare a full solve."""
        finder, (weights, damping, allowed) = self._finder, self._at(point)
        for _ in range(_SHARPENINGS):
            if guess.residual > _TOO_ROUGH * damping:
                break
            if guess.residual > allowed:
                factor = guess.residual / (_SNAPSHOT_MARGIN * allowed)
                vectors = finder.sharpen(weights, damping, guess.vector, factor)
            elif guess.rival is not None:
                vectors = finder.sharpen(weights, damping, guess.rival, 100)
            else:
                break
            if vectors is None:
                break
            _keep(point, vectors, space, anchors)
            guess = leader(space, weights, finder.rank, damping, allowed)
        return guess

    def _visit(self, point: int, needs_survey: bool, space: Subspace, anchors: Anchors) -> bool:
        """Settle a point. True if its leader is a mode that the subspace did not offer."""
        finder, (weights, damping, allowed) = self._finder, self._at(point)
        guess = leader(space, weights, finder.rank, damping, allowed) if anchors else None
        finder.solver.counts["reduced_solves"] += guess is not None
        if guess is not None and not needs_survey:
            guess = self._sharpened(point, guess, space, anchors)
        if guess is None or guess.rival is not None or guess.residual > _TOO_ROUGH * damping:
            needs_survey = True
        elif not needs_survey and guess.residual <= allowed:
            self._settle(point, guess, space, anchors)
            return False

        try:
            if needs_survey:
                finder.solver.counts["surveys"] += 1
                self._surveyed[point] = True
                found, span = finder.survey(weights, damping, _SNAPSHOT_MARGIN * allowed)
            else:
                found, span = finder.converge(weights, damping, _SNAPSHOT_MARGIN * allowed, guess)
        except SolveError:  # the margin is a luxury, and a guess can mislead
            found, span = finder.survey(weights, damping, allowed)
        _keep(point, span[:, finder.team.norms(span) > 0], space, anchors)
        if guess is None:
            self._settle(point, found, space, anchors)
            return False
        lead = finder.rank(np.array(guess.eigenvalue)) - finder.rank(np.array(found.eigenvalue))
        best = guess if lead < -allowed and guess.residual <= allowed else found
        best = replace(best, contenders=guess.contenders + found.contenders)
        self._settle(point, best, space, anchors)
        return bool(needs_survey and lead > guess.residual + 10 * allowed)


def _keep(point: int, vectors: np.ndarray, space: Subspace, anchors: Anchors) -> None:
    space.extend(vectors)
    anchors[point] = np.hstack([anchors.get(point, vectors[:, :0]), vectors])
