"""The initial state that a user gives."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...machine import require_memory
from ...models.model import Model
from ...models.operators import is_qobj
from ...representations.protocol import Sector

_CLOSE = 1e-10


def checked_state(given: Any, model: Model) -> np.ndarray:
    """The density matrix of a ket or of itself."""
    size = min(model._side, 1 << 200)
    require_memory(128 * size**2, "initial_state", "Leave it out, or use a smaller model.")
    try:
        dense = given.full() if is_qobj(given) else given.toarray() if sp.issparse(given) else given
        state = np.asarray(dense, complex)
    except (TypeError, ValueError):
        state = np.zeros(0)
    if state.shape in ((size,), (size, 1)) and abs(np.vdot(state, state) - 1) <= _CLOSE:
        return np.outer(state, state.conj())
    is_state = state.shape == (size, size) and np.allclose(state, state.conj().T, 0, _CLOSE)
    if not is_state or abs(state.trace() - 1) > _CLOSE or np.linalg.eigvalsh(state)[0] < -_CLOSE:
        raise InputError(
            f"initial_state must be a normalised ket or density matrix of size {size}."
        )
    return (state + state.conj().T) / 2


def lies_in(sector: Sector, state: np.ndarray) -> bool:
    kept = sector.basis.to_matrix(sector.basis.from_matrix(state))
    return bool(np.linalg.norm(kept - state) < 1e-13)
