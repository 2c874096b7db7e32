"""What is known about each point of a sweep."""

import numpy as np

Rows = dict[str, np.ndarray]
"""Some points of a table: their indices under "points", and one array for each column."""

_COLUMNS = (
    "pending",
    "anchor",
    "audited",
    "residual",
    "norm",
    "readouts",
    "sensitivities",
    "spectral",
    "vectors",
)


class Table:
    """Rates are in the Liouvillian's unit.

    `sensitivities[:, k]` is the error that a unit residual can cause in readout k, and in the
    state itself for k = 0. A point is `audited` if they come from full adjoint solves. `spectral`
    has a value and a gradient norm for each function of the spectrum. A point with a reason is
    flagged. `changed` marks the rows that no checkpoint has yet.
    """

    def __init__(self, count: int, readouts: int, spectral: int, vector_size: int) -> None:
        self.pending = np.ones(count, bool)
        self.anchor = np.zeros(count, bool)
        self.audited = np.zeros(count, bool)
        self.changed = np.zeros(count, bool)
        self.residual = np.full(count, np.nan)
        self.norm = np.full(count, np.nan)
        self.readouts = np.full((count, readouts), np.nan)
        self.sensitivities = np.zeros((count, readouts))
        self.spectral = np.full((count, spectral, 2), np.nan)
        self.vectors = np.zeros((count, vector_size))
        self.reasons: dict[int, str] = {}

    @property
    def flagged(self) -> np.ndarray:
        flags = np.zeros(len(self.pending), bool)
        flags[list(self.reasons)] = True
        return flags

    def effective_residual(self, points: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """The residual, plus the rounding error that it cannot show."""
        return self.residual[points] + np.finfo(float).eps * self.norm[points]

    def rows(self, points: np.ndarray) -> Rows:
        flagged = points[self.flagged[points]]
        return {name: getattr(self, name)[points] for name in _COLUMNS} | {
            "points": points,
            "flagged": flagged,
            "reasons": np.array([self.reasons[point] for point in flagged], str),
        }

    def update(self, rows: Rows) -> None:
        points = rows["points"]
        for point in points[self.flagged[points]]:
            del self.reasons[point]
        for name in _COLUMNS:
            getattr(self, name)[points] = rows[name]
        self.reasons.update(zip(rows["flagged"].tolist(), rows["reasons"].tolist(), strict=True))
