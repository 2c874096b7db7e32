"""The answers to a question of linear response, with their errors."""

import numpy as np

from ...models.formulas import Estimate
from ...runtime.table import Stage
from ...variational.error_control import error_ratios
from ..steady.estimates import across_crossings, with_zeros
from .parametric import SolutionTable
from .task import ResponseTask


class ResponseTable(SolutionTable):
    """The answers to a question, with two real readouts for each observable.

    Their times are in the Liouvillian's unit, and those of an estimate in the user's.
    """

    name = "response"

    def __init__(self, task: ResponseTask) -> None:
        self.task, self._question, self._rtol = task, task.question, task.steady.options.rtol
        self._shape = sources, observables = len(task.question.sources), len(task.question.is_real)
        super().__init__(task.grid.count, sources, 2 * observables)
        self.stage = self.column("stage", np.int8(Stage.OPEN))

    def improve(self, points: np.ndarray, readouts: np.ndarray, errors: np.ndarray) -> None:
        is_better = errors < self.errors[points]
        self.readouts[points] = np.where(is_better, readouts, self.readouts[points])
        self.errors[points] = np.where(is_better, errors, self.errors[points])
        self.changed[points] = True

    def _estimate(self, readouts: np.ndarray, errors: np.ndarray) -> Estimate:
        readouts, errors = np.array([readouts, errors]) / self.task.steady.liouvillian.unit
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

    def estimate(self, source: int, observable: int) -> Estimate:
        whole = self._estimate(self.readouts, self.errors)
        values, errors, sizes = (array[:, source, observable] for array in vars(whole).values())
        is_real = self._question.is_real[observable]
        found = Estimate(values.real if is_real else values, errors, sizes)
        if not self._question.is_spectrum:
            found = across_crossings(found, self.task.grid, self._rtol)
        return with_zeros(found, self.stage == Stage.AT_ROUNDING, self._rtol)

    def imprecise(self, points: np.ndarray) -> np.ndarray:
        """Those of `points` with a value that misses `rtol`."""
        is_short = np.zeros(self.count, bool)
        for source, observable in np.ndindex(self._shape):
            found = self.estimate(source, observable)
            is_short |= error_ratios(found.errors, found.sizes, self._rtol) > 1
        return points[(is_short & (self.stage == Stage.OPEN))[points]]
