"""The initial state that a user gives."""

from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...machine import require_memory
from ...models.model import Model
from ...models.operators import is_qobj
from ...representations import steady_sector

_CLOSE = 1e-10


def place_initial_state(
    given: Any, model: Model, sector: Any, may_drop_symmetry: bool
) -> tuple[Any, np.ndarray]:
    """A sector that holds a ket or density matrix, and the latter."""
    size = prod(sector.dims)
    require_memory(128 * size**2, "initial_state", "Leave it out, or use a smaller model.")
    try:
        dense = given.full() if is_qobj(given) else given.toarray() if sp.issparse(given) else given
        state = np.asarray(dense, complex)
    except (TypeError, ValueError):
        state = np.zeros(0)
    if state.shape in ((size,), (size, 1)):
        state = np.outer(state, state.conj())
    is_state = state.shape == (size, size) and np.allclose(state, state.conj().T, 0, _CLOSE)
    if not is_state or abs(state.trace() - 1) > _CLOSE or np.linalg.eigvalsh(state)[0] < -_CLOSE:
        raise InputError(
            f"initial_state must be a normalised ket or density matrix of size {size}."
        )
    vector = sector.basis.from_matrix(state := (state + state.conj().T) / 2)
    if np.linalg.norm(sector.basis.to_matrix(vector) - state) < 1e-13:
        return sector, state
    if not may_drop_symmetry:
        raise InputError('initial_state breaks the symmetry asked for. Use symmetry = "auto".')
    return steady_sector(model, "none"), state
