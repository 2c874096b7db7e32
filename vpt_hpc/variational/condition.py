"""Adjoint condition estimates: how sensitive a steady state is, and whether it is unique.

The first column of `functionals` is the trace, and the others are observables.
"""

import numpy as np

from ..linalg.solvers import Solver
from ..parallel import Team
from .error_control import EPS, SINGULAR_SENSITIVITY
from .transposed import traceless

_FEW_ROWS = 200
THOROUGH_ROWS = 100_000
"""Past this size an iterative solve with a random right side costs as much as the state did."""


def _right_sides(
    solver: Solver, state: np.ndarray, functionals: np.ndarray, is_unique: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the adjoint solves, only one if they iterate, and their targets.

    A second steady state makes the adjoint problem unsolvable for a right side that overlaps it.
    A random one does, by one part in √size. A state that `is_unique` by proof needs none.
    """
    size, team = solver.operator.size, solver.operator.team
    own, noise, observables = state / team.norms(state), solver.operator.noise(), functionals[:, 1:]
    if solver.is_direct:
        columns, precision = np.column_stack([own, noise, observables]), 1e-3
    elif size <= THOROUGH_ROWS or not is_unique:
        columns, precision = (own + noise)[:, None], 0.01 / np.sqrt(size)
    else:
        norms = scales(team, functionals)[1:]
        mixed = own + observables @ (1 / np.where(norms > 0, norms, np.inf))
        columns, precision = mixed[:, None], 0.02
    return columns, precision * team.norms(columns)


def sensitivities(
    solver: Solver, state: np.ndarray, functionals: np.ndarray, damping: float, is_unique: bool
) -> np.ndarray:
    """‖L⁻ᵀf‖ for the state and each observable. Infinite if the state may not be unique."""
    size, team = solver.operator.size, solver.operator.team
    norms = scales(team, functionals)
    columns, targets = _right_sides(solver, state, functionals, is_unique)
    solution = solver.solve(columns, targets, transpose=True)
    found = team.norms(traceless(team, solution.vectors, functionals[:, 0]))
    unbounded = np.full(len(norms), np.inf)
    if not solver.is_direct:
        if size <= _FEW_ROWS and not solution.failure:  # one random vector may well be unlucky
            columns = traceless(team, functionals[:, 1:], functionals[:, 0])
            own = solver.solve(columns, 1e-4 * norms[1:], transpose=True).vectors
            sizes = team.norms(traceless(team, own, functionals[:, 0]))
            found = np.append(found, sizes / np.maximum(norms[1:], 1e-300))
        return unbounded if solution.failure else found.max() * norms
    if not np.max(found[:2] * [1, np.sqrt(size)]) * damping < SINGULAR_SENSITIVITY:
        return unbounded
    if solution.failure:  # factors that cannot give three digits give no state to trust either
        found = np.maximum(found, 1e-3 * SINGULAR_SENSITIVITY / damping)
    return np.r_[found[:2].max(), found[2:]]


def worst_errors(
    solver: Solver, state: np.ndarray, residual: float, functionals: np.ndarray
) -> np.ndarray:
    """How far each observable can be from its value in any steady state, however many there are.

    For Lᵀy = f − d that is y·Lρ + d·δρ. A slow mode that f sees leaves y or d large.
    """
    team, operator = solver.operator.team, solver.operator
    columns = traceless(team, functionals[:, 1:], functionals[:, 0])
    solution = solver.solve(columns, 1e-11 * team.norms(columns), transpose=True)
    reach = 1 + team.norms(state)
    rounding = EPS * (1 + operator.row_norm(solver.weights)) * reach
    with np.errstate(all="ignore"):
        adjoints = team.norms(traceless(team, solution.vectors, functionals[:, 0]))
        errors = adjoints * (residual + rounding) + solution.residuals * reach
    return team.broadcast(np.r_[np.inf, np.where(np.isnan(errors), np.inf, errors)])


def scales(team: Team, functionals: np.ndarray) -> np.ndarray:
    """How much a unit error of the state can change the state itself, and each observable."""
    return np.r_[1, team.norms(traceless(team, functionals[:, 1:], functionals[:, 0]))]
