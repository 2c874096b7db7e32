"""The leading modes of every sector over a grid: groups of ranks share the sectors, then merge."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from symmetry.frame import Frame
from symmetry.momenta import Momentum

from ...models.liouvillian import Liouvillian
from ...parallel import Team
from ...variational import geometry
from ...variational.finders import Finder, SlowestDecay, SmallestModulus
from ...variational.ritz import Leader
from ...variational.tracking import Tracker
from ..groups import Group, grouped
from ..progress import progress
from ..solve import Journal
from ..table import Rows
from ..task import one_blas_thread, shared_orbits
from .blocks import block_operator, solver_for, unit_trace
from .derived_plan import GapPlan

_NO_DAMPING = "nothing is damped here, so no mode decays. Give a rate above zero"
COUNTS = "eigen_solves", "surveys", "products"


@dataclass(frozen=True)
class ModeSearch:
    """`places` and the Liouvillian have all points of the grid, and `points` those to solve."""

    liouvillian: Liouvillian
    places: np.ndarray
    points: np.ndarray
    gaps: GapPlan
    tol: float
    finds_modulus: bool = False
    keeps_vectors: bool = False


class Modes:
    """One row a point and one column a sector, in the user's units. NaN where nothing is known.

    `slowest` has the eigenvalue with the largest real part, and `vectors` its eigenvectors on the
    orbits, for the sectors that were solved. `residual` is over the damping scale.
    """

    def __init__(self, search: ModeSearch, pieces: list[Rows], counts: Counter[str]) -> None:
        momenta, liouvillian = search.gaps.momenta, search.liouvillian
        shape = len(search.places), len(momenta)
        self.slowest = np.full(shape, complex(np.nan, np.nan))
        self.modulus, self.residual = np.full(shape, np.nan), np.full(shape, np.nan)
        self.vectors: dict[tuple[int, int], np.ndarray] = {}
        self.reasons = dict.fromkeys(
            search.points[liouvillian.damping[search.points] == 0].tolist(), _NO_DAMPING
        )
        self.counts = counts
        for rows in sorted(pieces, key=lambda rows: -int(rows["sector"])):
            points, index = rows["points"], int(rows["sector"])
            related = np.ix_(points, np.flatnonzero([m.origin == index for m in momenta]))
            self.slowest[related] = liouvillian.unit * rows["slowest"][:, None]
            self.modulus[related] = liouvillian.unit * rows["modulus"][:, None]
            self.residual[related] = (rows["residual"] / liouvillian.damping[points])[:, None]
            self.vectors.update(zip(((p, index) for p in points), rows["vectors"], strict=True))
            for point, reason in zip(rows["flagged"].tolist(), rows["reasons"], strict=True):
                self.reasons[point] = f"in sector {momenta[index].label}, {reason}"
        conjugate = [momentum.is_conjugate for momentum in momenta]
        self.slowest[:, conjugate] = self.slowest[:, conjugate].conj()

    @property
    def rates(self) -> np.ndarray:
        """Rounding can leave a conserved quantity with a rate just below zero."""
        return np.maximum(-self.slowest.real, 0)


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
    vectors = np.zeros((count, momentum.sector.size * search.keeps_vectors), complex)

    def on_slowest(point: int, mode: Leader) -> None:
        slowest[point], residual[point] = mode.eigenvalue, mode.residual
        answered.add(point)
        if search.keeps_vectors:
            whole = team.concatenate(mode.vector)
            slowest[point], vectors[point] = _on_orbits(frame, mode.eigenvalue, whole)

    def on_smallest(point: int, mode: Leader) -> None:
        modulus[point], residual[point] = abs(mode.eigenvalue), max(residual[point], mode.residual)

    def track(
        kind: type[Finder], wanted: np.ndarray, on_answer: Callable[[int, Leader], None]
    ) -> dict[int, str]:
        finder = kind(solver, unit_trace(frame, operator.rows))
        settings = search.places, search.tol, search.gaps.capacity, on_answer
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
            turns = modulus + slowest.real > search.tol * liouvillian.damping
            reasons |= track(SmallestModulus, np.flatnonzero(turns), on_smallest)
        counts += solver.counts
    return {
        "sector": np.array(momentum.origin),
        "points": points,
        "slowest": slowest[points],
        "modulus": modulus[points],
        "residual": residual[points],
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
