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

from ...errors import TooLargeError
from ...models.liouvillian import Family, Liouvillian, Source
from ...models.model import Model
from ...parallel import Team
from .. import hilbert
from ..costs import SparseCosts
from . import superoperators
from .basis import OrbitBasis
from .symmetries import symmetric_strings


class OrbitSector:
    """A `protocol.Sector` of strings, in the real form that a `mirror` or doubling gives it.

    Of a model on one site, it holds only the letters that are not `excluded` by its charges.
    """

    def __init__(
        self,
        strings: Sector,
        mirror: np.ndarray | None = None,
        doubled: bool = False,
        excluded: np.ndarray | None = None,
    ) -> None:
        self.strings, self._mirror, self._excluded = strings, mirror, excluded
        self._held = strings if excluded is None else replace(strings, odd=(excluded,))
        self._is_doubled = doubled or (mirror is None and not strings.is_real)
        self.dims, self.is_entrywise = strings.dims, strings.units
        self.dimension, self.size = self._held.size, self._held.size * (1 + self._is_doubled)
        self.has_trace = strings.characters is None and strings.parity == 0

    @cached_property
    def key(self) -> str:
        own = self.strings
        parts = [*self.symmetry()[1], own.phases.round(9) + 0, own.parity]
        parts += [self._mirror, self.size, own.units]
        described = repr([np.asarray(part).tolist() for part in parts])
        kind, more = ("orbits", b"") if self._excluded is None else ("charges", self._excluded.data)
        return f"{kind} {hashlib.sha256(described.encode() + more).hexdigest()[:16]}"

    def symmetry(self) -> tuple[str, list[Any]]:
        group, odd = self.strings.group, self.strings.odd
        words = f"site permutations of order {len(group):,}" + ", and parity" * (odd is not None)
        words += ", and conserved charges" * (self._excluded is not None)
        return words, [np.unique(group, axis=0), *(odd or ())]

    def representative(self, sites: Sites) -> Sites:
        return min(map(tuple, self.strings.group[:, sites].tolist()))

    def costs(self, family: Family) -> SparseCosts:
        costs = superoperators.block_costs(
            family, self.dimension, self.is_entrywise, self._excluded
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
                f"The full Liouvillian has size {strings:.3g}, and the limit is {MAX_STRINGS:.3g}, "
                "which is 25 spins. Use a smaller lattice."
            )

    def entrywise(self) -> "OrbitSector":
        return OrbitSector(
            replace(self.strings, units=True), self._mirror, self._is_doubled, self._excluded
        )

    def reached_by(self, sources: Sequence[Source], is_complex: bool) -> "OrbitSector":
        maps = list(map(superoperators.of_source, sources))
        entries = (matrix.data for local in maps for matrix in local.values())
        is_complex |= any(np.abs(e.imag).max() > 1e-14 * np.abs(e).max() for e in entries)
        reached = replace(reached_sector(self.strings, maps), units=self.is_entrywise)
        return OrbitSector(reached, doubled=is_complex)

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
    return OrbitSector(symmetric_strings(model, symmetry, families))


def with_charges(sector: OrbitSector, liouvillian: Liouvillian, *others: Family) -> OrbitSector:
    """That of a model on one site, cut down to the coherences that its charges allow."""
    if len(sector.dims) > 1 or sector.dims[0] == 2:  # Pauli letters mix the two levels
        return sector
    charges = hilbert.find_charges([liouvillian, *others])
    labels = charges.labels
    is_kept = np.isin(labels, hilbert.populated(charges, liouvillian))
    if np.sum(np.bincount(labels[is_kept]) ** 2) >= sector.size:
        return sector
    excluded = ((labels[:, None] != labels) | ~is_kept).ravel()
    return OrbitSector(sector.strings, excluded=excluded.astype(np.int8))
