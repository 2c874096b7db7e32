"""A sector of dense blocks, as the planner sees it."""

import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from functools import cached_property

import numpy as np

from symmetry import group, irreps
from symmetry.adapted import StateOrbits
from symmetry.charges import Charges
from symmetry.local import Sites
from symmetry.states import States, flips, unflipped

from ...linalg.blocks.layout import Blocks
from ...models.liouvillian import Family, Liouvillian, Source
from ...parallel import Team
from .. import hilbert, protocol
from ..costs import Costs
from ..orbits.sector import OrbitSector
from ..orbits.symmetries import fits_orbits, with_flip
from .basis import BlockBasis
from .costs import MAX_BLOCKS, block_costs
from .recipe import Structure


class BlockSector:
    """A `protocol.Sector` with a block for each irrep and each of some `pairs` of charges.

    It has the symmetry of the `strings`, or more. Only the steady state's blocks are Hermitian.
    """

    is_entrywise = is_isometric = True
    is_assembled = False

    def __init__(
        self,
        strings: OrbitSector,
        states: States,
        elements: np.ndarray,
        charges: Charges,
        pairs: Sequence[tuple[int, int]],
        characters: np.ndarray | None = None,
        is_hermitian: bool = False,
    ) -> None:
        self._strings, self._charges, self._pairs, self.dims = strings, charges, pairs, strings.dims
        orbits = StateOrbits(states, irreps.group_of(elements), charges.labels)
        twist = None if characters is None else characters.conj()
        components, leading = [], set(orbits.label_of.tolist())
        for a, b in (pair for pair in pairs if pair[0] in leading and pair[1] < charges.count):
            left = orbits.components(a, twist)
            right = left if a == b and twist is None else orbits.components(b)
            components += [(x, y) for x, y in zip(left, right, strict=True) if x.size * y.size]
        colours = charges.colours()[[left.label for left, _ in components]].tolist()
        shapes = [(left.size, right.size) for left, right in components]
        blocks = Blocks(shapes, colours, 1 if is_hermitian else 2)
        self.structure, self.identity = (
            Structure(orbits, components, blocks, characters),
            strings.identity,
        )
        self.size, self.dimension = blocks.starts[-1], blocks.starts[-1] // blocks.parts
        self.has_trace = characters is None and any(a == b for a, b in pairs)

    def _as(self, is_assembled: bool) -> "BlockSector":
        other = copy(self)
        other.is_assembled = is_assembled
        vars(other).pop("basis", None)
        return other

    def assembled(self) -> "BlockSector":
        """The same with sparse matrices for operators."""
        return self._as(True)

    def matrix_free(self) -> "BlockSector":
        return self._as(False)

    @cached_property
    def key(self) -> str:
        own, digest = self.structure, hashlib.sha256()
        characters = np.ones(1) if own.characters is None else own.characters.round(9) + 0
        for part in (
            own.orbits.group.elements,
            own.orbits.labels,
            self._pairs,
            characters,
            self.size,
        ):
            digest.update(np.asarray(part, complex).tobytes())
        return f"blocks {digest.hexdigest()[:16]}"

    def symmetry(self) -> str:
        orbits, shapes = self.structure.orbits, self.structure.blocks.shapes
        kinds = "site permutations" + " and flips" * bool(flips(orbits.group.elements).any())
        words = (
            f"{kinds} of order {orbits.group.order:,}, and {len(self._pairs):,} set(s) of charges"
        )
        blocks = f"{len(shapes):,} block(s) of up to {max(map(max, shapes)):,} states"
        return f"{words} on {orbits.states.count:,} states: {blocks}"

    def representative(self, sites: Sites) -> Sites:
        return self._strings.representative(sites)

    def costs(self, family: Family) -> Costs:
        return block_costs(self.structure, family, self.is_assembled)

    def check_size(self) -> None:
        """Its states are listed already."""

    def entrywise(self) -> "BlockSector":
        return self

    def reached_by(self, sources: Sequence[Source], is_complex: bool) -> "BlockSector":
        own = self.structure.orbits
        sides = (both for source in sources for _, *both in source.sides)
        links = ([o if o is None else hilbert.links(own.states, o) for o in both] for both in sides)
        pairs = self._charges.fed(links, list(self._pairs))
        strings = self._strings.reached_by(sources, True) if len(self.dims) > 1 else self._strings
        elements = unflipped(strings.strings.group)
        is_shared = own.group.find(elements) >= 0
        characters = _nontrivial(strings.strings.phases[is_shared])
        found = BlockSector(
            strings, own.states, elements[is_shared], self._charges, pairs, characters
        )
        if not found.size:
            found = BlockSector(strings, own.states, elements[:1], self._charges, pairs)
        return found._as(self.is_assembled)

    @cached_property
    def basis(self) -> BlockBasis:
        return BlockBasis(self, self.structure)

    def shared_basis(self, team: Team) -> AbstractContextManager[BlockBasis]:
        """It takes a few numbers a state, so each rank has its own."""
        return nullcontext(self.basis)


def _nontrivial(characters: np.ndarray) -> np.ndarray | None:
    return None if np.abs(characters - 1).max() < 1e-12 else characters


def in_blocks(
    strings: protocol.Sector, *families: Family, states: States | None = None
) -> BlockSector:
    """The same sector in blocks, cut by the charges of any Liouvillian and its derivatives.

    It is on all states, unless it is given some.
    """
    assert isinstance(strings, OrbitSector)
    own = strings.strings
    states = states or hilbert.all_states(own.dims, own.fermions, own.max_excitations)
    elements = unflipped(own.group)
    if len(elements) > irreps.MAX_ORDER:
        elements = _bounded(group.generators_of(elements))
    if families and (found := _with_charges(strings, states, elements, families)):
        return found
    every, odd = np.arange(states.count), enumerate(own.odd_levels)
    labels = sum(levels[states.levels(every, [site])] for site, levels in odd) % 2
    labels = np.unique(labels, return_inverse=True)[1]
    sets = range(labels.max() + 1)
    pairs = [(label, label ^ own.parity) for label in sets]
    charges, characters = Charges(labels, np.array([sets[::-1]])), _nontrivial(own.phases)
    return BlockSector(strings, states, elements, charges, pairs, characters, strings.has_trace)


def _bounded(generators: list[np.ndarray]) -> np.ndarray:
    return group.bounded_subgroup(generators, len(generators[0]), irreps.MAX_ORDER)


def _with_charges(
    strings: OrbitSector, states: States, elements: np.ndarray, families: Sequence[Family]
) -> BlockSector | None:
    liouvillian, generators = families[0], group.generators_of(elements)
    assert isinstance(liouvillian, Liouvillian)
    is_whole = len(strings.dims) > 1 and states.count == liouvillian.model._side
    flip = with_flip(families) if is_whole and fits_orbits(liouvillian.model) else None
    # A flip that swaps two steady states would leave one symmetric mixture, and hide them.
    flip = flip if flip is not None and hilbert.has_one_end(liouvillian) else None
    charges = hilbert.find_charges(states, families, generators, flip)
    kept = hilbert.visited(charges, states, families).tolist()
    if flip is not None:
        larger = _bounded([*generators, flip])
        elements = larger if len(larger) == 2 * len(elements) else elements
    if len(kept) * np.sqrt(len(elements)) > MAX_BLOCKS:
        return None
    return BlockSector(
        strings, states, elements, charges, [(a, a) for a in kept], is_hermitian=True
    )
