"""Covering a set of points with few full solves.

An *anchor* is a point solved in full. Its vectors, alone or with those of other anchors, span a
subspace in which other points are solved and then accepted on their full-space residual. Where
that fails, another anchor follows.

A reduced solve costs the cube of the subspace's size. So a region whose multipoint subspace is full
is halved, and each half goes on with the anchors in and beside it. Once a subspace is good enough,
`Scouts` condenses it for the many points that are left.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import geometry
from .problem import Lanes, Problem
from .scouts import BATCH, Scouts
from .subspace import Subspace

_PROBES = 12
_TALL_PROBES = 24
_ANCHORS_A_ROUND = 16


@dataclass(frozen=True)
class Budget:
    """How many vectors come from one anchor, fit in a multipoint subspace, and are kept in all.

    `lanes` is how many anchors can be iterated at once.
    """

    series: int
    basis: int
    kept: int
    lanes: int = 1


class Covering:
    """`on_anchor` is told of each multipoint anchor's vectors, so that they can be saved."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        budget: Budget,
        on_anchor: Callable[[int, np.ndarray], None] = lambda point, vectors: None,
        lanes: Lanes | None = None,
    ) -> None:
        self._problem, self._method, self._budget = problem, method, budget
        self._places, self._on_anchor, self._lanes = problem.places, on_anchor, lanes
        self._anchors: dict[int, np.ndarray] = {}

    def remember(self, point: int, vectors: np.ndarray) -> None:
        """Offer an anchor's vectors to later multipoint subspaces. The oldest make room."""
        self._anchors[int(point)] = vectors
        if len(self._anchors) * self._budget.series > self._budget.kept:
            del self._anchors[next(iter(self._anchors))]

    def cover(self, points: np.ndarray) -> None:
        """Leave none of `points` pending."""
        if self._method == "pointwise":
            for point in self._pending(points):
                self._problem.anchor(point, None, expand=False)
        elif self._method == "multipoint":
            self._cover_region(points)
        else:
            self._grow_regions(points)

    def _pending(self, points: np.ndarray) -> np.ndarray:
        return points[self._problem.pending[points]]

    def _middle(self, points: np.ndarray) -> int:
        return points[geometry.middle(self._places[points])]

    def _spread(
        self, points: np.ndarray, count: int, taken: np.ndarray, region: np.ndarray
    ) -> np.ndarray:
        places = self._places
        return points[geometry.spread(places[points], count, places[taken], places[region])]

    def _grow_regions(self, points: np.ndarray) -> None:
        """The paper's way: one anchor claims all it can reach, then a random one of the rest."""
        random = np.random.default_rng(0)
        point = None
        while len(points := self._pending(points)):
            point = self._middle(points) if point is None else random.choice(points)
            vectors = self._problem.anchor(point, None, expand=len(points) > 1)
            others = self._pending(points)
            if not vectors.shape[1] or not len(others):
                continue
            space = self._problem.subspace(vectors.shape[1])
            space.extend(vectors)
            distances = geometry.distances(self._places[others], self._places[point])
            outwards, done = others[distances.argsort(kind="stable")], 0
            while len(shell := outwards[done : done + min(16 + done // 2, BATCH)]):
                done += len(shell)
                if self._problem.attempt(space, shell).excess.min() > 1:
                    break

    def _cover_region(self, region: np.ndarray) -> None:
        if not len(points := self._pending(region)):
            return
        if (nearby := self._nearby_anchors(points)) is not None:
            self._fill(points, nearby)
        points = self._pending(points)
        for half in geometry.divide(self._places[points], 2):
            self._cover_region(points[half])

    def _nearby_anchors(self, points: np.ndarray) -> np.ndarray | None:
        """The anchors to start a region with, or None if it has more than fit already."""
        known, inside = np.array(list(self._anchors), int), self._places[points]
        gaps = geometry.distances_to_box(self._places[known], inside)
        ranking = np.lexsort([geometry.distances(self._places[known], inside.mean(axis=0)), gaps])
        known, gaps = known[ranking], gaps[ranking]
        sizes = np.cumsum([self._anchors[point].shape[1] for point in known])
        is_near = gaps <= 0.1 * np.ptp(inside, axis=0).max()
        if len(points) > _PROBES and np.any(
            sizes[gaps == 0] > self._budget.basis - self._budget.series
        ):
            return None
        is_wanted = is_near | (sizes <= self._budget.basis // 4)
        return known[is_wanted & (sizes <= max(0.8 * self._budget.basis, self._budget.series))]

    def _fill(self, region: np.ndarray, anchors: np.ndarray) -> None:
        """Add anchors where the subspace is worst, until it covers the region or is full."""
        budget = self._budget
        space = self._problem.subspace(budget.basis + budget.series)
        scouts = Scouts(self._problem, space)
        at_a_time = 1 if space.is_tall else max(1, 64 // budget.series)
        for start in range(0, len(anchors), at_a_time):
            scouts.extend(
                {point: self._anchors[point] for point in anchors[start : start + at_a_time]}
            )
        self._review(anchors, space)
        suspects, visited = region[:0], anchors
        while len(points := self._pending(region)):
            room, batch = (budget.basis - space.size) // budget.series, self._batch(space)
            if space.size:
                count = _TALL_PROBES if space.is_tall else max(_PROBES, batch)
                probes = self._spread(points, count, visited, region)
                suspects = scouts.failures(np.union1d(probes, suspects[:count]))
                visited = np.concatenate([visited, probes[~self._problem.pending[probes]]])
                if not len(suspects):
                    suspects = scouts.settle(self._pending(points))
                suspects, points = self._pending(suspects), self._pending(points)
                chosen = self._worst(suspects, visited, scouts.excess, space)
            elif batch > 1:
                chosen = self._spread(points, batch, visited, region)
            else:
                chosen = np.array([self._middle(points)])
            if room < 1 and len(points) > 1:
                return
            scouts.extend(self._solve_anchors(space, chosen, expand=len(points) > 2))
            self._review(chosen, space)
            visited, suspects = np.concatenate([visited, chosen]), self._pending(suspects)

    def _worst(
        self, suspects: np.ndarray, visited: np.ndarray, excess: float, space: Subspace
    ) -> np.ndarray:
        count = self._batch(space)
        if space.is_tall:  # each decade that is missing takes a share of the anchors so far
            count = int(min(count, 1 + space.size * np.log10(excess) / 4))
        return suspects[geometry.apart(self._places[suspects], count, self._places[visited])]

    def _review(self, anchors: np.ndarray, space: Subspace) -> None:
        if self._lanes and space.size:
            self._lanes.review(anchors, space)

    @property
    def _lane_count(self) -> int:
        return self._lanes.lane_count if self._lanes else 1

    def _batch(self, space: Subspace) -> int:
        """Where an anchor adds few vectors, one round of probes is worth several of them."""
        budget = self._budget
        lanes = int(np.clip(budget.basis - space.size, 1, self._lane_count))
        if space.is_tall:
            return lanes
        return max(lanes, min(1 + space.size // (8 * budget.series), _ANCHORS_A_ROUND))

    def _solve_anchors(
        self, space: Subspace, points: np.ndarray, expand: bool
    ) -> dict[int, np.ndarray]:
        found, start = {}, space if space.size else None
        while len(points):
            together, points = np.split(points, [self._lane_count])
            if self._lanes and len(together) > 1:
                together = self._lanes.head_start(together, start, expand)
            for point in together:
                vectors = self._problem.anchor(point, start, expand)
                if vectors.shape[1]:
                    found[point] = vectors
                    self.remember(point, vectors)
                    self._on_anchor(point, vectors)
        return found
