"""The long-time limit of a given initial state, for points with several steady states."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.basis import from_operator
from symmetry.sector import Orbits, Sector

from ..errors import InputError
from ..linalg import engine
from ..linalg.operator import Operator, identity_rows
from ..linalg.solvers import Solver
from ..machine import require_memory
from ..models.liouvillian import Liouvillian
from ..models.operators import is_qobj
from ..parallel import Team

STEP_RATE = 1e-4
"""One over the time step, in units of the damping. Rounding errors grow as it falls."""
_MAX_STEPS = 500
_CLOSE = 1e-10


def place_initial_state(
    given: Any, sector: Sector, may_drop_symmetry: bool
) -> tuple[Sector, np.ndarray]:
    """A sector that holds a ket or density matrix, and the state's vector in it."""
    size = prod(sector.dims)
    require_memory(128 * size**2, "initial_state", "Leave it out, or use a smaller model.")
    try:
        state = np.asarray(
            given.full() if is_qobj(given) else given.toarray() if sp.issparse(given) else given,
            complex,
        )
    except (TypeError, ValueError):
        state = np.zeros(0)
    if state.shape in ((size,), (size, 1)):
        state = np.outer(state, state.conj())
    is_state = state.shape == (size, size) and np.allclose(state, state.conj().T, 0, _CLOSE)
    if not is_state or abs(state.trace() - 1) > _CLOSE or np.linalg.eigvalsh(state)[0] < -_CLOSE:
        raise InputError(
            f"initial_state must be a normalised ket or density matrix of size {size}."
        )
    components, orbits = from_operator(state, sector.dims).real, Orbits(sector)
    vector = orbits.project(components)
    if np.linalg.norm(orbits.embed(vector) - components) < 1e-13:
        return sector, vector
    if not may_drop_symmetry:
        raise InputError('initial_state breaks the symmetry asked for. Use symmetry = "auto".')
    return replace(sector, group=sector.group[:1], odd=None), components


def stepping_operator(liouvillian: Liouvillian, orbits: Orbits, team: Team) -> Operator:
    """The terms of L, and the identity as one more."""
    rows = team.share(orbits.size)
    blocks: Iterator[sp.csr_array] = (orbits.block(term, rows) for term in liouvillian.terms)
    identity = identity_rows(rows, orbits.size)
    return engine().operator(team, orbits.size, chain(blocks, [identity]), None)


def long_time_limit(
    solver: Solver, weights: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """Take implicit Euler steps until ‖Lρ‖, also returned, is down to rounding, or give None.

    The steps keep every conserved quantity, and average out what oscillates for ever.
    """
    operator, unshifted = solver.operator, np.append(weights, 0)
    floor = 20 * np.finfo(float).eps * (1 + operator.row_norm(unshifted))
    solver.move_to(np.append(weights, -STEP_RATE))
    for _ in range(_MAX_STEPS):
        rate = operator.apply(unshifted, state)
        if (residual := float(operator.team.norms(rate))) <= floor:
            return state, residual
        step = solver.solve(-rate[:, None], 1e-13 * residual)
        if step.residuals[0] > 1e-8 * residual:
            break
        state = state + step.vectors[:, 0]
    return None
