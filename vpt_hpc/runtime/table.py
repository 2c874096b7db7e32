"""What is known about each point: the one table that solves fill, ranks share and runs save."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

Rows = dict[str, np.ndarray]
"""Some points of a table: their indices under "points", and one array for each column."""


class Cause(IntEnum):
    """The kinds of reason that the code tells apart."""

    OTHER = 0
    SEVERAL_STATES = 1


@dataclass(frozen=True)
class Reason:
    """Why a point is flagged, as its user reads it."""

    text: str
    cause: Cause = Cause.OTHER


class Stage(IntEnum):
    """How far the refinement of a point's small values has come."""

    OPEN = 0
    GIVEN_UP = 1
    AT_ROUNDING = 2
    NO_ROOM = 3
    DEGENERATE = 4
    """Open, at a point with several steady states or a very slow mode."""


class Table:
    """The answers, one row a point. A subclass adds its own columns, and a `name` to be saved by.

    A point with a reason is flagged. `changed` marks the rows that no checkpoint has yet.
    """

    name = ""

    def __init__(self, count: int) -> None:
        self.count, self.changed = count, np.zeros(count, bool)
        self._columns: dict[str, np.ndarray] = {}
        self.reasons: dict[int, Reason] = {}
        self.pending, self.anchor = self.column("pending", True), self.column("anchor", False)
        self.residual = self.column("residual", np.nan)

    def column(self, name: str, fill: Any, *shape: int) -> np.ndarray:
        self._columns[name] = np.full((self.count, *shape), fill)
        return self._columns[name]

    @property
    def row_bytes(self) -> int:
        return sum(column[:1].nbytes for column in self._columns.values())

    @property
    def flagged(self) -> np.ndarray:
        flags = np.zeros(self.count, bool)
        flags[list(self.reasons)] = True
        return flags

    def finish(self, points: np.ndarray | int) -> None:
        self.pending[points], self.changed[points] = False, True

    def rows(self, points: np.ndarray) -> Rows:
        flagged = points[self.flagged[points]]
        return {name: column[points] for name, column in self._columns.items()} | {
            "points": points,
            "flagged": flagged,
            "reasons": np.array([self.reasons[point].text for point in flagged], str),
            "causes": np.array([self.reasons[point].cause for point in flagged], np.int8),
        }

    def update(self, rows: Rows) -> None:
        """Stored rows may lack some columns, or have ones that are not kept here."""
        points, flagged = rows["points"], rows["flagged"].tolist()
        for point in points[self.flagged[points]]:
            del self.reasons[point]
        self.pending[points] = False
        for name, column in self._columns.items():
            if name in rows and column.size:
                column[points] = rows[name]
        causes = map(Cause, rows.get("causes", [Cause.OTHER] * len(flagged)))
        reasons = map(Reason, rows["reasons"].tolist(), causes)
        self.reasons.update(zip(flagged, reasons, strict=True))
