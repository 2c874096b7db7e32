"""What the covering algorithm needs to know of the equations it solves."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..linalg.solvers import Solver
from . import geometry
from .subspace import Subspace

BATCH = 2048
"""The most points that are attempted at once."""
FEW_VECTORS = 8
"""A subspace of no more may lack a slow mode, so its anchors are judged again as it grows."""


class Attempt(NamedTuple):
    """Reduced solutions, with the shape (points, vectors sought at a point, size of the subspace).

    `ratios` has each point's residual over its tolerance: 1 or less was accepted.
    """

    coordinates: np.ndarray
    ratios: np.ndarray


class Anchor(NamedTuple):
    """A full solve's vectors that are worth recycling, if any. The first `sought` span the answer.

    `series` is what else the problem needs to solve in the span of this anchor alone.
    """

    point: int
    vectors: np.ndarray
    series: Any = None


class Problem(ABC):
    """What is to be solved at each point. It stores its own answers."""

    solver: Solver
    weights: np.ndarray
    """Those of the terms of its operator, one row a point."""
    parameters: np.ndarray
    """The points, one a row, scaled to the unit cube."""
    pending: np.ndarray
    """True for each point that has no answer yet."""
    resolution: float
    """The relative size of a component that is too small to affect acceptance."""
    sought = 1
    """How many vectors make up the answer at one point."""

    def right_sides(self, point: int) -> np.ndarray | float:
        """B in A X = B, without any border."""
        return 0.0

    def claim(
        self, space: Subspace, points: np.ndarray, middle: int, centre: Anchor | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Attempt shells of points outwards until one fails: those that pass, with answers."""
        distances = geometry.distances(self.parameters[points], self.parameters[middle])
        outwards, done, found = points[distances.argsort(kind="stable")], 0, []
        while len(shell := outwards[done : done + min(16 + done // 2, BATCH)]):
            done, attempt = done + len(shell), self.attempt(space, shell, centre)
            found.append((shell[passed := attempt.ratios <= 1], attempt.coordinates[passed]))
            if not passed.any():
                break
        passing, coordinates = map(np.concatenate, zip(*found, strict=True))
        return passing, coordinates

    @abstractmethod
    def subspace(self, capacity: int) -> Subspace:
        """An empty subspace."""

    @abstractmethod
    def attempt(self, space: Subspace, points: np.ndarray, centre: Anchor | None = None) -> Attempt:
        """Solve in the subspace, and accept the pending points that are accurate enough."""

    @abstractmethod
    def anchors(
        self, points: np.ndarray, space: Subspace | None, recycle: bool
    ) -> Iterator[Anchor]:
        """Solve or flag some points in full, from initial guesses in `space` if that helps.

        Without `recycle`, no neighbour is left to gain from any more vectors than the answer's.
        """

    def review(self, points: np.ndarray, space: Subspace) -> None:  # noqa: B027
        """Judge those of the anchors that were solved before there was a subspace to do it in."""
