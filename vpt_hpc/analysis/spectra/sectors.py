"""The blocks of a Liouvillian, for users to take away."""

from collections.abc import Mapping
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.basis import from_operator, to_operator
from symmetry.kernels import MAX_STRINGS
from symmetry.local import combine
from symmetry.momenta import Momentum
from symmetry.sector import Orbits

from ...errors import InputError, TooLargeError
from ...machine import require_memory
from ...models.liouvillian import Liouvillian
from ...models.model import Model, needed_parameters
from ...models.operators import to_matrix
from ..costs import Costs
from ..grid import Grid, make_grid
from ..task import require_density_matrices
from .derived_plan import all_momenta


class Block:
    """One sector, with an orthonormal basis of `size` operators. Nothing is built until asked for.

    `k` counts units of 2π/L along each side, and is empty without translations. `parity` is 0
    or 1, or None if the model has none. `label` is the `sector` coordinate of results.
    """

    def __init__(self, liouvillian: Liouvillian, momentum: Momentum) -> None:
        self._liouvillian, self._sector = liouvillian, momentum.sector
        self.k, self.parity, self.label = momentum.k, momentum.parity, momentum.label
        self.size = momentum.sector.size

    def __repr__(self) -> str:
        return f"Block(k={self.k}, parity={self.parity}, size={self.size})"

    @cached_property
    def _orbits(self) -> Orbits:
        if prod(self._sector.dims) ** 2 > MAX_STRINGS:
            raise TooLargeError("Blocks are limited to the size of 25 spins. Use fewer sites.")
        return Orbits(self._sector)

    def matrix(self) -> sp.csr_array:
        """The Liouvillian in this basis: real if k equals −k, and complex otherwise."""
        liouvillian = self._liouvillian
        entries = Costs.of(self._sector, liouvillian.terms, liouvillian.weights).nonzeros
        require_memory(48 * entries, f"The block {self.label}", "Use a smaller model.")
        weights = liouvillian.unit * liouvillian.weights[0]
        return self._orbits.block(combine(zip(weights, liouvillian.terms, strict=True)))

    def to_operator(self, vector: Any) -> np.ndarray:
        """The operator on the whole system that a vector of this block stands for."""
        vector = np.asarray(vector)
        if vector.shape != (self.size,) or vector.dtype.kind not in "iufc":
            raise InputError(f"The vector must be {self.size} numbers, not shape {vector.shape}.")
        require_density_matrices(self._sector, 8, "An operator on the whole system")
        return to_operator(self._orbits.embed(vector), self._sector.dims)

    def to_vector(self, operator: Any) -> np.ndarray:
        """The part in this sector of an operator on the whole system."""
        matrix, side = to_matrix(operator, "The operator"), prod(self._sector.dims)
        if matrix.shape[0] != side:
            raise InputError(f"The operator must be {side}×{side}, not of shape {matrix.shape}.")
        require_density_matrices(self._sector, 8, "An operator on the whole system")
        return self._orbits.project(from_operator(matrix.toarray(), self._sector.dims))


def sectors(
    model: Model, parameters: Mapping[str, float] | None = None, *, symmetry: Any = "auto"
) -> list[Block]:
    """L = ⊕ L(k, parity) at one point, with the steady state's block first. Not collective.

    >>> from vpt_hpc import models
    >>> blocks = sectors(models.xyz((3, 3)), {"Jx": 0.9, "Jy": 1.1, "Jz": 1, "gamma": 1})
    >>> len(blocks), sum(block.size for block in blocks), blocks[3]
    (18, 262144, Block(k=(0, 1), parity=1, size=14560))
    """
    grid, liouvillian = liouvillian_on(model, parameters)
    if grid.sizes:
        raise InputError("sectors takes one number for each parameter. Call it for each point.")
    return [Block(liouvillian, momentum) for momentum in all_momenta(liouvillian, symmetry)]


def liouvillian_on(model: Model, parameters: Any) -> tuple[Grid, Liouvillian]:
    if not isinstance(model, Model):
        raise InputError(f"The model must be a vpt.Model, not {type(model).__name__}.")
    grid = make_grid(
        {} if parameters is None else parameters, needed_parameters(model), model.parameters
    )
    return grid, Liouvillian(model, grid.values, grid.count)
