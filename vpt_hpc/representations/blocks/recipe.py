"""The reduced matrices that take a family's terms, or a source, from block to block.

An operator of the sector is Σ_i U_i X U′_i†/√d over the partners of each block's two components.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from symmetry.adapted import Component, Reduction, StateOrbits
from symmetry.local import mapped
from symmetry.states import Piece

from ...linalg.blocks.layout import Blocks
from ...linalg.blocks.terms import Recipe, Sandwich, Sides
from ...models.liouvillian import Family, slowest_decay
from .. import hilbert


@dataclass(frozen=True, eq=False)
class Structure:
    """The left and right `components` of each block. gXg† is X times the `characters`, if any."""

    orbits: StateOrbits
    components: list[tuple[Component, Component]]
    blocks: Blocks
    characters: np.ndarray | None

    @cached_property
    def by_label(self) -> dict[int, list[int]]:
        """The blocks that have each label on their left."""
        found: dict[int, list[int]] = {}
        for block, (left, _) in enumerate(self.components):
            found.setdefault(left.label, []).append(block)
        return found

    def reduction(self, piece: Piece, source: "Structure | None" = None) -> Reduction:
        """That of an operator into this sector, from itself or from a `source`."""
        source, members = source or self, self.orbits.fixing(piece[0])
        if self.characters is not None:
            members = members[np.abs(self.characters[members] - 1) < 1e-12]
        theirs = source.orbits.group.find(self.orbits.group.elements[members])
        entries = self.orbits.entries(piece, members)
        return Reduction(entries, (self.orbits, source.orbits), [members, theirs])


def averaged(reductions: Sequence[Reduction], to: Component, source: Component) -> sp.csr_array:
    """The mean of U_i† A U_i over the partners, for the sum of some operators."""
    mean = np.eye(to.partners) / to.partners
    parts = [reduction.matrix(to, source, mean) for reduction in reductions]
    for reduction in reductions:
        reduction.forget()
    return sum(parts[1:], parts[0]) if parts else sp.csr_array((to.size, source.size))


def sandwiches(
    sides: tuple[Reduction, Reduction],
    ends: tuple[Structure, Structure],
    targets: Collection[int],
    sources: Collection[int],
    weights: np.ndarray,
) -> Iterator[Sandwich]:
    """The part of X ↦ A X B† that ends in one sector from another, for A and B reduced."""
    (left, right), (ours, theirs) = sides, ends
    for label, source_label in left.links:
        wanted = (block for block in theirs.by_label.get(source_label, ()) if block in sources)
        for source in wanted:
            for target in (block for block in ours.by_label.get(label, ()) if block in targets):
                to, start = ours.components[target], theirs.components[source]
                if (to[1].label, start[1].label) not in right.links:
                    continue
                share = weights / np.sqrt(to[0].partners * start[0].partners)
                is_alike = left is right and to[0] is to[1] and start[0] is start[1]
                for between in right.intertwiners(to[1], start[1]):
                    first = left.matrix(to[0], start[0], between)
                    second = first if is_alike else right.matrix(to[1], start[1], between)
                    if first.nnz and second.nnz:
                        yield Sandwich(target, source, first, second, share)


def recipe(structure: Structure, family: Family) -> Recipe:
    orbits = structure.orbits
    columns = zip(family.terms, family.mixing.T, strict=True)
    damping = [(term, weights) for term, weights in columns if term.is_jump]
    channels = [
        (jump, count * weights)
        for term, weights in damping
        for jump, count in orbits.channels(term.pieces)
    ]
    losses = [(structure.reduction((s, hilbert.loss(m))), w) for (s, m), w in channels]
    energies = [
        list(map(structure.reduction, orbits.summed(local.items())))
        for local in hilbert.hamiltonians(family)
    ]

    def generators(own: Component) -> list[sp.csr_array]:
        found = [-1j * averaged(reductions, own, own) for reductions in energies]
        for reduction, weights in losses:
            loss = averaged([reduction], own, own)
            found = [g - w / 2 * loss if w else g for g, w in zip(found, weights, strict=True)]
        return found

    def sides(block: int) -> Sides:
        left, right = structure.components[block]
        own = generators(left)
        return own, own if structure.blocks.parts == 1 else generators(right)

    def jumps(targets: Collection[int], sources: Collection[int]) -> list[Sandwich]:
        found: list[Sandwich] = []
        for jump, weights in channels if targets and sources else ():
            both = (structure.reduction(jump),) * 2
            found += sandwiches(both, (structure, structure), targets, sources, weights)
        return found

    rates = [w * max(r for _, r in mapped(slowest_decay, term.pieces)) for term, w in damping]
    return Recipe(sides, jumps, np.reshape(rates, (-1, len(family.mixing))).T)
