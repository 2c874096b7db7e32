"""Finding rows of small whole numbers by their hashes."""

import numpy as np
import pandas as pd


class Lookup:
    """The positions of some different integers."""

    def __init__(self, keys: np.ndarray) -> None:
        self._index = pd.Index(keys)

    def __call__(self, keys: np.ndarray) -> np.ndarray:
        """−1 for those that are not there."""
        return self._index.get_indexer(np.ravel(keys)).reshape(np.shape(keys))


def hashing(count: int) -> np.ndarray:
    """Odd random weights, whose sums with small whole factors differ although they wrap around."""
    return np.random.default_rng(0).integers(1 << 62, size=count) * 2 + 1
