"""A sector of dense blocks, as the planner sees it."""

import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from symmetry import group, irreps
from symmetry.adapted import StateOrbits
from symmetry.charges import Charges
from symmetry.local import Sites
from symmetry.states import MAX_STATES, States, flips, unflipped

from ...errors import TooLargeError
from ...linalg.blocks.layout import Blocks
from ...models.liouvillian import Family, Liouvillian, Source
from ...parallel import Team
from .. import hilbert, protocol
from ..orbits.sector import OrbitSector
from ..orbits.symmetries import level_parities, with_flip
from .basis import BlockBasis
from .costs import BlockCosts, block_costs
from .recipe import Structure

_MAX_BLOCKS = 4096
"""Each block costs some calls a product, so charges that cut finer than this are not used."""


class BlockSector:
    """A `protocol.Sector` with a block for each irrep and each of some `pairs` of charges.

    It has the symmetry of the `strings`, or more. Only the steady state's blocks are Hermitian.
    """

    is_entrywise = True

    def __init__(
        self,
        strings: OrbitSector,
        elements: np.ndarray,
        charges: Charges,
        pairs: Sequence[tuple[int, int]],
        characters: np.ndarray | None = None,
        is_hermitian: bool = False,
    ) -> None:
        self._strings, self._charges, self._pairs, self.dims = strings, charges, pairs, strings.dims
        orbits = StateOrbits(States(self.dims), irreps.group_of(elements), charges.labels)
        twist, leading = (
            None if characters is None else characters.conj(),
            set(orbits.label_of.tolist()),
        )
        components = []
        # The border lies in the first block, so that must have a trace if any does.
        for a, b in sorted(
            (pair for pair in pairs if pair[0] in leading), key=lambda p: p[0] != p[1]
        ):
            left = orbits.components(a, twist)
            right = left if a == b and twist is None else orbits.components(b)
            components += [(x, y) for x, y in zip(left, right, strict=True) if x.size * y.size]
        colours = charges.colours()[[left.label for left, _ in components]].tolist()
        shapes = [(left.size, right.size) for left, right in components]
        blocks = Blocks(shapes, colours, 1 if is_hermitian else 2)
        self.structure = Structure(orbits, components, blocks, characters)
        self.size, self.dimension = blocks.starts[-1], blocks.starts[-1] // blocks.parts
        self.has_trace = characters is None and any(a == b for a, b in pairs)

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

    def symmetry(self) -> tuple[str, list[Any]]:
        """The arrays are those of the strings, so that a job stays the same in either basis."""
        elements, shapes = self.structure.orbits.group.elements, self.structure.blocks.shapes
        kinds = "site permutations and flips" if flips(elements).any() else "site permutations"
        words = f"{kinds} of order {len(elements):,}, and {len(self._pairs):,} set(s) of charges"
        blocks = f"{len(shapes):,} block(s) of up to {max(map(max, shapes)):,} states"
        return f"{words}: {blocks}", self._strings.symmetry()[1]

    def representative(self, sites: Sites) -> Sites:
        return self._strings.representative(sites)

    def costs(self, family: Family) -> BlockCosts:
        return block_costs(self.structure, family)

    def check_size(self) -> None:
        """Its states are listed already."""

    def entrywise(self) -> "BlockSector":
        return self

    def reached_by(self, sources: Sequence[Source], is_complex: bool) -> "BlockSector":
        own, labels = self.structure.orbits, self._charges.labels
        is_populated, pairs = np.isin(labels, [a for a, _ in self._pairs]), set()
        for source in sources:
            for piece in source.operator.total().items():
                rows, columns, _ = own.states.entries(piece, np.arange(own.states.count))
                is_fed = is_populated[columns] & bool(source.left)
                is_fed |= is_populated[rows] & bool(source.right)
                keys = np.unique(
                    labels[rows[is_fed]].astype(int) * len(labels) + labels[columns[is_fed]]
                )
                pairs |= {divmod(key, len(labels)) for key in keys.tolist()}
        pairs = self._charges.reached(pairs)
        if not pairs or any(a == b for a, b in pairs):
            pairs |= set(self._pairs)
        strings = self._strings.reached_by(sources, True) if len(self.dims) > 1 else self._strings
        elements = unflipped(strings.strings.group)
        is_shared = own.group.find(elements) >= 0
        characters = _nontrivial(strings.strings.phases[is_shared])
        found = BlockSector(strings, elements[is_shared], self._charges, sorted(pairs), characters)
        return (
            found
            if found.size
            else BlockSector(strings, elements[:1], self._charges, sorted(pairs))
        )

    @cached_property
    def basis(self) -> BlockBasis:
        return BlockBasis(self, self.structure)

    def shared_basis(self, team: Team) -> AbstractContextManager[BlockBasis]:
        """It takes a few numbers a state, so each rank has its own."""
        return nullcontext(self.basis)


def _nontrivial(characters: np.ndarray) -> np.ndarray | None:
    return None if np.abs(characters - 1).max() < 1e-12 else characters


def in_blocks(strings: protocol.Sector, *families: Family) -> BlockSector:
    """The same sector in blocks, cut by the charges of any Liouvillian and its derivatives."""
    assert isinstance(strings, OrbitSector)
    own = strings.strings
    if (count := prod(own.dims)) > MAX_STATES:
        raise TooLargeError(
            f'The model has {count:.3g} states, and linear = "no_jump" takes {MAX_STATES:,}. '
            "Use a smaller lattice."
        )
    elements = unflipped(own.group)
    if len(elements) > irreps.MAX_ORDER:
        elements = _bounded(group.generators_of(elements))
    if families and (found := _with_charges(strings, elements, families)):
        return found
    labels = level_parities(own)
    sets = range(labels.max() + 1)
    pairs = [(label, label ^ own.parity) for label in sets]
    charges = Charges(labels, np.array([sets[::-1]]))
    characters = _nontrivial(own.phases)
    return BlockSector(strings, elements, charges, pairs, characters, strings.has_trace)


def _bounded(generators: list[np.ndarray]) -> np.ndarray:
    return group.bounded_subgroup(generators, len(generators[0]), irreps.MAX_ORDER)


def _with_charges(
    strings: OrbitSector, elements: np.ndarray, families: Sequence[Family]
) -> BlockSector | None:
    liouvillian, generators = families[0], group.generators_of(elements)
    assert isinstance(liouvillian, Liouvillian)
    flip = with_flip(families) if len(strings.dims) > 1 else None
    # A flip that swaps two steady states would leave one symmetric mixture, and hide them.
    flip = flip if flip is not None and hilbert.has_one_end(liouvillian) else None
    charges = hilbert.find_charges(families, generators, flip)
    kept = hilbert.populated(charges, liouvillian).tolist()
    if flip is not None:
        larger = _bounded([*generators, flip])
        elements = larger if len(larger) == 2 * len(elements) else elements
    if len(kept) * np.sqrt(len(elements)) > _MAX_BLOCKS:
        return None
    return BlockSector(strings, elements, charges, [(a, a) for a in kept], is_hermitian=True)
