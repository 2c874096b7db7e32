"""What a computation asks of the planner, and the series and bases that suit it."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, TooLargeError
from ..representations.costs import Costs, SparseCosts
from ..variational.covering import Budget
from ..variational.series import Order, series_size

_MAX_SERIES, _USUAL_SERIES = 2000, 45
_SNAPSHOT_BASIS = 140
"""A larger basis needs fewer anchors, but its reduced solves cost more than those."""
_KRYLOV_LENGTH, _KRYLOV_SPACES = 30, 16
_SERIES_IN_A_BASIS, _LEAST_SERIES_BASIS = 6, 190
_MAX_DERIVATIVE_ORDER = 8
"""Their terms are not orthogonalised as they are made, so higher ones add little."""
_PART, _JOINT = 200, 420
"""The most vectors in each derivative's own basis, and in one that all share."""
_MODE_BASIS = 60, 320
_FILLED = 0.8
"""The rest of the room is for the copies that extending a basis makes."""


@dataclass(frozen=True)
class Workload:
    """The size of some work: `points` that differ in `directions`, and `vectors` held throughout.

    Each rank holds `point_bytes` a point and `rank_bytes` more. One rank of each group also needs
    `group_bytes`, and `spread_bytes` are divided among all. A point has some `right_sides`, or an
    answer and its `derivatives`, which are made of `partial_terms`. `remedy` leads a refusal's own.
    One factorisation would serve `repeats` iterative solves.
    """

    points: int
    directions: int
    vectors: int
    point_bytes: int
    rank_bytes: float = 0
    group_bytes: float = 0
    spread_bytes: float = 0
    right_sides: int = 1
    repeats: int = 1
    derivatives: int = 0
    partial_terms: int = 0
    may_be_banded: bool = False
    follows_modes: bool = False
    inverts: bool = True
    takes_spectra: bool = False
    remedy: str = ""

    @property
    def _kinds(self) -> int:
        return 1 + max(self.derivatives, self.partial_terms)

    def order(self, costs: Costs, given: Order | None, method: str, is_direct: bool) -> Order:
        """That of each anchor's series."""
        if method == "krylov":
            if not isinstance(given, int | None) or given == 0:
                raise InputError('With method = "krylov", order is one length of 1 or more.')
            check_order(given or 0, 1, "")
            return given or _KRYLOV_LENGTH
        if given is not None:
            because = f"the sweep varies the model in {self.directions} direction(s)"
            check_order(given, self.directions, because)
            return given
        # Each iterative vector costs a solve, and one at a new point spans more than a derivative.
        is_iterative = method == "multipoint" and not is_direct
        if method == "pointwise" or self.follows_modes or is_iterative:
            return 0
        by_cost = float(_USUAL_SERIES)
        if isinstance(costs, SparseCosts):
            by_cost = 3.2 * np.sqrt(costs.factor_flops / (2 * costs.factor_entries))
        wanted = np.clip(by_cost, _USUAL_SERIES, 170) if is_direct else _USUAL_SERIES
        # Where an LU costs few solves, many short series make a smaller basis than a few long ones.
        if method == "multipoint" and self.directions > 1 and by_cost < _USUAL_SERIES:
            wanted = 20 if by_cost < 28 else by_cost
        order = longest_order(wanted, self.directions, 1)
        if not self.derivatives:
            return order
        # Each term costs a solve for every kind, so more anchors with fewer terms are cheaper.
        wanted = max(series_size(order, self.directions), _USUAL_SERIES)
        wanted /= self._kinds if has_parts(method, is_direct) else 1
        return min(order, _MAX_DERIVATIVE_ORDER, longest_order(wanted, self.directions, 1))

    def budget(
        self, method: str, order: Order, is_direct: bool, room: int
    ) -> tuple[Budget, int, int]:
        """The budget for `room` vectors, and how many it needs at least and as a rule."""
        if method == "pointwise":
            return Budget(1, 1, 0), 0, 0
        copies = 3 + self.directions  # the anchor's own, the basis, and an image under each term
        if method == "krylov":
            assert isinstance(order, int)
            copies += 1
            basis = (2 * order + 1) * self.right_sides
            spaces = int(np.clip(room // basis - copies, 1, _KRYLOV_SPACES))
            return (
                Budget(order, basis, spaces * basis),
                (copies + 1) * basis,
                (copies + spaces) * basis,
            )
        own = series_size(order, self.directions)
        series = own * self.right_sides * self._kinds
        least = min(max(2 * series, 8), self.points * series)
        wanted = _SNAPSHOT_BASIS if own == 1 else max(_SERIES_IN_A_BASIS * own, _LEAST_SERIES_BASIS)
        usual = max(2 * series, self._kinds * 14 ** min(self.directions, 3))
        usual = min(usual, self.points * series)
        if self.follows_modes:
            copies, least = copies + 1, min(_MODE_BASIS[0], 30 * self.points)
            wanted = usual = min(_MODE_BASIS[1], 30 * self.points)
        elif self.derivatives:
            is_split = has_parts(method, is_direct)
            copies += 1 if is_split else self.partial_terms
            wanted = max(self._kinds * _PART if is_split else _JOINT, 4 * series)
        if method != "multipoint":
            return Budget(series, series, 0), copies * series, copies * series
        room = int(_FILLED * room)
        basis = max(least, min(max(wanted, 3 * series), room // copies))
        budget = Budget(series, basis, max(basis, room - (copies - 1) * basis))
        return budget, copies * least, copies * min(basis, usual)


def has_parts(method: str, is_direct: bool) -> bool:
    """Whether each derivative has its own basis. A joint one saves solves, if those are dear."""
    return method == "multipoint" and is_direct


def longest_order(size: float, directions: int, least: int = 0) -> int:
    """The highest whose series has no more terms than that."""
    return max(n for n in range(31) if n <= least or series_size(n, directions) <= size)


def check_order(order: Order, directions: int, because: str) -> None:
    if not isinstance(order, int) and len(order) != directions:
        raise InputError(
            f"order has {len(order)} entries, but {because}. Give one for each, or a single number."
        )
    if (size := series_size(order, directions)) > _MAX_SERIES:
        raise TooLargeError(f"That order has {size:,} terms, past {_MAX_SERIES:,}. Lower it.")
