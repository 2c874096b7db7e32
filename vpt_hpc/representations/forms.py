"""Which representations take a model. Each sector has a sparse form and a matrix-free one.

| Model | Sparse | Matrix-free |
|---|---|---|
| Many identical sites | the reduced space's blocks, assembled | the same, as products |
| Else, terms on two sites at most, of spins or bosons | orbits | blocks by irrep and charge |
| Any other | those blocks, assembled | the same |
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from symmetry.constraints import ListedStates
from symmetry.local import LocalSum
from symmetry.states import States

from ..models.extended import by_harmonic
from ..models.liouvillian import Family, Liouvillian
from . import hilbert
from .blocks.sector import BlockSector, in_blocks
from .emitters.sector import EmitterSector, emitter_sector, symmetric_sectors
from .harmonics import PeriodicSector
from .orbits.blocks import momentum_sectors
from .orbits.sector import OrbitSector, steady_sector, with_charges
from .orbits.symmetries import fits_orbits, is_auto
from .protocol import LabelledSector, Sector


class Forms(NamedTuple):
    """A sector for LU and ILU, and a way to make the same for the no-jump solver."""

    sparse: Sector
    matrix_free: Callable[[], Sector]


def steady_forms(
    families: Sequence[Family],
    symmetry: Any,
    fields: Sequence[LocalSum] = (),
    uses_charges: bool = True,
) -> Forms:
    """The steady state's sector, for a Liouvillian and then any derivatives or initial state.

    It can take a response to the `fields`. Charges are used only with the symmetry "auto".
    """
    liouvillian, uses_charges = families[0], uses_charges and is_auto(symmetry)
    assert isinstance(liouvillian, Liouvillian)
    if liouvillian.highest:
        parts = list(by_harmonic(liouvillian).values())
        inner = steady_forms(parts, symmetry, fields, uses_charges).sparse
        periodic: Any = PeriodicSector(inner, liouvillian.highest)
        return Forms(periodic, lambda: periodic)
    is_steady = families[-1].occupied is None
    if is_auto(symmetry) and (
        emitters := emitter_sector(families, fields, uses_charges and is_steady)
    ):
        return sector_forms(emitters)
    strings = steady_sector(liouvillian.model, symmetry, *families)

    @cache
    def blocks() -> BlockSector:
        if not uses_charges:
            return in_blocks(strings)
        group = strings.strings.group
        states = hilbert.populated_states(families, fields, group) if is_steady else None
        return in_blocks(strings, *families, states=states)

    if not fits_orbits(liouvillian.model, fields):
        return sector_forms(blocks().assembled())
    return Forms(with_charges(strings, *families) if uses_charges else strings, blocks)


def sector_forms(sparse: Sector) -> Forms:
    """Those of one of `all_sectors`."""
    if isinstance(sparse, BlockSector | EmitterSector):
        return Forms(sparse, sparse.matrix_free)
    return Forms(sparse, partial(in_blocks, sparse))


def all_sectors(
    liouvillian: Liouvillian, symmetry: Any, states: States | None = None
) -> list[LabelledSector]:
    """Those that are not empty, that of the steady state first, on all `states` or only some."""
    found = momentum_sectors(liouvillian, symmetry)
    if states is None and fits_orbits(liouvillian.model):
        return found
    states, kept = states or hilbert.model_states(liouvillian.model), {}
    for number, own in enumerate(found):
        if (sector := in_blocks(own.sector, states=states)).size:
            kept[number] = replace(own, sector=sector.assembled())
    return [replace(own, origin=list(kept).index(own.origin)) for own in kept.values()]


def reduced_sectors(
    liouvillian: Liouvillian, symmetry: Any
) -> tuple[list[LabelledSector], str] | None:
    """Those of a small part of the space that holds the steady state, and its name, if any."""
    if not is_auto(symmetry):
        return None
    if emitters := emitter_sector([liouvillian]):
        identity = np.arange(len(liouvillian.dims))
        sectors = [
            LabelledSector(sector, f"symmetric {n}", (), None, n, identity, False)
            for n, sector in enumerate(symmetric_sectors(emitters))
        ]
        return sectors, "that no permutation of identical sites changes"
    states = hilbert.populated_states([liouvillian])
    if isinstance(states, ListedStates) and states.count < liouvillian.model._side:
        part = f"among the {states.count:,} states that stay populated"
        return all_sectors(liouvillian, symmetry, states), part
    return None


def outline(liouvillian: Liouvillian, symmetry: Any) -> tuple[Sector, list[LabelledSector]]:
    """The steady state's sector, and all sectors if they can be counted without a list."""
    sector = steady_forms([liouvillian], symmetry).sparse
    if not isinstance(sector, OrbitSector):
        return sector, []
    return sector.without_charges(), momentum_sectors(liouvillian, symmetry)
