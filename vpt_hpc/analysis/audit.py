"""Adjoint solves that find how sensitive a state is, and whether it is unique.

The first column of `functionals` is the trace, and the others are observables.
"""

from math import prod

import numpy as np
from scipy.linalg import lapack

from symmetry.sector import Orbits, Sector

from ..linalg.solvers import Solver
from ..models.liouvillian import Liouvillian
from ..parallel import Team
from . import trust
from .readout import trace_functional

_DENSE_ROWS = 1600
THOROUGH_ROWS = 100_000
"""Past this size an iterative solve with a random right side costs as much as the state did."""


def probes(
    solver: Solver, state: np.ndarray, functionals: np.ndarray, is_unique: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The right sides of the adjoint solves, only one if they iterate, and their targets.

    A second steady state makes the adjoint problem unsolvable for a right side that overlaps it.
    A random one does, by one part in √size. A state that `is_unique` by proof needs none.
    """
    size, team = solver.operator.size, solver.operator.team
    own, noise, observables = state / team.norms(state), solver.operator.noise(), functionals[:, 1:]
    if solver.is_direct:
        right_sides, precision = np.column_stack([own, noise, observables]), 1e-3
    elif size <= THOROUGH_ROWS or not is_unique:
        right_sides, precision = (own + noise)[:, None], 0.01 / np.sqrt(size)
    else:
        norms = scales(team, functionals)[1:]
        mixed = own + observables @ (1 / np.where(norms > 0, norms, np.inf))
        right_sides, precision = mixed[:, None], 0.02
    return right_sides, precision * team.norms(right_sides)


def sensitivities(
    solver: Solver,
    state: np.ndarray,
    functionals: np.ndarray,
    damping: float,
    is_unique: bool,
    guess: np.ndarray | None,
) -> tuple[np.ndarray, str | None]:
    """‖L⁻ᵀf‖ for the state and each observable, and the reason if the state is not unique."""
    size, team = solver.operator.size, solver.operator.team
    norms = scales(team, functionals)
    right_sides, targets = probes(solver, state, functionals, is_unique)
    solution = solver.solve(right_sides, targets, guess=guess, transpose=True)
    found = team.norms(_traceless(team, solution.vectors, functionals[:, 0]))
    unbounded = np.full(len(norms), np.inf)
    if not solver.is_direct:
        return (unbounded, trust.UNVERIFIED) if solution.failure else (found[0] * norms, None)
    if not np.max(found[:2] * [1, np.sqrt(size)]) * damping < trust.SINGULAR_SENSITIVITY:
        return unbounded, trust.NOT_UNIQUE
    if solution.failure:  # factors that cannot give three digits give no state to trust either
        found = np.maximum(found, 1e-3 * trust.SINGULAR_SENSITIVITY / damping)
    return np.r_[found[:2].max(), found[2:]], None


def hides_steady_states(sector: Sector, liouvillian: Liouvillian, places: np.ndarray) -> bool:
    """Whether a small model has several steady states at a sentinel, in whichever sectors."""
    is_sure = liouvillian.surely_unique | (liouvillian.damping == 0)
    size = prod(sector.dims) ** 2
    if is_sure.all() or not sector.size < size <= _DENSE_ROWS:
        return False
    orbits = Orbits(Sector(sector.dims, sector.group[:1]))
    terms, trace = [orbits.block(term) for term in liouvillian.terms], trace_functional(orbits)
    points = trust.sentinels(places, [g.weights for g in liouvillian.generators], is_sure)
    for point in points[~is_sure[points]]:
        matrix = sum(w * term for w, term in zip(liouvillian.weights[point], terms, strict=True))
        bordered = (matrix - liouvillian.damping[point] * trace.T @ trace).toarray()
        factors = lapack.dgetrf(bordered)[0]
        if lapack.dgecon(factors, np.linalg.norm(bordered, 1))[0] < 1e-13:
            return True
    return False


def scales(team: Team, functionals: np.ndarray) -> np.ndarray:
    """How much a unit error of the state can change the state itself, and each observable."""
    return np.r_[1, team.norms(_traceless(team, functionals[:, 1:], functionals[:, 0]))]


def _traceless(team: Team, block: np.ndarray, trace: np.ndarray) -> np.ndarray:
    direction = trace / team.norms(trace)
    return block - np.outer(direction, team.sum(direction @ block))
