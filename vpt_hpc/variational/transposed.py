"""A block's transpose, whose eigenvectors are the block's left ones."""

from functools import partial
from typing import Any

import numpy as np

from ..linalg.operator import Action, Operator
from ..parallel import Team


def traceless(team: Team, block: np.ndarray, trace: np.ndarray | None) -> np.ndarray:
    """A vector or its columns, less their part along the trace if the sector has one."""
    if trace is None:
        return block
    return block - np.multiply.outer(trace, team.sum(trace @ block) / team.sum(trace @ trace))


class Transposed:
    """Stands in for an `Operator` in products. `trace` is projected out of every image."""

    def __init__(self, operator: Operator, trace: np.ndarray | None) -> None:
        self._operator, self._trace = operator, trace

    def __getattr__(self, name: str) -> Any:
        return getattr(self._operator, name)

    def apply(self, weights: np.ndarray, block: np.ndarray, border: bool = True) -> np.ndarray:
        return traceless(self.team, self._operator.apply(weights, block, True, border), self._trace)

    def repeated(self, weights: np.ndarray) -> Action:
        return partial(self.apply, weights, border=False)

    def apply_term(self, index: int, block: np.ndarray) -> np.ndarray:
        return traceless(self.team, self._operator.apply_term(index, block, True), self._trace)
