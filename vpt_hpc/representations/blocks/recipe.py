"""The reduced matrices that take a family's terms, or a source, from block to block.

An operator of the sector is Σ_i U_i X U′_i†/√d over the partners of each block's two components.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

from symmetry.adapted import Component, Reduction, StateOrbits
from symmetry.local import LocalSum

from ...linalg.blocks.layout import Blocks
from ...linalg.blocks.terms import Recipe, Sandwich, Sides
from ...models.liouvillian import Family
from .. import hilbert

_NEGLIGIBLE = 1e-15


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

    def reduction(
        self,
        local: LocalSum,
        source: "Structure | None" = None,
        is_loss: bool = False,
        beside: LocalSum | None = None,
    ) -> Reduction:
        """That of an operator A, or of A†A, into this sector from itself or from a `source`.

        It uses only the symmetry that an operator `beside` it has too.
        """
        source, members = source or self, self.orbits.keeping(local)
        if beside is not None:
            members = np.intersect1d(members, self.orbits.keeping(beside))
        if self.characters is not None:
            members = members[np.abs(self.characters[members] - 1) < 1e-12]
        theirs = source.orbits.group.find(self.orbits.group.elements[members])
        entries = self.orbits.entries(local, members, is_loss)
        return Reduction(entries, (self.orbits, source.orbits), [members, theirs])

    def reductions(self, local: LocalSum, phases: np.ndarray | None = None) -> list[Reduction]:
        """Those of a few pieces whose sum has the same average over the group."""
        return [self.reduction(dict([p])) for p in self.orbits.summed(local.items(), phases)]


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


def _compressed(found: list[Sandwich]) -> Iterator[Sandwich]:
    """The fewest with the same sum. Channels that the group mixes give the same ones many times."""
    size = max((norm(own.left.data) * norm(own.right.data) for own in found), default=0)
    between: dict[tuple[int, int], list[Sandwich]] = {}
    for own in found:
        if norm(own.left.data) * norm(own.right.data) > _NEGLIGIBLE**1.5 * size:
            between.setdefault((own.target, own.source), []).append(own)
    for first, *others in between.values():
        is_alike = all(own.left is own.right for own in (first, *others))
        sides = [[own.left for own in (first, *others)], [own.right for own in (first, *others)]]
        flat = [
            sp.csr_array(sp.vstack([m.reshape((1, -1)) for m in own], "csr"))
            for own in sides[: 2 - is_alike]
        ]
        values, vectors = np.linalg.eigh(sum((own @ own.conj().T).toarray() for own in flat))
        mixing = sp.csr_array(vectors[:, values > _NEGLIGIBLE * values[-1]].conj().T)
        mixed = [mixing @ own for own in flat]
        for n in range(mixing.shape[0]):
            new = [
                sp.csr_array(m[[n]].reshape(own[0].shape))
                for m, own in zip(mixed, sides, strict=False)
            ]
            yield replace(first, left=new[0], right=new[-1])


def decay_rates(family: Family) -> np.ndarray:
    """The slowest decay by each jump, with a row for each L_k."""
    is_jump = [term.is_jump for term in family.terms]
    return family.mixing[:, is_jump] * [term.decay() for term in family.terms if term.is_jump]


def recipe(structure: Structure, family: Family) -> Recipe:
    orbits, kinds = structure.orbits, list[tuple[list[LocalSum], np.ndarray]]()
    losses: list[tuple[Reduction, np.ndarray]] = []
    for term, weights in zip(family.terms, family.mixing.T, strict=True):
        own = [(term.jumps(), weights)] if term.channels is not None else []
        if term.is_jump and not own:
            own = [([dict([jump])], n * weights) for jump, n in orbits.channels(term.pieces)]
        kinds += own
        if term.has_loss:
            losses += [(structure.reduction(j, is_loss=True), w) for some, w in own for j in some]
    energies = list(map(structure.reductions, hilbert.hamiltonians(family)))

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
        ends = structure, structure
        for channels, weights in kinds if targets and sources else ():
            each = ((structure.reduction(jump),) * 2 for jump in channels)
            own = [s for both in each for s in sandwiches(both, ends, targets, sources, weights)]
            found += own if len(channels) == 1 else _compressed(own)
        return found

    return Recipe(sides, jumps, decay_rates(family))
