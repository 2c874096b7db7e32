"""Which rank works on which rows of each block, and how entries travel between ranks.

A vector is its blocks in turn, row by row. Everywhere else each rank has an equal run of it. Dense
products cost the cube of a block's side, so here ranks take *panels*, runs of rows, by that cost.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from math import prod
from typing import NamedTuple

import numpy as np

from ...parallel import Team, share_of

_UNEVEN = 1.08
"""Blocks are split further while the busiest rank has more than this many fair shares."""
_LEAST_ROWS = 32
ENTRIES_AT_A_TIME = 1 << 23
"""A rank receives other ranks' blocks in rounds of about this size."""


class Panel(NamedTuple):
    block: int
    rows: range


@dataclass(frozen=True)
class Blocks:
    """The `shapes` of a vector's blocks: Hermitian ones in one real part, or any in two.

    Jumps mostly lead from one of the two `colours` to the other.
    """

    shapes: Sequence[tuple[int, int]]
    colours: Sequence[int]
    parts: int

    @cached_property
    def starts(self) -> list[int]:
        return np.cumsum([0, *(self.parts * m * n for m, n in self.shapes)]).tolist()

    def span(self, block: int, rows: range | None = None) -> range:
        """Where some rows of a block lie in a vector."""
        (height, width), start = self.shapes[block], self.starts[block]
        rows, step = range(height) if rows is None else rows, self.parts * width
        return range(start + step * rows.start, start + step * rows.stop)

    def shaped(self, block: int, entries: np.ndarray) -> np.ndarray:
        return entries.reshape(-1, self.shapes[block][1], self.parts)

    def of(self, block: int, vector: np.ndarray) -> np.ndarray:
        return self.shaped(block, vector[self.starts[block] : self.starts[block + 1]])

    def dealt(self, ranks: int) -> list[list[Panel]]:
        """Each rank's panels. The colours are solved in turn, so each is balanced by itself."""
        found: list[list[Panel]] = [[] for _ in range(ranks)]
        for colour in set(self.colours):
            own = (b for b, c in enumerate(self.colours) if c == colour)
            costs = {b: prod(self.shapes[b]) * (sum(self.shapes[b]) + 200.0) for b in own}
            fair = sum(costs.values()) / ranks
            for largest in (_UNEVEN, 0.6, 0.3):
                panels, busiest = self._largest_first(costs, largest * fair, ranks)
                if busiest <= _UNEVEN * fair:
                    break
            for held, new in zip(found, panels, strict=True):
                held += new
        return [sorted(panels, key=lambda panel: panel.block) for panels in found]

    def _largest_first(
        self, costs: dict[int, float], largest: float, ranks: int
    ) -> tuple[list[list[Panel]], float]:
        heights = {block: self.shapes[block][0] for block in costs}
        counts = {
            block: int(min(np.ceil(cost / largest), ranks, -(-heights[block] // _LEAST_ROWS)))
            for block, cost in costs.items()
        }
        loads = [(0.0, rank) for rank in range(ranks)]
        found: list[list[Panel]] = [[] for _ in loads]
        for block in sorted(costs, key=lambda b: -costs[b] / counts[b]):
            for n, (load, rank) in enumerate([heappop(loads) for _ in range(counts[block])]):
                found[rank].append(Panel(block, share_of(heights[block], n, counts[block])))
                heappush(loads, (load + costs[block] / counts[block], rank))
        return found, max(loads)[0]


class Route:
    """The way from the spans of a vector that ranks hold to those that they want. Collective.

    Held spans ascend, and no two overlap. A wanted one that lies within a rank's own is not copied.
    """

    def __init__(self, team: Team, held: Sequence[range], wanted: Sequence[range]) -> None:
        self._comm, self._wanted = team.comm, wanted
        self._sent: list[tuple[int, int, slice]] = []
        self._received: list[tuple[int, int, slice]] = []
        self._own: list[list[tuple[int, slice, slice]]] = [[] for _ in wanted]
        for rank, (theirs, asked) in enumerate(team.gather((held, wanted))):
            for source, there, target, here in overlaps(theirs, wanted):
                if rank == team.rank:
                    self._own[target].append((source, there, here))
                else:
                    self._received.append((rank, target, here))
            if rank != team.rank:
                self._sent += [(rank, n, there) for n, there, _, _ in overlaps(held, asked)]

    def __call__(self, held: Sequence[np.ndarray], kind: type) -> list[np.ndarray]:
        held = [np.ascontiguousarray(part, kind) for part in held]
        found = []
        for span, own in zip(self._wanted, self._own, strict=True):
            if len(own) == 1 and own[0][2] == slice(0, len(span)):
                found.append(held[own[0][0]][own[0][1]])
                continue
            found.append(np.empty(len(span), kind))
            for source, there, here in own:
                found[-1][here] = held[source][there]
        requests = [self._comm.Irecv(found[n][here], rank) for rank, n, here in self._received]
        requests += [self._comm.Isend(held[n][there], rank) for rank, n, there in self._sent]
        for request in requests:
            request.Wait()
        return found


def overlaps(
    held: Sequence[range], wanted: Sequence[range]
) -> Iterator[tuple[int, slice, int, slice]]:
    """The number of a held span and a part of it, with the same for a wanted one."""
    stops = [span.stop for span in held]
    for target, span in enumerate(wanted):
        source = bisect_right(stops, span.start)
        while source < len(held) and (first := held[source].start) < span.stop:
            start, stop = max(first, span.start), min(stops[source], span.stop)
            if start < stop:
                here = slice(start - span.start, stop - span.start)
                yield source, slice(start - first, stop - first), target, here
            source += 1


class Layout:
    """A team's panels. A *work vector* is this rank's panels in turn. Methods are collective."""

    def __init__(self, team: Team, blocks: Blocks) -> None:
        self.team, self.blocks, dealt = team, blocks, blocks.dealt(team.size)
        self.panels = dict(dealt[team.rank])
        self.members: dict[int, list[int]] = {block: [] for block in self.panels}
        for rank, panels in enumerate(dealt):
            for block in self.panels.keys() & dict(panels):
                self.members[block].append(rank)
        self._spans = {block: blocks.span(block, rows) for block, rows in self.panels.items()}
        ends = np.cumsum([0, *map(len, self._spans.values())]).tolist()
        self._places = dict(zip(self.panels, map(slice, ends, ends[1:]), strict=False))
        self.size, equal, own = ends[-1], [team.share(blocks.starts[-1])], [*self._spans.values()]
        self._inwards, self._outwards = Route(team, equal, own), Route(team, own, equal)

    def to_work(self, vector: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return vector
        return np.concatenate([np.zeros(0), *self._inwards([vector], float)])

    def from_work(self, work: np.ndarray) -> np.ndarray:
        if self.team.size == 1:
            return work
        return self._outwards([work[place] for place in self._places.values()], float)[0]

    def places(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some ascending entries of a vector this rank works on, and where they are."""
        which, where = [np.zeros(0, int)], [np.zeros(0, int)]
        for block, span in self._spans.items():
            which.append(np.arange(*np.searchsorted(entries, [span.start, span.stop])))
            where.append(entries[which[-1]] - span.start + self._places[block].start)
        return np.concatenate(which), np.concatenate(where)

    def panel(self, block: int, work: np.ndarray) -> np.ndarray:
        return self.blocks.shaped(block, work[self._places[block]])

    def fetcher(self, offered: Sequence[int], wanted: set[int]) -> "Fetcher":
        return Fetcher(
            self, [b for b in offered if b in self.panels], [b for b in offered if b in wanted]
        )

    def rounds(self, offered: Sequence[int], wanted: set[int]) -> list["Fetcher"]:
        """The same in several steps, so that no rank holds a large vector whole."""
        sizes = np.cumsum([len(self.blocks.span(block)) for block in offered])
        cuts = 1 + np.flatnonzero(np.diff(sizes // ENTRIES_AT_A_TIME))
        return [
            self.fetcher(some.tolist(), wanted) for some in np.split(np.array(offered, int), cuts)
        ]


class Fetcher:
    """Makes `wanted` blocks whole on this rank, from the panels of those that it has `held`."""

    def __init__(self, layout: Layout, held: list[int], wanted: list[int]) -> None:
        self.held, self._wanted, self._blocks = held, wanted, layout.blocks
        own = [layout.blocks.span(block, layout.panels[block]) for block in held]
        self._route = Route(layout.team, own, list(map(layout.blocks.span, wanted)))

    def __call__(self, panels: dict[int, np.ndarray], kind: type) -> dict[int, np.ndarray]:
        found = self._route([panels[block].reshape(-1) for block in self.held], kind)
        return {
            b: self._blocks.shaped(b, part) for b, part in zip(self._wanted, found, strict=True)
        }
