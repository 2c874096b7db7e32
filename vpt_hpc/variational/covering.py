"""Covering a set of points with few full solves.

An *anchor* is a point solved in full. Its vectors, alone or with those of nearby anchors, span a
subspace in which other points are solved and then accepted on their full-space residual. Where
that fails, another anchor follows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from . import geometry
from .basis import padded
from .subspace import Subspace

_PROBES = 12
_TALL_PROBES = 256
_BATCH = 4096
_TILE_SCOUTS = 100
_TILE_POINTS = 400
_SMALL_BASIS = 48
"""Below this size a reduced solve is all overhead, and a second reduction gains nothing."""


@dataclass(frozen=True)
class Attempt:
    """One row a point. `excess` is the residual over what is allowed: 1 or less was accepted.

    `coordinates` has the shape (points, vectors sought at a point, size of the subspace).
    """

    coordinates: np.ndarray
    excess: np.ndarray


class Problem(Protocol):
    """What is to be solved at each point. It stores its own answers."""

    places: np.ndarray
    pending: np.ndarray
    """True for each point that has no answer yet."""
    resolution: float
    """The relative size of a component that is too small to affect acceptance."""

    def subspace(self, capacity: int) -> Subspace:
        """An empty subspace."""

    def attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        """Solve in the subspace, and accept the points that are accurate enough."""

    def anchor(self, point: int, space: Subspace | None, expand: bool) -> np.ndarray:
        """Solve or flag a point in full, and return the vectors worth recycling, if any.

        `space` may serve as a warm start. Without `expand` no neighbour is left to gain.
        """


@dataclass(frozen=True)
class Budget:
    """Vectors in the series of one anchor, in a multipoint basis, and kept from all anchors."""

    series: int
    basis: int
    kept: int


class Covering:
    """`on_anchor` is told of the vectors of each multipoint anchor, so that they can be saved."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        budget: Budget,
        on_anchor: Callable[[int, np.ndarray], None] = lambda point, vectors: None,
    ) -> None:
        self._problem, self._method, self._budget = problem, method, budget
        self._places, self._on_anchor = problem.places, on_anchor
        self._anchors: dict[int, np.ndarray] = {}

    def cover(self, points: np.ndarray) -> None:
        """Leave none of `points` pending."""
        if self._method == "pointwise":
            for point in self._pending(points):
                self._problem.anchor(point, None, expand=False)
        elif self._method == "multipoint":
            self._cover_region(self._pending(points))
        else:
            self._grow_regions(points)

    def _pending(self, points: np.ndarray) -> np.ndarray:
        return points[self._problem.pending[points]]

    def _spread(self, points: np.ndarray, count: int) -> np.ndarray:
        return points[geometry.spread(self._places[points], count)]

    def _grow_regions(self, points: np.ndarray) -> None:
        """The paper's way: a random anchor claims all it can reach, and so does the next."""
        random = np.random.default_rng(0)
        while len(points := self._pending(points)):
            point = random.choice(points) if len(points) < len(self._places) else None
            point = points[geometry.middle(self._places[points])] if point is None else point
            vectors = self._problem.anchor(point, None, expand=len(points) > 1)
            others = self._pending(points)
            if not vectors.shape[1] or not len(others):
                continue
            space = self._problem.subspace(vectors.shape[1])
            space.extend(vectors)
            outwards = others[geometry.distances(self._places[others], self._places[point]).argsort(kind="stable")]
            done = 0
            while len(shell := outwards[done : done + min(16 + done // 2, _BATCH)]):
                done += len(shell)
                if self._problem.attempt(space, shell).excess.min() > 1:
                    break

    def _cover_region(self, points: np.ndarray) -> None:
        """Add anchors where the subspace is worst, and halve the region once it is full."""
        if not len(points):
            return
        space = self._recycled(points)
        scouted: list[tuple[np.ndarray, np.ndarray]] = []
        suspects = points[:0]
        while space is not None and len(points := self._pending(points)):
            if not space.size:
                suspects = points[[geometry.middle(self._places[points])]]
            else:
                suspects = self._search(space, points, self._pending(suspects), scouted)
                if not len(points := self._pending(points)):
                    return
                if space.size + self._budget.series > self._budget.basis and len(points) > 1:
                    break
            # Where an anchor adds few vectors, one search is worth several of them.
            worst = suspects[: 1 + (0 if space.is_tall else space.size // (12 * self._budget.series))]
            for point in worst:
                self._add_anchor(space, point, expand=len(points) > 2)
        del space  # the halves build their own
        points = self._pending(points)
        for half in geometry.divide(self._places[points], 2):
            self._cover_region(points[half])

    def _recycled(self, points: np.ndarray) -> Subspace | None:
        """The span of the nearest anchors, or None if the region has more than fit already."""
        known = np.array(list(self._anchors), int)
        inside = self._places[points]
        gaps = geometry.distances_to_box(self._places[known], inside)
        remoteness = gaps + 1e-3 * geometry.distances(self._places[known], inside.mean(axis=0))
        known, gaps = known[remoteness.argsort()], gaps[remoteness.argsort()]
        sizes = np.cumsum([self._anchors[point].shape[1] for point in known])
        extent = np.ptp(inside, axis=0).max(initial=0)
        if len(points) > _PROBES and np.any(sizes[gaps <= 0.05 * extent] > self._budget.basis):
            return None
        is_near = (gaps <= 0.3 * extent) | (sizes <= self._budget.basis // 3)
        chosen = known[is_near & (sizes <= max(0.8 * self._budget.basis, self._budget.series))]
        space = self._problem.subspace(self._budget.basis + self._budget.series)
        batches = -(-len(chosen) * self._budget.series // max(64, self._budget.series))
        for batch in np.array_split(chosen, len(chosen) if space.is_tall else batches) if batches else ():
            space.extend(np.hstack([self._anchors[point] for point in batch]))
        return space

    def _add_anchor(self, space: Subspace, point: int, expand: bool) -> None:
        vectors = self._problem.anchor(point, space if space.size else None, expand)
        if vectors.shape[1]:
            self.remember(point, vectors)
            self._on_anchor(point, vectors)
            space.extend(vectors)

    def remember(self, point: int, vectors: np.ndarray) -> None:
        """Offer an anchor's vectors to later multipoint bases. The oldest make room."""
        self._anchors[int(point)] = vectors
        if len(self._anchors) * self._budget.series > self._budget.kept:
            del self._anchors[next(iter(self._anchors))]

    def _search(
        self,
        space: Subspace,
        points: np.ndarray,
        suspects: np.ndarray,
        scouted: list[tuple[np.ndarray, np.ndarray]],
    ) -> np.ndarray:
        """Try ever more of the points until some fail, and return those, the worst first."""

        def failures(tried: np.ndarray) -> np.ndarray:
            attempt = self._problem.attempt(space, tried)
            passed = attempt.excess <= 1
            if sum(len(found) for found, _ in scouted) < _BATCH:
                scouted.append((tried[passed], attempt.coordinates[passed]))
            return tried[np.argsort(-attempt.excess, kind="stable")[: np.count_nonzero(~passed)]]

        probes = self._spread(points, _TALL_PROBES if space.is_tall else _PROBES)
        if len(failed := failures(np.union1d(probes, self._spread(suspects, _PROBES)))):
            return failed
        if space.size > _SMALL_BASIS and len(points) > 3 * space.size and not space.is_tall:
            for wanted in (space.size // 6, space.size):
                missing = wanted - sum(len(found) for found, _ in scouted)
                scouts = self._spread(self._pending(points), max(missing, 0))
                if len(scouts) and len(failed := failures(scouts)):
                    return failed
            self._attempt_in_tiles(space, self._pending(points), scouted)
        while len(points := self._pending(points)):
            if len(failed := failures(points[:_BATCH])):
                break
        return failed

    def _attempt_in_tiles(
        self, space: Subspace, points: np.ndarray, scouted: list[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        """A second reduction: in each tile, keep only what the answers around it have in common."""
        scouts = np.concatenate([found for found, _ in scouted])
        answers = np.concatenate([padded(q, *q.shape[:2], space.size) for _, q in scouted])
        tile_count = int(np.clip(len(points) // _TILE_POINTS, 1, max(1, len(scouts) // 24)))
        for tile in geometry.divide(self._places[points], tile_count):
            inside = self._places[points[tile]]
            gaps = geometry.distances_to_box(self._places[scouts], inside)
            count = max(_TILE_SCOUTS, int(1.5 * np.count_nonzero(gaps == 0)))
            near = answers[gaps.argsort(kind="stable")[:count]].reshape(-1, space.size)
            _, strengths, directions = np.linalg.svd(near, full_matrices=False)
            rotation = directions[strengths > self._problem.resolution * strengths[0]].T
            smaller = space.restricted(space.operator.team.broadcast(rotation))
            for batch in np.array_split(points[tile], 1 + len(tile) // _BATCH):
                self._problem.attempt(smaller, batch)
