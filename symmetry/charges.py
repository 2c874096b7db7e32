"""Conserved charges, found as the sets of basis states that ρ has no coherence between.

The no-jump part keeps each set to itself, and each jump takes a whole set into one other. So the
operators within the sets are closed under the Liouvillian, and hold a steady state.
"""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra, shortest_path

Pair = tuple[int, int]
Links = tuple[np.ndarray, np.ndarray]
"""The rows and the columns of an operator's entries."""


class Charges:
    """The `labels` of all states, and each jump's `moves`: the set that each goes to, or −1."""

    def __init__(self, labels: np.ndarray, moves: np.ndarray) -> None:
        self.labels, self.moves, self.count = labels, moves, moves.shape[1]

    @classmethod
    def finest(
        cls, count: int, keeping: Iterable[Links], jumps: Sequence[Links], flip: Links | None = None
    ) -> Self:
        """The sets of `count` states that some links keep, and that a `flip` moves as a whole."""
        labels = np.arange(count)
        for rows, columns in keeping:
            labels = _joined(labels, labels[rows], labels[columns])
        maps = [*jumps, *filter(None, [flip])]
        while True:
            moves = np.full((len(maps), labels.max() + 1), -1)
            for move, (rows, columns) in zip(moves, maps, strict=True):
                move[labels[columns]] = labels[rows]
            ends = [(labels[r], m[labels[c]]) for m, (r, c) in zip(moves, maps, strict=True)]
            if not (clashes := [(a[a != b], b[a != b]) for a, b in ends if np.any(a != b)]):
                return cls(labels, moves[: len(jumps)])
            labels = _joined(labels, *map(np.concatenate, zip(*clashes, strict=True)))

    def _graph(self) -> sp.coo_array:
        jumps, sources = np.nonzero(self.moves >= 0)
        links = np.ones(len(sources)), (sources, self.moves[jumps, sources])
        return sp.coo_array(links, shape=(self.count, self.count))

    def closed_classes(self) -> list[np.ndarray]:
        """The smallest families of sets that no jump leaves. Each holds a steady state."""
        classes, closed = closed_classes(self._graph().T)
        return [np.flatnonzero(classes == n) for n in closed]

    def reached_from(self, sets: np.ndarray) -> np.ndarray:
        """These, and all that jumps lead to from them."""
        steps = dijkstra(sp.csr_matrix(self._graph()), indices=sets, min_only=True)
        return np.flatnonzero(np.isfinite(steps))

    def colours(self) -> np.ndarray:
        """0 or 1 for each set, such that jumps mostly lead from one colour to the other."""
        graph = sp.csr_matrix(self._graph())
        roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
        steps = shortest_path(graph, directed=False, unweighted=True, indices=roots)
        return steps.min(axis=0).astype(int) % 2

    def _between(self, operator: Iterable[Links] | None) -> sp.sparray:
        if operator is None:
            return sp.eye_array(self.count, format="csr")
        shape, labels = (self.count,) * 2, self.labels
        each = (sp.csr_array((np.ones(len(r)), (labels[r], labels[c])), shape) for r, c in operator)
        return sum(each, sp.csr_array(shape))

    def fed(
        self, sources: Iterable[Sequence[Iterable[Links] | None]], steady: list[Pair]
    ) -> list[Pair]:
        """The pairs of sets that a response occupies, given those of the `steady` state.

        Each source has the entries of the operators before and after ρ, or None for either.
        """
        populated, found = [a for a, _ in steady], set[Pair]()
        for left, right in (map(self._between, source) for source in sources):
            found |= set(
                map(tuple, np.transpose((left[:, populated] @ right[populated]).nonzero()).tolist())
            )
        waiting = list(found)
        while waiting:
            moved = {(a, b) for a, b in self.moves[:, waiting.pop()].tolist() if min(a, b) >= 0}
            waiting += moved - found
            found |= moved
        has_trace = not found or any(a == b for a, b in found)
        return sorted(found | set(steady) if has_trace else found)


def closed_classes(links: sp.sparray) -> tuple[np.ndarray, np.ndarray]:
    """For links from columns to rows: each node's strong component, and those that none leaves."""
    graph = sp.coo_array(links)
    classes = connected_components(graph, connection="strong")[1]
    return classes, np.setdiff1d(
        classes, classes[graph.col][classes[graph.row] != classes[graph.col]]
    )


def _joined(labels: np.ndarray, these: np.ndarray, those: np.ndarray) -> np.ndarray:
    count = labels.max() + 1
    links = sp.coo_array((np.ones(len(these), bool), (these, those)), shape=(count, count))
    return connected_components(links, directed=False)[1][labels]
