"""The leading modes of every sector over a grid: groups of ranks share the sectors, then merge."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from symmetry.frame import Frame
from symmetry.momenta import Momentum

from ...models.formulas import Estimate
from ...models.liouvillian import Liouvillian
from ...parallel import Team
from ...variational import geometry
from ...variational.error_control import EPS
from ...variational.finders import ZERO_WITHIN, Finder, SlowestDecay, SmallestModulus
from ...variational.ritz import Leader
from ...variational.tracking import Tracker
from ..estimates import accuracy_warnings
from ..grid import Grid
from ..groups import Group, grouped
from ..progress import progress
from ..solve import Journal
from ..table import Rows
from ..task import one_blas_thread, shared_orbits
from .blocks import block_operator, solver_for, unit_trace
from .derived_plan import GapPlan

_NO_DAMPING = "nothing is damped here, so no mode decays. Give a rate above zero"
_UNREACHABLE = (
    "Double precision resolves no more, as the value is tiny beside the Liouvillian or its mode is "
    "ill-conditioned, as near an exceptional point. Raise rtol"
)
_UNREFINED = "The checkpoint predates rtol. Solve again without it"
_LAST_DIGITS = 16 * EPS
"""Scaling to the unit and back, and the basis, round all entries of a block alike."""
_ASSUMED_CONDITION, _ASSUMED_ZERO = 100, 1e-12
"""For a checkpoint without errors: a condition number, and the rounding error over the damping."""
COUNTS = "eigen_solves", "surveys", "products"


@dataclass(frozen=True)
class ModeSearch:
    """`places` and the Liouvillian have all points of the grid, and `points` those to solve."""

    liouvillian: Liouvillian
    places: np.ndarray
    points: np.ndarray
    gaps: GapPlan
    tol: float
    rtol: float
    finds_modulus: bool = False
    keeps_vectors: bool = False


class Modes:
    """One row a point and one column a sector, in the user's units. NaN where nothing is known.

    `slowest` has the eigenvalue with the largest real part, and `vectors` its eigenvectors on the
    orbits, for the sectors that were solved. `residual` is over the damping scale. `errors` are
    those of `slowest`.
    """

    def __init__(self, search: ModeSearch, pieces: list[Rows], counts: Counter[str]) -> None:
        momenta, liouvillian = search.gaps.momenta, search.liouvillian
        shape = len(search.places), len(momenta)
        self.slowest = np.full(shape, complex(np.nan, np.nan))
        self.modulus, self.residual = np.full(shape, np.nan), np.full(shape, np.nan)
        self.errors, self.modulus_errors = np.full(shape, np.nan), np.full(shape, np.nan)
        self._is_zero, self._is_modulus_zero = np.zeros(shape, bool), np.zeros(shape, bool)
        self._rtol, self._is_unrefined = search.rtol, np.zeros(shape, bool)
        self.vectors: dict[tuple[int, int], np.ndarray] = {}
        self.reasons = dict.fromkeys(
            search.points[liouvillian.damping[search.points] == 0].tolist(), _NO_DAMPING
        )
        self.counts = counts
        for rows in sorted(pieces, key=lambda rows: -int(rows["sector"])):
            points, index = rows["points"], int(rows["sector"])
            related = np.ix_(points, np.flatnonzero([m.origin == index for m in momenta]))
            if "errors" not in rows:
                rows = rows | _assumed_errors(rows, liouvillian.damping[points])
                self._is_unrefined[related] = True
            self.errors[related] = liouvillian.unit * rows["errors"][:, None]
            self.modulus_errors[related] = liouvillian.unit * rows["modulus_errors"][:, None]
            self._is_zero[related] = rows["is_zero"][:, None]
            self._is_modulus_zero[related] = rows["is_modulus_zero"][:, None]
            self.slowest[related] = liouvillian.unit * rows["slowest"][:, None]
            self.modulus[related] = liouvillian.unit * rows["modulus"][:, None]
            self.residual[related] = (rows["residual"] / liouvillian.damping[points])[:, None]
            self.vectors.update(zip(((p, index) for p in points), rows["vectors"], strict=True))
            for point, reason in zip(rows["flagged"].tolist(), rows["reasons"], strict=True):
                self.reasons[point] = f"in sector {momenta[index].label}, {reason}"
        conjugate = [momentum.is_conjugate for momentum in momenta]
        self.slowest[:, conjugate] = self.slowest[:, conjugate].conj()
        self.errors += _LAST_DIGITS * np.abs(self.slowest)
        self.modulus_errors += _LAST_DIGITS * self.modulus
        failed = list(self.reasons)
        self.slowest[failed], self.modulus[failed] = complex(np.nan, np.nan), np.nan
        self.errors[failed] = self.modulus_errors[failed] = np.nan

    @property
    def rates(self) -> np.ndarray:
        """Rounding can leave a conserved quantity with a rate just below zero."""
        return np.maximum(-self.slowest.real, 0)

    def estimates(self) -> dict[str, Estimate]:
        """By the names that a result has for them."""
        found = {}
        for least, each, values, errors, is_zero in (
            ("gap", "sector_gaps", self.rates, self.errors, self._is_zero),
            (
                "smallest_modulus",
                "sector_moduli",
                self.modulus,
                self.modulus_errors,
                self._is_modulus_zero,
            ),
        ):
            # A sector that is behind counts by how far its error reaches past the leader.
            error = (errors - (values - values.min(axis=1, keepdims=True))).max(axis=1)
            found[least] = self._estimate(values.min(axis=1), error, is_zero.any(axis=1))
            found[each] = self._estimate(values, errors, is_zero)
        return found

    def _estimate(self, values: np.ndarray, errors: np.ndarray, is_zero: np.ndarray) -> Estimate:
        sizes = np.maximum(values, np.where(is_zero, 2 * errors / self._rtol, errors))
        return Estimate(values, errors, sizes)

    def warnings(self, grid: Grid) -> list[str]:
        """A line for each quantity that misses `rtol` where no earlier one does."""
        lines, is_told = [], np.zeros(grid.count, bool)
        advice = _UNREFINED if self._is_unrefined.any() else _UNREACHABLE
        for name, found in self.estimates().items():
            misses = (found.errors > self._rtol * found.sizes).reshape(grid.count, -1).any(axis=1)
            if (misses & ~is_told).any():
                lines += accuracy_warnings(name, found, grid, self._rtol, misses, advice)
            is_told |= misses
        return lines


def _assumed_errors(rows: Rows, damping: np.ndarray) -> Rows:
    rounding = EPS * (damping + np.abs(rows["slowest"]))
    errors = _ASSUMED_CONDITION * (rows["residual"] + rounding)
    zero = np.minimum(errors, _ASSUMED_ZERO * damping)
    return {
        "errors": errors,
        "modulus_errors": np.where(np.isnan(rows["modulus"]), np.nan, errors),
        "is_zero": np.abs(rows["slowest"].real) <= zero,
        "is_modulus_zero": rows["modulus"] <= zero,
    }


def find_modes(search: ModeSearch, world: Team, journal: Journal, show_progress: bool) -> Modes:
    """Every rank returns the same. Of the sectors that symmetry relates, one is solved."""
    momenta, groups = search.gaps.momenta, search.gaps.plan.groups
    points = search.points[search.liouvillian.damping[search.points] > 0]
    distinct = sorted({momentum.origin for momentum in momenta})
    # A split sector pays twice for its basis, so only spare groups split one.
    parts = max(1, min(groups // len(distinct), len(points)))
    regions = geometry.divide(search.places[points], parts)
    work = [
        (f"gaps-{index}-{part}-of-{parts}", index, points[region])
        for index in distinct
        for part, region in enumerate(regions)
        if len(region)
    ]
    stored = world.on_first(lambda: [_stored(journal, name, wanted) for name, _, wanted in work])
    left = [piece for piece, rows in zip(work, stored, strict=True) if rows is None]
    total = sum(len(wanted) for *_, wanted in left)
    found: list[Rows] = []
    counts: Counter[str] = Counter()
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        show = stack.enter_context(progress(total, show_progress and world.rank == 0))
        group = stack.enter_context(grouped(world, groups, show, journal.is_stopping))
        with group.working():
            for number, (name, index, wanted) in enumerate(left):
                # Dealt back and forth, as even and odd sectors alternate and differ in cost.
                if group.index in (turn := number % (2 * groups), 2 * groups - 1 - turn):
                    done = sum(len(rows["points"]) for rows in found)
                    rows = _solve_sector(search, momenta[index], wanted, group, done, counts)
                    found.append(rows)
                    group.team.on_first(partial(journal.save_piece, name, rows))
    shared = world.gather((found, counts) if group.team.rank == 0 else ([], Counter()))
    pieces = [*filter(None, stored), *(rows for pieces, _ in shared for rows in pieces)]
    return Modes(search, pieces, sum((counts for _, counts in shared), Counter()))


def _stored(journal: Journal, name: str, points: np.ndarray) -> Rows | None:
    rows = journal.piece(name)
    return rows if rows is not None and np.array_equal(rows["points"], points) else None


def _solve_sector(
    search: ModeSearch,
    momentum: Momentum,
    points: np.ndarray,
    group: Group,
    done: int,
    counts: Counter[str],
) -> Rows:
    liouvillian, team, count = search.liouvillian, group.team, len(search.places)
    slowest, modulus = np.full(count, complex(np.nan, np.nan)), np.full(count, np.nan)
    residual, answered = np.full(count, np.nan), set()
    errors, modulus_errors = np.full(count, np.nan), np.full(count, np.nan)
    is_zero, is_modulus_zero = np.zeros(count, bool), np.zeros(count, bool)
    vectors = np.zeros((count, momentum.sector.size * search.keeps_vectors), complex)

    def on_slowest(point: int, mode: Leader) -> None:
        slowest[point], residual[point] = mode.eigenvalue, mode.residual
        errors[point], is_zero[point] = mode.error, mode.is_zero
        answered.add(point)
        if search.keeps_vectors:
            whole = team.concatenate(mode.vector)
            slowest[point], vectors[point] = _on_orbits(frame, mode.eigenvalue, whole)

    def on_smallest(point: int, mode: Leader) -> None:
        if not turns[point] and mode.error > modulus_errors[point]:
            return
        modulus[point], residual[point] = abs(mode.eigenvalue), max(residual[point], mode.residual)
        modulus_errors[point], is_modulus_zero[point] = mode.error, mode.is_zero

    def track(
        kind: type[Finder], wanted: np.ndarray, on_answer: Callable[[int, Leader], None]
    ) -> dict[int, str]:
        finder = kind(solver, unit_trace(frame, operator.rows))
        settings = search.places, search.tol, search.rtol, search.gaps.capacity, on_answer
        tracker = Tracker(finder, liouvillian.weights, liouvillian.damping, *settings)
        tracker.track(wanted)
        return tracker.reasons

    with ExitStack() as stack:
        frame = Frame(stack.enter_context(shared_orbits(momentum.sector, team)), momentum.mirror)
        operator = stack.enter_context(block_operator(liouvillian, frame, team))
        solver = solver_for(search.gaps.plan, operator, lambda: group.report(done + len(answered)))
        reasons = track(SlowestDecay, points, on_slowest)
        if search.finds_modulus:
            # No |λ| is below the slowest rate, so a slowest mode that does not turn has the least.
            modulus[points] = np.abs(slowest[points])
            excess = modulus - np.abs(slowest.real)
            modulus_errors[:] = errors + excess
            is_modulus_zero[:] = is_zero & (excess <= ZERO_WITHIN * errors)
            turns = excess > search.tol * liouvillian.damping
            is_rough = (modulus_errors > search.rtol * modulus) & (excess > ZERO_WITHIN * errors)
            failures = track(SmallestModulus, np.flatnonzero(turns | is_rough), on_smallest)
            # A block that is too singular to invert keeps its rough modulus, with that error.
            reasons |= {point: reason for point, reason in failures.items() if turns[point]}
        counts += solver.counts
    return {
        "sector": np.array(momentum.origin),
        "points": points,
        "slowest": slowest[points],
        "modulus": modulus[points],
        "residual": residual[points],
        "errors": errors[points],
        "modulus_errors": modulus_errors[points],
        "is_zero": is_zero[points],
        "is_modulus_zero": is_modulus_zero[points],
        "vectors": vectors[points],
        "flagged": np.array(list(reasons), int),
        "reasons": np.array(list(reasons.values()), str),
    }


def _on_orbits(frame: Frame, value: complex, vector: np.ndarray) -> tuple[complex, np.ndarray]:
    """A doubled block also holds the sector of −k. Of a conjugate pair, take the one at k."""
    own, conjugate = frame.on_orbits(vector), frame.on_orbits(vector.conj())
    if np.linalg.norm(conjugate) > 1.01 * np.linalg.norm(own):
        value, own = value.conjugate(), conjugate
    return value, own / np.linalg.norm(own)
