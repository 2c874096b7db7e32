"""The terms of a Liouvillian on blocks, as far as one rank needs them.

Term k is X_a ↦ G_k X_a + X_a G′_k† on each block a, plus sandwiches w_k A X_b B† from others.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .layout import Fetcher, Layout
from .sandwich import Product, Split, Sums, identity, split, split_alike

Sides = tuple[list[sp.csr_array], list[sp.csr_array]]
"""The G_k and the G′_k of a block. They are one list if it is Hermitian."""


@dataclass(frozen=True, eq=False)
class Sandwich:
    """X ↦ w `left` X `right`†, from one block to another, with a w for each term."""

    target: int
    source: int
    left: sp.csr_array
    right: sp.csr_array
    weights: np.ndarray

    @cached_property
    def matrices(self) -> tuple[Split, Split]:
        left = split(self.left)
        return left, left if self.right is self.left else split(self.right)

    def mapped(self, change: "Change", treats_sides_alike: bool = True) -> "Sandwich":
        right = left = change(self.left, self.target, self.source, 0)
        if self.right is not self.left or not treats_sides_alike:
            right = change(self.right, self.target, self.source, 1)
        return replace(self, left=left, right=right)


Change = Callable[[sp.csr_array, int, int, int], sp.csr_array]
"""A new matrix for one that leads to a block from another, on the left (0) or on the right (1)."""


def _adjoint(matrix: sp.csr_array, *_: int) -> sp.csr_array:
    return sp.csr_array(matrix.conj(copy=False).T)


def _mapped(sides: Sides, block: int, change: Change) -> Sides:
    left = [change(matrix, block, block, 0) for matrix in sides[0]]
    return left, left if sides[1] is sides[0] else [change(m, block, block, 1) for m in sides[1]]


class Recipe(NamedTuple):
    """How to build terms: a block's `generators`, and the `jumps` to some blocks from others.

    `rates` has the slowest decay by each kind of jump, with a row for each term.
    """

    generators: Callable[[int], Sides]
    jumps: Callable[[Collection[int], Collection[int]], list[Sandwich]]
    rates: np.ndarray


def multiply(
    sources: dict[int, np.ndarray], products: dict[int, list[Product]], sums: Sums
) -> None:
    for source, block in sources.items():
        if source in products:
            sums.add(block, products[source])


class Terms:
    """The terms that end in this rank's panels. Making them, and the adjoint, is collective."""

    def __init__(
        self,
        layout: Layout,
        generators: dict[int, Sides],
        jumps: list[Sandwich],
        rates: np.ndarray,
        leaving: Callable[[], list[Sandwich]],
    ) -> None:
        self.layout, self.generators, self.jumps, self.rates = layout, generators, jumps, rates
        self._leaving, blocks = leaving, layout.blocks
        needed = {jump.source for jump in jumps} | set(layout.panels)
        self.colours: list[Sequence[int]] = [
            [block for block, own in enumerate(blocks.colours) if own == colour]
            for colour in sorted(set(blocks.colours))
        ]
        self.rounds: list[list[Fetcher]] = [layout.rounds(own, needed) for own in self.colours]
        heights, widths = zip((0, 0), *(blocks.shapes[block] for block in needed), strict=True)
        self._largest = max(heights), max(widths)

    @classmethod
    def built(cls, layout: Layout, recipe: Recipe) -> "Terms":
        own, every = layout.panels.keys(), set(range(len(layout.blocks.shapes)))
        generators, jumps = {b: recipe.generators(b) for b in own}, recipe.jumps(own, every)
        return cls(layout, generators, jumps, recipe.rates, lambda: recipe.jumps(every - own, own))

    @cached_property
    def whole(self) -> list[Fetcher]:
        """For each colour, the way to the rest of this rank's own blocks. Collective at first."""
        return [self.layout.fetcher(own, set(self.layout.panels)) for own in self.colours]

    @cached_property
    def leaving(self) -> list[Sandwich]:
        """The jumps from this rank's blocks to those of others."""
        return self._leaving()

    def mapped(self, change: Change) -> "Terms":
        generators = {b: _mapped(sides, b, change) for b, sides in self.generators.items()}
        is_hermitian = self.layout.blocks.parts == 1
        jumps = [jump.mapped(change, is_hermitian) for jump in self.jumps]
        leaving = lambda: [jump.mapped(change, is_hermitian) for jump in self.leaving]  # noqa: E731
        return Terms(self.layout, generators, jumps, self.rates, leaving)

    def absolute(self) -> "Terms":
        """With the modulus of every entry, for sizes alone: it has no adjoint."""
        found = self.mapped(lambda matrix, *_: abs(matrix))
        found.jumps = [replace(jump, weights=np.abs(jump.weights)) for jump in found.jumps]
        return found

    @cached_property
    def adjoint(self) -> "Terms":
        generators = {b: _mapped(sides, b, _adjoint) for b, sides in self.generators.items()}
        jumps = [
            replace(jump.mapped(_adjoint), target=jump.source, source=jump.target)
            for jump in (*self.jumps, *self.leaving)
            if jump.source in self.layout.panels
        ]
        return Terms(self.layout, generators, jumps, self.rates, list)

    @cached_property
    def _alike(self) -> dict[int, list[Split]]:
        return {
            block: [split_alike(side) for side in sides[: self.layout.blocks.parts]]
            for block, sides in self.generators.items()
        }

    def generator(self, block: int, weights: np.ndarray) -> list[Split]:
        """Σ w_k G_k, and the same of the G′_k if those differ."""
        return [side._replace(data=weights @ side.data) for side in self._alike[block]]

    def products(
        self, weights: np.ndarray, colours: Sequence[int] = ()
    ) -> dict[int, list[Product]]:
        """By source. With `colours`, only the jumps that lead on to a later one."""
        found: dict[int, list[Product]] = {}
        for block in () if colours else self.generators:
            sides = self.generator(block, weights)
            left, right = sides[0], sides[-1]
            if left.data.any() or right.data.any():
                ones = identity(left.rows), identity(right.rows)
                found[block] = [(block, 1.0, left, ones[1]), (block, 1.0, ones[0], right)]
        for jump in self.jumps:
            is_wanted = not colours or colours[jump.source] < colours[jump.target]
            if is_wanted and (weight := float(jump.weights @ weights)):
                found.setdefault(jump.source, []).append((jump.target, weight, *jump.matrices))
        return found

    def sums(self, kind: type) -> Sums:
        blocks, panels = self.layout.blocks, self.layout.panels.items()
        widths = {block: (rows, blocks.shapes[block][1]) for block, rows in panels}
        return Sums(widths, blocks.parts, self._largest, kind)

    def apply(self, products: dict[int, list[Product]], work: np.ndarray, kind: type) -> np.ndarray:
        """On a work vector. Collective."""
        layout, sums = self.layout, self.sums(kind)
        panels = {block: layout.panel(block, work) for block in layout.panels}
        for rounds in self.rounds:
            for fetch in rounds:
                multiply(fetch(panels, kind), products, sums)
        image = np.empty(layout.size)
        for block in layout.panels:
            layout.panel(block, image)[:] = sums[block]
        return image

    def overlaps(self, shift: complex) -> np.ndarray:
        """About Tr(T_jᵀT_k), with `shift` times the identity as a last term. Collective."""
        blocks, count = self.layout.blocks, len(self.rates)
        found = np.zeros((count + 1, count + 1))
        for block, sides in self.generators.items():
            columns = blocks.shapes[block][1]
            own, means = np.zeros_like(found), np.zeros((2, count + 1), complex)
            for mean, side, alike in zip(means, sides, 2 * self._alike[block], strict=False):
                mean[:count] = [matrix.trace() / alike.rows for matrix in side]
                own[:count, :count] += alike.data @ alike.data.T / alike.rows
                own -= np.outer(mean, mean.conj()).real
            centre = means[0] + means[1].conj() + shift * (np.arange(count + 1) == count)
            own += np.outer(centre, centre.conj()).real
            found += own * len(self.layout.panels[block]) * columns
        for jump in self.jumps:
            share = len(self.layout.panels[jump.target]) / jump.left.shape[0]
            size = np.prod([side.data @ side.data for side in jump.matrices])
            found[:count, :count] += share * size * np.outer(jump.weights, jump.weights)
        return self.layout.team.broadcast(self.layout.team.sum(blocks.parts * found))
