"""The answers to a question of linear response, with their errors."""

from collections import Counter

import numpy as np

from ...models.formulas import Estimate
from ...variational.error_control import error_ratios
from ..estimates import across_crossings, with_zeros
from ..grid import Grid
from ..table import Rows, Stage
from .derived_plan import Question

_COLUMNS = "readouts", "errors", "residuals", "anchors", "stage"


class Responses:
    """`readouts[point, source]` and their `errors` have two real parts for each probe.

    Their times are in the Liouvillian's `unit`, and those of an estimate in the user's.
    """

    def __init__(self, question: Question, grid: Grid, rtol: float, unit: float) -> None:
        self._question, self.grid, self._rtol, self._unit = question, grid, rtol, unit
        shape = grid.count, len(question.sources), 2 * len(question.probes)
        self.readouts, self.errors = np.full(shape, np.nan), np.full(shape, np.nan)
        self.residuals, self.anchors = np.full(grid.count, np.nan), np.zeros(grid.count, bool)
        self.stage = np.full(grid.count, Stage.OPEN, np.int8)
        self.reasons: dict[int, str] = {}
        self.counts: Counter[str] = Counter()

    def rows(self, points: np.ndarray) -> Rows:
        return {"points": points} | {name: getattr(self, name)[points] for name in _COLUMNS}

    def update(self, rows: Rows) -> None:
        for name in _COLUMNS:
            getattr(self, name)[rows["points"]] = rows[name]

    def improve(self, points: np.ndarray, readouts: np.ndarray, errors: np.ndarray) -> None:
        is_better = errors < self.errors[points]
        self.readouts[points] = np.where(is_better, readouts, self.readouts[points])
        self.errors[points] = np.where(is_better, errors, self.errors[points])

    def _estimate(self, readouts: np.ndarray, errors: np.ndarray) -> Estimate:
        readouts, errors = readouts / self._unit, errors / self._unit
        phases = 1j * ~np.array(self._question.is_real)
        values = readouts[..., ::2] + phases * readouts[..., 1::2]
        errors = np.hypot(errors[..., ::2], phases.imag * errors[..., 1::2])
        if self._question.is_spectrum:
            values = np.where((values.real < 0) & (values.real > -10 * errors), 0, values)
        sizes = np.abs(values)
        if self._question.is_tensor:
            sizes[:] = np.linalg.norm(sizes, axis=(1, 2), keepdims=True) / 10
        return Estimate(values, errors, sizes)

    def ratios(self, readouts: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Each value's error over what is allowed."""
        found = self._estimate(readouts, errors)
        return error_ratios(found.errors, found.sizes, self._rtol)

    def estimate(self, source: int, probe: int) -> Estimate:
        whole = self._estimate(self.readouts, self.errors)
        values, errors, sizes = (array[:, source, probe] for array in vars(whole).values())
        found = Estimate(values.real if self._question.is_real[probe] else values, errors, sizes)
        if not self._question.is_spectrum:
            found = across_crossings(found, self.grid, self._rtol)
        return with_zeros(found, self.stage == Stage.AT_ROUNDING, self._rtol)

    def imprecise(self, points: np.ndarray) -> np.ndarray:
        """Those of `points` with a value that misses `rtol`."""
        is_short = np.zeros(self.grid.count, bool)
        for source, probe in np.ndindex(len(self._question.sources), len(self._question.probes)):
            found = self.estimate(source, probe)
            is_short |= error_ratios(found.errors, found.sizes, self._rtol) > 1
        return points[is_short[points]]
