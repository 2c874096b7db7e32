"""What the covering algorithm needs to know of the equations it solves."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .subspace import Subspace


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

    parameters: np.ndarray
    """The points, one a row, scaled to the unit cube."""
    pending: np.ndarray
    """True for each point that has no answer yet."""
    resolution: float
    """The relative size of a component that is too small to affect acceptance."""
    sought = 1
    """How many vectors make up the answer at one point."""

    @property
    def batch_size(self) -> int:
        """How many anchors are cheaper together than in turn, at present."""
        return 1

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
