"""A sector of orbits, as the planner sees it."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from symmetry.kernels import MAX_STRINGS
from symmetry.local import Sites
from symmetry.momenta import reached_sector
from symmetry.real_form import RealForm
from symmetry.sector import Orbits, Sector
from symmetry.states import States

from ...errors import TooLargeError
from ...machine import format_count
from ...models.liouvillian import Family, Liouvillian, Source
from ...models.model import Model
from ...parallel import Team
from .. import hilbert
from ..costs import SparseCosts
from . import letters, superoperators
from .basis import OrbitBasis
from .symmetries import symmetric_strings


class OrbitSector:
    """A `protocol.Sector` of strings, in the real form that a `mirror` or doubling gives it.

    Of a model on one site, it holds no letters that are `excluded` by its charges or `unmodelled`.
    """

    is_isometric = True

    def __init__(
        self,
        strings: Sector,
        mirror: np.ndarray | None = None,
        doubled: bool = False,
        excluded: np.ndarray | None = None,
        unmodelled: np.ndarray | None = None,
    ) -> None:
        self.strings, self._mirror, self._excluded = strings, mirror, excluded
        self.unmodelled, self._held = unmodelled, strings
        if masks := [mask != 0 for mask in (excluded, unmodelled) if mask is not None]:
            masks += [odd != strings.parity for odd in strings.odd or ()]
            self._held = replace(strings, odd=(np.any(masks, axis=0).astype(np.int8),), parity=0)
        self._is_doubled = doubled or (mirror is None and not strings.is_real)
        self.dims, self.is_entrywise = strings.dims, strings.units
        self.dimension, self.size = self._held.size, self._held.size * (1 + self._is_doubled)
        self.has_trace = strings.characters is None and strings.parity == 0

    @property
    def _left_out(self) -> np.ndarray | None:
        return None if self._held is self.strings or not self._held.odd else self._held.odd[0]

    @cached_property
    def key(self) -> str:
        own = self.strings
        parts = [*self.identity(), own.phases.round(9) + 0, own.parity]
        parts += [self._mirror, self.size, own.units]
        described = repr([np.asarray(part).tolist() for part in parts])
        kind, more = ("orbits", b"") if self._left_out is None else ("charges", self._left_out.data)
        return f"{kind} {hashlib.sha256(described.encode() + more).hexdigest()[:16]}"

    def symmetry(self) -> str:
        group, odd = self.strings.group, self.strings.odd
        words = f"site permutations of order {len(group):,}" + ", and parity" * (odd is not None)
        return words + ", and conserved charges" * (self._excluded is not None)

    def identity(self) -> list[Any]:
        return [np.unique(self.strings.group, axis=0), *(self.strings.odd or ())]

    def without_charges(self) -> "OrbitSector":
        return OrbitSector(self.strings, unmodelled=self.unmodelled)

    def representative(self, sites: Sites) -> Sites:
        return min(map(tuple, self.strings.group[:, sites].tolist()))

    def costs(self, family: Family) -> SparseCosts:
        costs = superoperators.block_costs(
            family, self.dimension, self.is_entrywise, self._left_out
        )
        factor = 1 + self._is_doubled
        return replace(
            costs,
            unknowns=self.size,
            nonzeros=factor * (1 if self.strings.is_real else 2) * costs.nonzeros,
            factor_entries=factor**2 * costs.factor_entries,
            factor_flops=factor**3 * costs.factor_flops,
        )

    def check_size(self) -> None:
        if (strings := prod(self.dims) ** 2) > MAX_STRINGS:
            raise TooLargeError(
                f"The full Liouvillian has size {format_count(strings)}, and the limit is "
                f"{MAX_STRINGS:.3g}, which is 25 spins. Use a smaller lattice."
            )

    def entrywise(self) -> "OrbitSector":
        return OrbitSector(
            replace(self.strings, units=True),
            self._mirror,
            self._is_doubled,
            self._excluded,
            self.unmodelled,
        )

    def reached_by(self, sources: Sequence[Source], is_complex: bool) -> "OrbitSector":
        if not is_complex:
            maps = map(superoperators.of_source, sources)
            entries = (matrix.data for local in maps for matrix in local.values())
            is_complex = any(np.abs(e.imag).max() > 1e-14 * np.abs(e).max() for e in entries)
        reached = reached_sector(self.strings, [source.operators for source in sources])
        return OrbitSector(reached, doubled=is_complex, unmodelled=self.unmodelled)

    @cached_property
    def basis(self) -> OrbitBasis:
        self.check_size()
        return OrbitBasis(self, RealForm(Orbits(self._held), self._mirror, self._is_doubled))

    @contextmanager
    def shared_basis(self, team: Team) -> Iterator[OrbitBasis]:
        with ExitStack() as cleanup:
            orbits = Orbits(self._held, partial(team.shared_array, cleanup))
            yield OrbitBasis(self, RealForm(orbits, self._mirror, self._is_doubled))


def steady_sector(model: Model, symmetry: Any, *families: Family) -> OrbitSector:
    """The sector of the steady state, with the symmetry that all the families share."""
    unmodelled = None
    if model._superoperators and model._side > 2:
        unmodelled = found if (found := letters.unmodelled(families)).any() else None
    return OrbitSector(symmetric_strings(model, symmetry, families), unmodelled=unmodelled)


def with_charges(sector: OrbitSector, *families: Family) -> OrbitSector:
    """That of a model on one site, cut down to the coherences that its charges allow."""
    liouvillian = families[0]
    assert isinstance(liouvillian, Liouvillian)
    if len(sector.dims) > 1 or sector.dims[0] == 2:  # Pauli letters mix the two levels
        return sector
    if liouvillian.model._superoperators:
        excluded = letters.unreached(families)
    else:
        charges = hilbert.find_charges(states := States(sector.dims), families)
        labels = charges.labels
        is_kept = np.isin(labels, hilbert.visited(charges, states, families))
        if np.sum(np.bincount(labels[is_kept]) ** 2) >= sector.size:
            return sector
        excluded = ((labels[:, None] != labels) | ~is_kept).ravel()
    found = OrbitSector(sector.strings, excluded=excluded, unmodelled=sector.unmodelled)
    return found if found.size < sector.size else sector
