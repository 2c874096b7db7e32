"""The blocks of a Liouvillian, for users to take away."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..models.liouvillian import Liouvillian
from ..models.model import Model
from ..problems.steady.task import grid_for
from ..representations import Block


def sectors(
    model: Model, parameters: Mapping[str, float] | None = None, *, symmetry: Any = "auto"
) -> list[Block]:
    """L = ⊕ L(k, parity) at one point, with the steady state's block first. Not collective.

    >>> from vpt_hpc import models
    >>> blocks = sectors(models.xyz((3, 3)), {"Jx": 0.9, "Jy": 1.1, "Jz": 1, "gamma": 1})
    >>> len(blocks), sum(block.size for block in blocks), blocks[3]
    (18, 262144, Block(k=(0, 1), parity=1, size=14560))
    """
    grid = grid_for(model, parameters, {})
    if grid.sizes:
        raise InputError("sectors takes one number for each parameter. Call it for each point.")
    liouvillian = Liouvillian(model, grid.values, grid.count)
    return Block.all_of(liouvillian, symmetry)
