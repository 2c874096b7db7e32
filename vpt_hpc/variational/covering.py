"""Covering a set of points with few full solves.

An *anchor* is a point solved in full. Its vectors, alone or with those of other anchors, span a
subspace in which other points are solved and then accepted on their full-space residual. Where
that fails, another anchor follows.

A reduced solve costs the cube of the subspace's size. So a region whose multipoint subspace is full
is halved, and each half goes on with the anchors in and beside it. Once a subspace is good enough,
a local POD reduces it again for the many points that are left.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from . import geometry, krylov
from .anchors import Anchors
from .local_pod import LocalPod
from .problem import FEW_VECTORS, Anchor, Problem
from .subspace import Subspace

_TRAINING_POINTS = 12
_TALL_TRAINING_POINTS = 24
_ANCHORS_A_ROUND = 16


@dataclass(frozen=True)
class Budget:
    """How many vectors come from one anchor, fit in a multipoint subspace, and are kept in all."""

    series: int
    basis: int
    kept: int


class Covering:
    """The greedy algorithm, on the points that `is_own` marks. That may change between its steps.

    `on_anchor` is told of each multipoint anchor, so that it can be saved.
    """

    def __init__(
        self,
        problem: Problem,
        method: str,
        budget: Budget,
        is_own: np.ndarray | None = None,
        on_anchor: Callable[[Anchor], None] = lambda anchor: None,
    ) -> None:
        self._problem, self._method, self._budget = problem, method, budget
        self._parameters, self._on_anchor, self.anchors = problem.parameters, on_anchor, Anchors()
        self._is_own = np.ones(len(self._parameters), bool) if is_own is None else is_own
        self.anchors.limit = budget.kept // budget.series

    def cover(self) -> None:
        """Leave no point pending."""
        for _ in self.steps():
            pass

    def steps(self) -> Iterator[None]:
        """The same, with a pause after each piece of work."""
        points = self._pending(np.arange(len(self._parameters)))
        if self._method == "pointwise":
            for point in points:
                if self._is_own[point]:
                    next(self._problem.anchors(np.array([point]), None, recycle=False))
                    yield
        elif self._method == "multipoint":
            yield from self._cover_region(points)
        elif self._method == "krylov":
            length, spaces = self._budget.series, self._budget.kept // self._budget.basis
            yield from krylov.recycle(self._problem, lambda: self._pending(points), length, spaces)
        else:
            yield from self._grow_regions(points)

    def _pending(self, points: np.ndarray) -> np.ndarray:
        return points[self._problem.pending[points] & self._is_own[points]]

    def _middle(self, points: np.ndarray) -> int:
        return points[geometry.middle(self._parameters[points])]

    def _spread(
        self, points: np.ndarray, count: int, taken: np.ndarray, region: np.ndarray
    ) -> np.ndarray:
        at = self._parameters
        return points[geometry.spread(at[points], count, at[taken], at[region])]

    def _grow_regions(self, points: np.ndarray) -> Iterator[None]:
        """The paper's way: one anchor claims all it can reach, then a random one of the rest."""
        random = np.random.default_rng(0)
        point = None
        while len(points := self._pending(points)):
            point = self._middle(points) if point is None else random.choice(points)
            (anchor,) = self._problem.anchors(np.array([point]), None, recycle=len(points) > 1)
            yield
            vectors, others = anchor.vectors, self._pending(points)
            if not vectors.shape[1] or not len(others):
                continue
            space = self._problem.subspace(vectors.shape[1])
            space.extend(vectors)
            self._problem.claim(space, others, point, anchor)

    def _cover_region(self, region: np.ndarray) -> Iterator[None]:
        if not len(points := self._pending(region)):
            return
        if (nearby := self._nearby_anchors(points)) is not None:
            yield from self._fill(points, nearby)
        points = self._pending(points)
        for half in geometry.divide(self._parameters[points], 2):
            yield from self._cover_region(points[half])

    def _nearby_anchors(self, points: np.ndarray) -> np.ndarray | None:
        """The anchors to start a region with, or None if it has more than fit already."""
        known, gaps, sizes = self.anchors.around(self._parameters, points)
        is_near = gaps <= 0.1 * geometry.sides(self._parameters[points]).max()
        is_full = np.any(sizes[gaps == 0] > self._budget.basis - self._budget.series)
        if is_full and len(points) > _TRAINING_POINTS:
            return None
        is_wanted = is_near | (sizes <= self._budget.basis // 4)
        return known[is_wanted & (sizes <= max(0.8 * self._budget.basis, self._budget.series))]

    def _fill(self, region: np.ndarray, anchors: np.ndarray) -> Iterator[None]:
        """Add anchors where the subspace is worst, until it covers the region or is full."""
        problem, budget = self._problem, self._budget
        space = problem.subspace(budget.basis + budget.series)
        pod = LocalPod(problem, space, self._pending)
        at_a_time = 1 if space.is_tall else max(1, 64 // budget.series)
        for start in range(0, len(anchors), at_a_time):
            problem.solver.heartbeat()
            pod.extend({point: self.anchors[point] for point in anchors[start : start + at_a_time]})
        problem.review(anchors, space)
        suspects, visited = region[:0], anchors
        while len(points := self._pending(region)):
            room, batch = (budget.basis - space.size) // budget.series, self._batch(space)
            if space.size:
                count = _TALL_TRAINING_POINTS if space.is_tall else max(_TRAINING_POINTS, batch)
                training = self._spread(points, count, visited, region)
                suspects = pod.failures(np.union1d(training, self._pending(suspects)[:count]))
                visited = np.concatenate([visited, training[~problem.pending[training]]])
                if not len(suspects):
                    suspects = yield from pod.settle(self._pending(points))
                suspects, points = self._pending(suspects), self._pending(points)
                if space.is_tall:  # each decade that is missing takes a share of the anchors so far
                    batch = int(min(batch, 1 + space.size * np.log10(pod.worst) / 4))
                at = self._parameters
                chosen = suspects[geometry.apart(at[suspects], batch, at[visited])]
            else:
                chosen = np.array([self._middle(points)])
            if room < 1 and len(points) > 1:
                return
            found = {}
            for anchor in problem.anchors(chosen, space if space.size else None, len(points) > 2):
                if anchor.vectors.shape[1]:
                    found[anchor.point] = anchor.vectors
                    self.anchors.add(anchor.point, anchor.vectors)
                    self._on_anchor(anchor)
            pod.extend(found)
            visited = np.concatenate([visited, chosen])
            problem.review(visited if space.size <= FEW_VECTORS else chosen, space)
            yield

    def _batch(self, space: Subspace) -> int:
        """Where an anchor adds few vectors, one training set is worth several of them."""
        return min(1 + space.size // (8 * self._budget.series), _ANCHORS_A_ROUND)
