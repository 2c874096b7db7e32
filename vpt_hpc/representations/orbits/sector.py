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
from ...models.liouvillian import Family, Source
from ...models.model import Model
from ...parallel import Team
from .. import protocol
from ..costs import Costs
from . import superoperators
from .basis import OrbitBasis
from .symmetries import symmetric_strings


class OrbitSector:
    """A `protocol.Sector` of strings, in the real form that a `mirror` or doubling gives it."""

    def __init__(
        self, strings: Sector, mirror: np.ndarray | None = None, doubled: bool = False
    ) -> None:
        self.strings, self._mirror = strings, mirror
        self._is_doubled = doubled or (mirror is None and not strings.is_real)
        self.dims, self.is_entrywise = strings.dims, strings.units
        self.dimension, self.size = strings.size, strings.size * (1 + self._is_doubled)
        self.has_trace = strings.characters is None and strings.parity == 0

    @cached_property
    def key(self) -> str:
        own = self.strings
        parts = [*self.symmetry()[1], own.phases.round(9) + 0, own.parity]
        parts += [self._mirror, self.size, own.units]
        described = repr([np.asarray(part).tolist() for part in parts])
        return f"orbits {hashlib.sha256(described.encode()).hexdigest()[:16]}"

    def symmetry(self) -> tuple[str, list[Any]]:
        group, odd = self.strings.group, self.strings.odd
        words = f"site permutations of order {len(group):,}" + ", and parity" * (odd is not None)
        return words, [np.unique(group, axis=0), *(odd or ())]

    def representative(self, sites: Sites) -> Sites:
        return min(map(tuple, self.strings.group[:, sites].tolist()))

    def costs(self, family: Family) -> Costs:
        costs = superoperators.block_costs(family, self.dimension, self.is_entrywise)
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
        return OrbitSector(replace(self.strings, units=True), self._mirror, self._is_doubled)

    def reached_by(self, sources: Sequence[Source], is_complex: bool) -> "OrbitSector":
        maps = list(map(superoperators.of_source, sources))
        entries = (matrix.data for local in maps for matrix in local.values())
        is_complex |= any(np.abs(e.imag).max() > 1e-14 * np.abs(e).max() for e in entries)
        reached = replace(reached_sector(self.strings, maps), units=self.is_entrywise)
        return OrbitSector(reached, doubled=is_complex)

    @cached_property
    def basis(self) -> OrbitBasis:
        self.check_size()
        return OrbitBasis(self, RealForm(Orbits(self.strings), self._mirror, self._is_doubled))

    @contextmanager
    def shared_basis(self, team: Team) -> Iterator[OrbitBasis]:
        with ExitStack() as cleanup:
            orbits = Orbits(self.strings, partial(team.shared_array, cleanup))
            yield OrbitBasis(self, RealForm(orbits, self._mirror, self._is_doubled))


def steady_sector(model: Model, symmetry: Any, *families: Family) -> protocol.Sector:
    """The sector of the steady state, with the symmetry that all the families share."""
    return OrbitSector(symmetric_strings(model, symmetry, families))
