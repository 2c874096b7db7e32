"""The initial state that a user gives."""

from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import InputError
from ...machine import require_memory
from ...models.liouvillian import Family, LindbladTerm, Span
from ...models.model import Model
from ...models.operators import is_qobj
from ...representations.protocol import Basis, Sector

_CLOSE = 1e-10


class Product(Family):
    """A density matrix for each site. As a family, it has the symmetry of their sum."""

    def __init__(self, states: list[np.ndarray]) -> None:
        self.states, shared = states, {own.tobytes(): sp.csr_array(own) for own in states}
        pieces = tuple(((site,), shared[own.tobytes()]) for site, own in enumerate(states))
        term = LindbladTerm("initial_state", False, pieces, np.ones(1))
        super().__init__([term], tuple(map(len, states)))
        self.occupied = [own.any(axis=1) for own in states]

    def _factor(self, span: Span) -> None:
        self.weights = self.mixing = np.ones((1, 1))


InitialState = np.ndarray | Product


def checked_state(given: Any, model: Model) -> InitialState:
    """From a ket, a density matrix, or a list with one of those or a level for each site."""
    size, dims = min(model._side, 1 << 200), model.dims
    if not isinstance(given, list | tuple) or len(given) != len(dims) or len(given) == size:
        remedy = "Give a list with the state of each site, or use a smaller model."
        require_memory(128 * size**2, "initial_state", remedy)
        return _density_matrix(given, size, "initial_state", ", or a list of one for each site")
    states = []
    for site, (own, dim) in enumerate(zip(given, dims, strict=True)):
        own = np.eye(dim)[own] if isinstance(own, Integral) and own in range(dim) else own
        states.append(_density_matrix(own, dim, f"Entry {site} of initial_state", ", or a level"))
    if model._fermions and any(own[0, 1] for own in states):
        raise InputError("initial_state mixes an empty and a filled mode. Give each a filling.")
    highest = sum(np.flatnonzero(own.diagonal())[-1] for own in states)
    if highest > (model._max_excitations or np.inf):
        raise InputError(f"initial_state has up to {highest} excitations. Raise max_excitations.")
    return Product(states) if model._lattice else checked_state(reduce(np.kron, states), model)


def _density_matrix(given: Any, size: int, label: str, other: str) -> np.ndarray:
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
            f"{label} must be a normalised ket or density matrix of size {size}{other}."
        )
    return (state + state.conj().T) / 2


def to_vector(basis: Basis, state: Any) -> np.ndarray:
    return (
        basis.from_product(state.states) if isinstance(state, Product) else basis.from_matrix(state)
    )


def lies_in(sector: Sector, state: np.ndarray) -> bool:
    kept = sector.basis.to_matrix(sector.basis.from_matrix(state))
    return bool(np.linalg.norm(kept - state) < 1e-13)
