"""The rows of a distributed block that this rank reads but others hold: its *ghosts*."""

import numpy as np

from symmetry.kernels import compiled

from ..parallel import Team
from .simd import load, store


class Halo:
    """The exchange of other ranks' rows, the `ghosts`, in ascending order. It is collective."""

    def __init__(self, team: Team, rows: range, ghosts: np.ndarray) -> None:
        self._team, self.ghost_count = team, len(ghosts)
        by_owner = np.split(ghosts, np.searchsorted(ghosts, team.gather(rows.start)[1:]))
        asked = by_owner if team.size == 1 else team.comm.alltoall(by_owner)
        self._shared = np.concatenate(asked).astype(np.intp) - rows.start
        self.shared_count = len(self._shared)
        self._borrowed, self._lent = (np.array(list(map(len, kind))) for kind in (by_owner, asked))

    def fetch_negated(self, block: np.ndarray, ghosts: np.ndarray, shared: np.ndarray) -> None:
        """Set `ghosts` to minus the other ranks' rows. `shared` is scratch for this rank's."""
        _take_negated(block, self._shared, shared, (0,) * block.shape[1])
        self._exchange(shared, self._lent, ghosts, self._borrowed)

    def subtract_back(self, block: np.ndarray, ghosts: np.ndarray, shared: np.ndarray) -> None:
        """The transpose: subtract the ghosts from the rows that they stand for."""
        self._exchange(ghosts, self._borrowed, shared, self._lent)
        _subtract_rows(block, self._shared, shared, (0,) * block.shape[1])

    def _exchange(
        self, sent: np.ndarray, sent_rows: np.ndarray, received: np.ndarray, rows: np.ndarray
    ) -> None:
        if self._team.size > 1:
            width = sent.shape[1]
            self._team.comm.Alltoallv([sent, width * sent_rows], [received, width * rows])


@compiled
def _take_negated(
    block: np.ndarray, rows: np.ndarray, taken: np.ndarray, batch: tuple[int, ...]
) -> None:
    zero = load(np.zeros(len(batch)), 0, batch)
    for position, row in enumerate(rows):
        store(taken, position, zero - load(block, row, batch))


@compiled
def _subtract_rows(
    block: np.ndarray, rows: np.ndarray, taken: np.ndarray, batch: tuple[int, ...]
) -> None:
    for position, row in enumerate(rows):
        store(block, row, load(block, row, batch) - load(taken, position, batch))
