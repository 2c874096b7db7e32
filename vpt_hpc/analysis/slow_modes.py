"""Decay rates and frequencies of all sectors, and the least of them."""

import numpy as np

from symmetry.states import unflipped

from ..models.formulas import Estimate
from ..problems.modes import ModeTable, ModeTask, solve_modes
from ..representations import model_states
from ..runtime.driver import Context
from ..runtime.table import Reason
from ..variational.error_control import EPS

_NO_DAMPING = Reason("nothing is damped here, so no mode decays. Give a rate above zero")
_LAST_DIGITS = 16 * EPS
"""Scaling to the unit and back, and the basis, round all entries of a block alike."""


class SlowModes:
    """The modes at the wanted points, with a column a sector, in the user's units. Collective.

    `slowest` has the eigenvalue with the largest real part, and `residual` is over the damping.
    `estimates` go by the names that a result has for them.
    """

    def __init__(
        self, task: ModeTask, context: Context, is_wanted: np.ndarray | bool = True
    ) -> None:
        count, damping, unit = task.grid.count, task.liouvillian.damping, task.liouvillian.unit
        self._task, self._table = task, (table := ModeTable(task))
        run = solve_modes(table, is_wanted & (damping > 0), context)
        self.counts, self.labels = run.counts, [labelled.label for labelled in task.sectors]
        self.reasons = {int(p): _NO_DAMPING for p in np.flatnonzero(is_wanted & (damping == 0))}
        for row, reason in sorted(table.reasons.items(), reverse=True):
            label = self.labels[task.solved[row // count]]
            self.reasons[row % count] = Reason(f"in sector {label}, {reason.text}")
        columns = np.array([task.solved.index(labelled.origin) for labelled in task.sectors])
        self._rows = rows = np.arange(count)[:, None] + count * columns
        self.residual = table.residual[rows] / task.liouvillian.residual_scale[:, None]
        (scale := np.full((count, 1), unit))[list(self.reasons)] = np.nan
        slowest, modulus = scale * table.slowest[rows], scale * table.modulus[rows]
        is_conjugate = [labelled.is_conjugate for labelled in task.sectors]
        self.slowest = np.where(is_conjugate, slowest.conj(), slowest)
        self.estimates: dict[str, Estimate] = {}
        errors = scale * table.errors[rows] + _LAST_DIGITS * np.abs(slowest)
        # Rounding can leave a conserved quantity below zero. Only a superoperator can grow.
        grows = (slowest.real > 10 * errors) & bool(task.liouvillian.model._superoperators)
        rates = np.where(grows, -slowest.real, np.maximum(-slowest.real, 0))
        self.warnings = task.warnings
        if len(unstable := np.flatnonzero(grows.any(axis=1))):
            self.warnings.append(
                f"The gap is negative at {len(unstable):,} of {count:,} points, as at "
                f"{task.grid.describe(unstable[0])}: a mode grows, so no state settles. The "
                "superoperators are not completely positive: check their approximations."
            )
        self._add("gap", "sector_gaps", rates, errors, table.is_zero[rows])
        if task.finds_modulus:
            errors = scale * table.modulus_errors[rows] + _LAST_DIGITS * modulus
            is_zero = table.is_modulus_zero[rows]
            self._add("smallest_modulus", "sector_moduli", modulus, errors, is_zero)

    def _add(
        self, least: str, each: str, values: np.ndarray, errors: np.ndarray, is_zero: np.ndarray
    ) -> None:
        # A sector that is behind counts by how far its error reaches past the leader.
        error = (errors - (values - values.min(axis=1, keepdims=True))).max(axis=1)
        own = {
            least: (values.min(axis=1), error, is_zero.any(axis=1)),
            each: (values, errors, is_zero),
        }
        for name, (values, errors, is_zero) in own.items():
            floor = np.where(is_zero, 2 / self._task.options.rtol, 1) * errors
            sizes = np.maximum(np.abs(values), floor)
            self.estimates[name] = Estimate(values, errors, sizes)

    def matrices(self) -> np.ndarray:
        """The slowest modes. Those of a related sector are the images of the solved ones."""
        states, found = model_states(self._task.liouvillian.model), self._table.matrices[self._rows]
        for index, labelled in enumerate(self._task.sectors):
            (symmetry,) = unflipped(labelled.permutation[None])
            images, signs = states.image(symmetry), states.signs(symmetry, np.arange(states.count))
            moved = np.empty_like(found[:, index])
            moved[:, images[:, None], images] = found[:, index] * np.outer(signs, signs)
            found[:, index] = moved.conj().swapaxes(1, 2) if labelled.is_conjugate else moved
        return found
