"""The symmetry-adapted basis of a Hilbert space, and the reduced matrices of operators in it.

The space is a sum of *components*, one for each charge and irrep E of dimension d. Each has d
partner isometries U_i with the same number of columns. Their amplitudes on a state x make up its
*frame* F[x], with F[gx] = ±E(g) F[x], so one orbit of states holds at most d columns. The sign is
that of g|x⟩ = ±|gx⟩, for fermions.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .compiling import compiled
from .invariance import Sum
from .irreps import Group, invariants, oriented
from .local import LocalSum, Piece, combine, equal
from .states import Entries, States, flips

_ROUNDING = 2e-15


class StateOrbits:
    """Each state as `sign`·`coset`·r, for the first state r of its `orbit`, with the least label.

    An orbit has that state's label, and one of a few `kinds` of stabiliser, whose elements are
    marked by their signs on r.
    """

    def __init__(self, states: States, group: Group, labels: np.ndarray) -> None:
        self.states, self.group, self.labels = states, group, labels
        every, symmetries = np.arange(states.count), group.elements
        # Only a flip changes a label, and then to that of the first flip's image.
        is_flip = flips(symmetries)
        other = labels[states.image(symmetries[is_flip.argmax()])]
        side, start, found = np.sign(other - labels).astype(np.int32), 0, []
        for images in states.images(symmetries, every):
            scores = images
            if is_flip.any():
                scores = images + states.count * np.outer(side[start:][: len(images)], is_flip)
            best = scores.argmin(axis=1)
            found.append([images[np.arange(len(best)), best], group.inverse[best]])
            start += len(images)
        firsts, self.coset = np.hstack(found)
        self.firsts, self.orbit, self.sizes = np.unique(firsts, False, True, True)
        fixing = np.vstack(list(states.images(symmetries, self.firsts))) == self.firsts[:, None]
        fixing, self.sign = fixing.astype(np.int8), np.ones(states.count, np.int8)
        if states.fermions:
            orbits, elements = np.nonzero(fixing)
            fixing[orbits, elements] = states.signs(symmetries[elements], self.firsts[orbits])
            self.sign = states.signs(symmetries[self.coset], firsts)
        marks = fixing @ np.random.default_rng(0).integers(1 << 50, size=group.order)
        _, examples, self.kinds = np.unique(marks, return_index=True, return_inverse=True)
        self.stabilisers = fixing[examples]
        self.label_of = labels[firsts]
        self._is_kept = dict(zip(labels.tolist(), (side == 0).tolist(), strict=True))
        self._reduced: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def components(self, label: int, twist: np.ndarray | None = None) -> list["Component"]:
        """One for each irrep of the label's own symmetries, times `twist`. Some may be empty."""
        members = np.flatnonzero(~flips(self.group.elements) | self._is_kept[label])
        cosets, own = self.group.order // len(members), self.labels[self.firsts] == label
        irreps = self.group.induced(members)
        twisted = irreps if twist is None else (twist[:, None, None] * irrep for irrep in irreps)
        return [
            Component(self, label, np.flatnonzero(own), e, e.shape[1] // cosets) for e in twisted
        ]

    def up_to(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One state of each orbit of a subgroup, and that orbit's size."""
        if (key := members.tobytes()) not in self._reduced:
            images = self.states.images(self.group.elements[members], np.arange(self.states.count))
            least = np.concatenate([rows.min(axis=1) for rows in images])
            self._reduced[key] = np.unique(least, return_counts=True)
        return self._reduced[key]

    def fixing(self, sites: Iterable[int]) -> np.ndarray:
        """The symmetries that leave any operator on these sites alone."""
        elements, sites = self.group.elements, list(sites)
        return np.flatnonzero((elements[:, sites] == sites).all(axis=1) & ~flips(elements))

    def keeping(self, local: LocalSum) -> np.ndarray:
        """Some symmetries that leave an operator alone."""
        if len(local) == 1:
            return self.fixing(*local)
        own = Sum(list(local.items()), self.states.dims.tolist(), self.states.fermions)
        return np.flatnonzero([not flips(g) and own.holds(g[:-2]) for g in self.group.elements])

    def entries(self, local: LocalSum, members: np.ndarray, is_loss: bool = False) -> Entries:
        """Few entries of A, or of A†A, that stand for all in a sum that a subgroup leaves alone."""
        states, counts = self.up_to(members)
        if len(local) == 1 and not is_loss:
            rows, columns, values = self.states.entries(next(iter(local.items())), states)
        else:
            matrix = self.states.matrix(local, states)
            found = sp.coo_array(self.states.matrix(local).conj().T @ matrix if is_loss else matrix)
            rows, columns, values = found.row.astype(int), found.col.astype(int), found.data
        values = values * counts[np.searchsorted(states, columns)]
        return Entries(rows, columns, values if values.imag.any() else values.real)

    def standard(self, piece: Piece) -> tuple[Piece, int]:
        """A piece's image on the first sites that it can have, and the symmetry that does it."""
        images = np.sort(self.group.elements[:, list(piece[0])], axis=1)
        best = int(np.lexsort(images.T[::-1])[0])
        return self.states.moved(piece, self.group.elements[best]), best

    def summed(self, pieces: Iterable[Piece], phases: np.ndarray | None = None) -> list[Piece]:
        """A few pieces with the same average over the group, each element taken with its phase."""
        moved = [(dict([piece]), element) for piece, element in map(self.standard, pieces)]
        weighted = ((1 if phases is None else phases[element], own) for own, element in moved)
        return list(combine(weighted, entrywise=True).items())

    def channels(self, jumps: Iterable[Piece]) -> list[tuple[Piece, int]]:
        """One jump of each kind that the group relates, and how many there are of it."""
        found: list[tuple[Piece, int]] = []
        for (sites, matrix), _ in (self.standard(jump) for jump in jumps if jump[1].data.any()):
            first = matrix.sorted_indices().data[np.flatnonzero(matrix.sorted_indices().data)[0]]
            matrix = matrix * (abs(first) / first)
            alike = (n for n, ((s, m), _) in enumerate(found) if s == sites and equal(m, matrix))
            if (match := next(alike, None)) is None:
                found.append(((sites, matrix), 1))
            else:
                found[match] = found[match][0], found[match][1] + 1
        return found


@dataclass(frozen=True, eq=False)
class Component:
    """The states of some orbits that transform by an `irrep`.

    The first states of the orbits have amplitudes in its first `inner` partners only.
    """

    orbits: StateOrbits
    label: int
    members: np.ndarray
    irrep: np.ndarray
    inner: int

    @property
    def partners(self) -> int:
        return self.irrep.shape[1]

    @cached_property
    def _means(self) -> np.ndarray:
        masks, own = self.orbits.stabilisers, self.irrep[:, : self.inner, : self.inner]
        return np.tensordot(masks / np.abs(masks).sum(axis=1, keepdims=True), own, 1)

    @cached_property
    def _starts(self) -> np.ndarray:
        counts = np.rint(np.trace(self._means, axis1=1, axis2=2).real).astype(np.int64)
        return np.r_[0, np.cumsum(counts[self.orbits.kinds[self.members]])]

    @property
    def size(self) -> int:
        return int(self._starts[-1])

    @cached_property
    def _first_frames(self) -> np.ndarray:
        found = np.zeros((len(self._means), self.partners, self.inner), self.irrep.dtype)
        for kind in np.unique(self.orbits.kinds[self.members]):
            if (fixed := invariants(self._means[kind])).size:
                found[kind, : self.inner, : fixed.shape[1]] = oriented(fixed)
        return found

    def frames(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For states of its label: frames padded with zeros, and the columns that they span."""
        orbits, orbit = self.orbits, self.orbits.orbit[states]
        first = self._first_frames[orbits.kinds[orbit]]
        first *= (orbits.sign[states] * np.sqrt(self.partners / orbits.sizes[orbit]))[:, None, None]
        place, turns = np.searchsorted(self.members, orbit), self.irrep[orbits.coset[states]]
        frames = turns * first if self.partners == 1 else turns @ first
        return frames, self._starts[place], self._starts[place + 1]

    def isometries(self, states: np.ndarray) -> sp.csr_array:
        """Some rows of the partners, side by side."""
        rows = np.flatnonzero(self.orbits.label_of[states] == self.label)
        frames, starts, _ = self.frames(states[rows])
        state, partner, column = np.nonzero(frames)
        places = rows[state], partner * self.size + starts[state] + column
        shape = len(states), self.partners * self.size
        return sp.csr_array((frames[state, partner, column], places), shape=shape)


class Reduction:
    """The reduced matrices of one operator, from `entries` that stand for all under a subgroup.

    That has the numbers `members` in the groups of the rows and of the columns.
    """

    def __init__(
        self, entries: Entries, spaces: tuple[StateOrbits, StateOrbits], members: list[np.ndarray]
    ) -> None:
        self._members, (rows, columns) = members, spaces
        labels = columns.label_of[entries.columns], rows.label_of[entries.rows]
        order = np.lexsort([rows.orbit[entries.rows], *labels])
        changes = np.flatnonzero(np.diff(labels[0][order]) | np.diff(labels[1][order]))
        self._entries: dict[tuple[int, int], Entries] = {
            (int(labels[1][some[0]]), int(labels[0][some[0]])): Entries(*(a[some] for a in entries))
            for some in np.split(order, 1 + changes)
            if len(some)
        }
        self.links = self._entries.keys()
        self._frames: dict[tuple[Component, int, int], tuple[np.ndarray, ...]] = {}

    def forget(self) -> None:
        """Free the frames that are kept for further matrices."""
        self._frames.clear()

    def intertwiners(self, to: Component, source: Component) -> Iterator[np.ndarray]:
        """An orthonormal basis of the maps between partners that commute with the subgroup.

        By the Wigner–Eckart theorem, the others give nothing.
        """
        left, right = to.irrep[self._members[0]], source.irrep[self._members[1]].conj()
        count, side = len(left), to.partners * source.partners
        if count == 1:
            return iter(np.eye(side).reshape(side, to.partners, -1))
        mean = np.tensordot(left, right, (0, 0)).transpose(0, 2, 1, 3).reshape(side, side) / count
        return iter(invariants(mean).T.reshape(-1, to.partners, source.partners))

    def matrix(self, to: Component, source: Component, between: np.ndarray) -> sp.csr_array:
        """Σ between[j, i] U_j† A U_i."""
        shape = to.size, source.size
        if (entries := self._entries.get((to.label, source.label))) is None:
            return sp.csr_array(shape)
        keys = (to, source.label, 0), (source, to.label, 1)
        for key, states in zip(keys, entries, strict=False):
            if key not in self._frames:
                self._frames[key] = key[0].frames(states)
        (left, *rows), (right, *columns) = (self._frames[key] for key in keys)
        numbers = left, between, right, entries.values
        alike = (np.ascontiguousarray(part, np.result_type(*numbers)) for part in numbers)
        return sp.csr_array(_reduced(*alike, *rows, *columns, *shape), shape=shape)


@compiled
def _reduced(
    left: np.ndarray,
    between: np.ndarray,
    right: np.ndarray,
    values: np.ndarray,
    row_starts: np.ndarray,
    row_ends: np.ndarray,
    column_starts: np.ndarray,
    column_ends: np.ndarray,
    height: int,
    width: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The CSR arrays of Σ value F†CF, for entries in the order of their rows."""
    capacity = 0
    for n in range(len(values)):
        capacity += (row_ends[n] - row_starts[n]) * (column_ends[n] - column_starts[n])
    capacity = min(capacity, height * width)
    data, indices = np.empty(capacity, values.dtype), np.empty(capacity, np.int32)
    indptr, filled = np.zeros(height + 1, np.int32), 0
    strip, sizes = np.zeros((left.shape[2], width), values.dtype), np.zeros(width)
    image = np.empty(between.shape[0], values.dtype)
    low, high = width, 0
    for n in range(len(values)):
        rows = row_ends[n] - row_starts[n]
        if not rows:
            continue
        low, high = min(low, column_starts[n]), max(high, column_ends[n])
        reach = 0.0
        for j in range(len(image)):
            reach += abs(left[n, j, 0])
        for column in range(column_starts[n], column_ends[n]):
            own, size = column - column_starts[n], 0.0
            image[:] = 0
            for i in range(between.shape[1]):
                amplitude = values[n] * right[n, i, own]
                size += abs(amplitude)
                for j in range(len(image)):
                    image[j] += between[j, i] * amplitude
            sizes[column] += size * reach
            for row in range(rows):
                total = strip[row, column]
                for j in range(len(image)):
                    total += np.conj(left[n, j, row]) * image[j]
                strip[row, column] = total
        if n + 1 == len(values) or row_starts[n + 1] != row_starts[n]:
            for row in range(rows):
                for column in range(low, high):
                    # What cancels leaves rounding error, which is small beside its own parts.
                    if sizes[column] and abs(strip[row, column]) > _ROUNDING * sizes[column]:
                        data[filled], indices[filled] = strip[row, column], column
                        filled += 1
                    strip[row, column] = 0
                indptr[row_starts[n] + row + 1] = filled
            sizes[low:high] = 0
            low, high = width, 0
    for row in range(height):
        indptr[row + 1] = max(indptr[row + 1], indptr[row])
    return data[:filled].copy(), indices[:filled].copy(), indptr
