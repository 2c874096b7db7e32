"""A block's transpose, whose eigenvectors are the block's left ones."""

from typing import Any

import numpy as np

from ..linalg.operator import Operator


class Transposed:
    """Stands in for an `Operator` in products. `trace` is projected out of every image."""

    def __init__(self, operator: Operator, trace: np.ndarray | None) -> None:
        self._operator, self._trace = operator, trace

    def __getattr__(self, name: str) -> Any:
        return getattr(self._operator, name)

    def apply(self, weights: np.ndarray, block: np.ndarray, border: bool = True) -> np.ndarray:
        return self._traceless(self._operator.apply(weights, block, True, border))

    def apply_term(self, index: int, block: np.ndarray) -> np.ndarray:
        return self._traceless(self._operator.apply_term(index, block, True))

    def _traceless(self, block: np.ndarray) -> np.ndarray:
        if self._trace is None:
            return block
        return block - np.multiply.outer(self._trace, self._operator.team.sum(self._trace @ block))
