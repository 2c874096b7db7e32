"""All sectors of momentum and parity, and their blocks for users to take away."""

from math import prod
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from symmetry.local import combine
from symmetry.momenta import momenta

from ...errors import InputError
from ...machine import require_matrices, require_memory
from ...models.liouvillian import Liouvillian
from ...models.operators import to_matrix
from ..protocol import LabelledSector
from .sector import OrbitSector, steady_sector
from .superoperators import of_family
from .symmetries import fits_orbits, invariance, is_auto


def momentum_sectors(liouvillian: Liouvillian, symmetry: Any) -> list[LabelledSector]:
    """Those that are not empty, that of the steady state first."""
    model = liouvillian.model
    steady, own = steady_sector(model, symmetry, liouvillian), invariance(model, [liouvillian])

    def is_symmetry(permutation: np.ndarray) -> bool:
        # A huge group is found only in part, and that part may lack the translations.
        if is_auto(symmetry):
            return own.holds(permutation)
        return bool((steady.strings.group == permutation).all(axis=1).any())

    return [
        LabelledSector(sector, m.label, m.k, m.parity, *m.relation)
        for m in momenta(steady.strings, model._lattice, is_symmetry)
        if (sector := OrbitSector(m.sector, m.mirror, unmodelled=steady.unmodelled)).size
    ]


class Block:
    """One sector, with an orthonormal basis of `size` operators. Nothing is built until asked for.

    `k` counts units of 2π/L along each side, and is empty without translations. `parity` is 0
    or 1, or None if the model has none. `label` is the `sector` coordinate of results.
    """

    @classmethod
    def all_of(cls, liouvillian: Liouvillian, symmetry: Any) -> list["Block"]:
        if not fits_orbits(liouvillian.model):
            raise InputError(
                "sectors takes terms on two sites at most, independent jumps, and neither fermions "
                "nor max_excitations. For this model, use gaps, which has the slowest modes."
            )
        return [cls(liouvillian, own) for own in momentum_sectors(liouvillian, symmetry)]

    def __init__(self, liouvillian: Liouvillian, labelled: LabelledSector) -> None:
        self._liouvillian, self._sector = liouvillian, cast(OrbitSector, labelled.sector)
        self.k, self.parity, self.label = labelled.k, labelled.parity, labelled.label
        self.size = self._sector.dimension

    def __repr__(self) -> str:
        return f"Block(k={self.k}, parity={self.parity}, size={self.size})"

    def matrix(self) -> sp.csr_array:
        """The Liouvillian in this basis: real if k equals −k, and complex otherwise."""
        liouvillian, sector = self._liouvillian, self._sector
        entries = sector.costs(liouvillian).nonzeros
        require_memory(48 * entries, f"The block {self.label}", "Use a smaller model.")
        weights = liouvillian.unit * liouvillian.weights[0]
        return sector.basis.orbits.block(combine(zip(weights, of_family(liouvillian), strict=True)))

    def to_operator(self, vector: Any) -> np.ndarray:
        """The operator on the whole system that a vector of this block stands for."""
        vector = np.asarray(vector)
        if vector.shape != (self.size,) or vector.dtype.kind not in "iufc":
            raise InputError(f"The vector must be {self.size} numbers, not shape {vector.shape}.")
        require_matrices(self._sector.dims, "An operator on the whole system")
        return self._sector.basis.orbits.to_operator(vector)

    def to_vector(self, operator: Any) -> np.ndarray:
        """The part in this sector of an operator on the whole system."""
        matrix, side = to_matrix(operator, "The operator"), prod(self._sector.dims)
        if matrix.shape[0] != side:
            raise InputError(f"The operator must be {side}×{side}, not of shape {matrix.shape}.")
        require_matrices(self._sector.dims, "An operator on the whole system")
        return self._sector.basis.orbits.from_operator(matrix.toarray())
