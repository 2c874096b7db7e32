"""What the covering algorithm needs to know of the equations it solves."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .subspace import Subspace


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
    """The points, one a row, in the unit cube."""
    pending: np.ndarray
    """True for each point that has no answer yet."""
    resolution: float
    """The relative size of a component that is too small to affect acceptance."""
    sought: int
    """How many vectors make up the answer at one point."""

    def subspace(self, capacity: int) -> Subspace:
        """An empty subspace."""

    def attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        """Solve in the subspace, and accept the pending points that are accurate enough."""

    def anchor(self, point: int, space: Subspace | None, expand: bool) -> np.ndarray:
        """Solve or flag a point in full, and return the vectors worth recycling, if any.

        The first `sought` of them span the answer. `space` may serve as a warm start. Without
        `expand`, no neighbour is left to gain from any more.
        """


class Lanes(Protocol):
    """A problem that can work on several anchors at once."""

    @property
    def lane_count(self) -> int:
        """How many, at present."""

    def head_start(self, points: np.ndarray, space: Subspace | None, expand: bool) -> np.ndarray:
        """Prepare for `Problem.anchor` at these points, and return them in the order to take."""

    def review(self, points: np.ndarray, space: Subspace) -> None:
        """Judge those of the anchors that were solved before there was a subspace to do it in."""
