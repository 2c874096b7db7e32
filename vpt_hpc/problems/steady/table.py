"""What is known about the steady state at each point."""

import numpy as np

from ...runtime.states import States
from ...runtime.table import Rows, Stage, Table
from ...variational.error_control import EPS


class StateTable(Table):
    """Readouts and their errors. Rates are in the Liouvillian's unit.

    `sensitivities[:, k]` is the error that a unit residual can cause in readout k, and in the state
    for k = 0. A point `has_condition` if they come from full adjoint solves. `spectral` has a value
    and a gradient norm for each real function of the density matrix. `errors` and `sizes` have a
    column for each measured observable: a NaN error follows from the sensitivities, or at a flagged
    point withholds the value. `vectors` are for the result, and `states` for later solves.
    """

    name = "rows"

    def __init__(
        self, count: int, readouts: int, spectral: int, vector_size: int, measured: int = 0
    ) -> None:
        super().__init__(count)
        self.has_condition = self.column("audited", False)
        self.needs_condition = self.column("needs_audit", False)
        self.norm = self.column("norm", np.nan)
        self.readouts = self.column("readouts", np.nan, readouts)
        self.sensitivities = self.column("sensitivities", 0.0, readouts)
        self.spectral = self.column("spectral", np.nan, spectral, 2)
        self.errors = self.column("errors", np.nan, measured)
        self.sizes = self.column("sizes", 0.0, measured)
        self.stage = self.column("stage", np.int8(Stage.OPEN))
        self.vectors = self.column("vectors", 0.0, vector_size)
        self.is_entrywise = self.column("entrywise", False)
        self.states: States = {}

    def update(self, rows: Rows) -> None:
        """Stored rows may have the purity as the squared norm, where it now is a last function."""
        if missing := self.spectral.shape[1] - rows["spectral"].shape[1]:
            purities = np.c_[rows["norm"] ** 2, 2 * rows["norm"]][:, None].repeat(missing, axis=1)
            rows = rows | {"spectral": np.concatenate([rows["spectral"], purities], axis=1)}
        super().update(rows)

    def raise_sensitivities(self, points: np.ndarray, found: np.ndarray) -> None:
        self.sensitivities[points] = np.maximum(self.sensitivities[points], found)

    def effective_residual(self, points: np.ndarray | slice | int = slice(None)) -> np.ndarray:
        """The residual, plus the rounding error that it cannot show."""
        return self.residual[points] + EPS * self.norm[points]

    def state_errors(self, damping: np.ndarray, points: np.ndarray) -> np.ndarray:
        """In the Frobenius norm."""
        return self.state_sensitivities(damping, points) * self.effective_residual(points)

    def state_sensitivities(self, damping: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Until more is known, the gap is taken to be the `damping`."""
        return np.maximum(self.sensitivities[points, 0], 1 / np.maximum(damping[points], 1e-3))

    def adopt(
        self, points: np.ndarray, columns: slice, other: "StateTable", rows: np.ndarray
    ) -> None:
        """Take some readouts from rows of a better table."""
        self.readouts[points, columns] = other.readouts[rows, columns]
