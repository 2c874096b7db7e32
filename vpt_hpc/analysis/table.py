"""What is known about each point of a sweep."""

from enum import IntEnum

import numpy as np

from ..variational.error_control import EPS

Rows = dict[str, np.ndarray]
"""Some points of a table: their indices under "points", and one array for each column."""


class Stage(IntEnum):
    """How far the refinement of a point's small values has come."""

    OPEN = 0
    GIVEN_UP = 1
    AT_ROUNDING = 2


class Table:
    """The answers and their errors, one row a point. Rates are in the Liouvillian's unit.

    `sensitivities[:, k]` is the error that a unit residual can cause in readout k, and in the
    state itself for k = 0. A point is `audited` if they come from full adjoint solves. `spectral`
    has a value and a gradient norm for each real function of the density matrix.

    `errors` and `sizes` have a column for each observable that is measured. Where an error is NaN,
    it follows from the sensitivities. A point with a reason is flagged, and then has only the
    observables with an error. `changed` marks the rows that no checkpoint has yet.
    """

    columns: tuple[str, ...] = (
        *("pending", "anchor", "audited", "residual", "norm", "readouts", "sensitivities"),
        *("spectral", "vectors"),
    )
    optional_columns = "errors", "sizes", "stage", "in_units"
    """Those that a stored table may lack."""

    def __init__(
        self, count: int, readouts: int, spectral: int, vector_size: int, measured: int = 0
    ) -> None:
        self.pending = np.ones(count, bool)
        self.anchor = np.zeros(count, bool)
        self.audited = np.zeros(count, bool)
        self.changed = np.zeros(count, bool)
        self.residual = np.full(count, np.nan)
        self.norm = np.full(count, np.nan)
        self.readouts = np.full((count, readouts), np.nan)
        self.sensitivities = np.zeros((count, readouts))
        self.spectral = np.full((count, spectral, 2), np.nan)
        self.errors = np.full((count, measured), np.nan)
        self.sizes = np.zeros((count, measured))
        self.stage = np.full(count, Stage.OPEN, np.int8)
        self.vectors = np.zeros((count, vector_size))
        self.in_units = np.zeros(count, bool)
        self.reasons: dict[int, str] = {}

    @property
    def flagged(self) -> np.ndarray:
        flags = np.zeros(len(self.pending), bool)
        flags[list(self.reasons)] = True
        return flags

    def effective_residual(self, points: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """The residual, plus the rounding error that it cannot show."""
        return self.residual[points] + EPS * self.norm[points]

    def state_errors(self, damping: np.ndarray, points: np.ndarray) -> np.ndarray:
        """In the Frobenius norm. Until more is known, the gap is taken to be the `damping`."""
        known = np.maximum(self.sensitivities[points, 0], 1 / np.maximum(damping[points], 1e-3))
        return known * self.effective_residual(points)

    def adopt(self, points: np.ndarray, columns: slice, other: "Table", rows: np.ndarray) -> None:
        """Take some readouts from rows of a better table."""
        self.readouts[points, columns] = other.readouts[rows, columns]

    def rows(self, points: np.ndarray) -> Rows:
        flagged = points[self.flagged[points]]
        return {
            name: getattr(self, name)[points] for name in self.columns + self.optional_columns
        } | {
            "points": points,
            "flagged": flagged,
            "reasons": np.array([self.reasons[point] for point in flagged], str),
        }

    def update(self, rows: Rows) -> None:
        points = rows["points"]
        for point in points[self.flagged[points]]:
            del self.reasons[point]
        for name in (*self.columns, *(name for name in self.optional_columns if name in rows)):
            getattr(self, name)[points] = rows[name]
        self.reasons.update(zip(rows["flagged"].tolist(), rows["reasons"].tolist(), strict=True))
