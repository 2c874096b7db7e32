"""Sharing points among groups as they go, by cost counted in solves, so that runs repeat exactly.

The groups meet whenever each has spent the same cost. One that has run out then takes half the
pending points of a busy one, with the anchors around them. Handing over sooner costs more anchors
than it saves in waiting. Each meeting makes all wait for the slowest, so the next is set for when
the first group is expected to finish.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..variational import geometry
from ..variational.covering import Covering
from .groups import Group
from .table import Table

_ITERATIONS_A_SOLVE, _REDUCED_SOLVES_A_SOLVE = 14, 16
_LEAST_INTERVAL = 30
_ANCHORS_HANDED_OVER = 200
"""In vectors. A subspace starts with no more."""


def _cost(counts: Counter[str]) -> float:
    full = max(counts["linear_solves"], counts["iterations"] / _ITERATIONS_A_SOLVE)
    return full + counts["reduced_solves"] / _REDUCED_SOLVES_A_SOLVE


def cover(
    covering: Covering,
    table: Table,
    parameters: np.ndarray,
    is_own: np.ndarray,
    group: Group,
    counts: Counter[str],
) -> None:
    """Collective. `is_own` follows the points that change hands."""

    def work() -> Iterator[bool]:
        """Whether there was more to do, after each step. Points may arrive at any time."""
        while True:
            yield from (True for _ in covering.steps())
            yield bool((table.pending & is_own).any())

    steps, interval, spent = work(), np.inf, 0.0
    left = before = _pending(table, is_own, group)
    large, was_idle = left.max() / 4, np.zeros(group.count, bool)
    while left.any():
        done, ranking = before - left, np.argsort(left, kind="stable")
        # A long run can afford long intervals while no group is far ahead.
        least = max(_LEAST_INTERVAL, spent / 2 * (left.max() < 2 * left.min()))
        for taker, giver in zip(ranking, ranking[::-1], strict=True):
            # A small rest is often nearly covered, so it gets a short interval first.
            is_due = not left[taker] and left[giver] > (3 if was_idle[taker] else max(3, large))
            if is_due and group.index in (giver, taker):
                _hand_over(covering, table, parameters, is_own, group, giver, taker)
        left = before = _pending(table, is_own, group)
        was_idle = left == 0
        # Every point takes a reduced solve, so no group can finish much sooner than that.
        patience = 2 if done.max() < 2 * done.min() else 1  # if alike, they may finish together
        each = np.minimum(interval / np.maximum(done, 1), patience / _REDUCED_SOLVES_A_SOLVE)
        interval = max(least, (each * left)[left > 0].min())
        interval = _LEAST_INTERVAL if was_idle.any() and left.max() > 3 else interval
        spent += interval
        due = _cost(counts) + interval if group.count > 1 else np.inf
        with group.working():
            while _cost(counts) < due and next(steps):
                pass
        left = _pending(table, is_own, group)


def _pending(table: Table, is_own: np.ndarray, group: Group) -> np.ndarray:
    """How many points each group has left."""
    own = np.count_nonzero(table.pending & is_own) * (group.team.rank == 0)
    return group.world.sum(own * (np.arange(group.count) == group.index))


def _hand_over(
    covering: Covering,
    table: Table,
    parameters: np.ndarray,
    is_own: np.ndarray,
    group: Group,
    giver: int,
    taker: int,
) -> None:
    comm, team, ours, theirs = group.world.comm, group.team, *map(group.ranks, (giver, taker))
    # Only groups of one size divide a vector's rows alike.
    is_alike = len(ours) == len(theirs)
    if group.index == giver:
        points = np.flatnonzero(table.pending & is_own)
        points = points[geometry.divide(parameters[points], 2)[1]]
        is_own[points] = table.changed[points] = False
        nearest, _, sizes = covering.anchors.around(parameters, points)
        nearest = nearest[(sizes <= _ANCHORS_HANDED_OVER) & is_alike]
        if team.rank == 0:
            comm.send((table.rows(points), nearest), theirs[0])
        for point in nearest:
            comm.send(covering.anchors[point], theirs[team.rank])
    else:
        rows, nearest = team.on_first(lambda: comm.recv(source=ours[0]))
        table.update(rows)
        is_own[rows["points"]] = True
        for point in nearest:
            covering.anchors.add(point, comm.recv(source=ours[team.rank]))
