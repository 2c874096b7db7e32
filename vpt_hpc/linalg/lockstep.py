"""BiCGStab in every lane of a block at once, each lane with its own step lengths.

PETSc's KSPMatSolve takes one matrix for all columns. Its KSP can take the lanes as one long system,
but step lengths that must suit them all need more than twice the iterations.
"""

from collections.abc import Callable

import numpy as np

from symmetry.kernels import compiled

from ..parallel import Team
from .lanes import empty_block, load, store

DIVERGED = 1e8


def iterate(
    multiply: Callable[[np.ndarray, np.ndarray], None],
    residual: np.ndarray,
    noise: np.ndarray,
    targets: np.ndarray,
    limit: int,
    team: Team,
    heartbeat: Callable[[], None],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Solve from zero, given `multiply(block, result)` and a right side that it may overwrite.

    `noise` is a random unit vector, which keeps a sparse right side from causing a breakdown.
    Returns the solutions, and each lane's iterations and residual norm by the recurrence. Slow
    lanes may be left unfinished.
    """
    solution, direction, image, second_image, shadow = (
        empty_block(*residual.shape) for _ in range(5)
    )
    lanes, iterations = (0,) * len(targets), np.zeros(len(targets), int)
    norms = first_norms = team.broadcast(team.norms(residual))
    solution[:], direction[:] = 0, residual
    np.multiply(noise[:, None], norms, out=shadow)
    shadow += residual

    def products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return team.sum(_products(left, right, shadow, lanes))

    rho = products(residual, residual)[-1]
    while (is_live := (norms > targets) & (norms < DIVERGED * first_norms)).any():
        if iterations.max() == limit or _only_stragglers(iterations):
            break
        if iterations.max() % 8 == 7:
            heartbeat()
        iterations += is_live
        multiply(direction, image)
        alpha = _ratio(rho, products(image, image)[-1], is_live)
        _subtract(residual, alpha, image, lanes)
        multiply(residual, second_image)
        overlap, squares, shadowed = products(residual, second_image)
        omega = _ratio(overlap, squares, is_live)
        beta, rho = _ratio(-shadowed * alpha, rho, is_live), -omega * shadowed
        steps = np.array([alpha, omega, beta])
        squares = _advance(solution, residual, direction, image, second_image, steps, lanes)
        # Ranks must agree to the last bit on when to stop.
        norms = team.broadcast(np.sqrt(team.sum(squares)))
    return solution, iterations, norms


def _only_stragglers(iterations: np.ndarray) -> bool:
    """A whole block costs too much for a quarter of its lanes, unless they are nearly done."""
    started = np.sort(iterations[iterations > 0])
    return len(started) > 0 and started[-1] > 10 + 1.25 * started[-1 - len(started) // 4]


def _ratio(above: np.ndarray, below: np.ndarray, is_live: np.ndarray) -> np.ndarray:
    """A step of zero freezes a lane that has finished or broken down."""
    with np.errstate(all="ignore"):
        return np.where(is_live & (below != 0), above / below, 0)


@compiled
def _products(
    left: np.ndarray, right: np.ndarray, shadow: np.ndarray, lanes: tuple[int, ...]
) -> np.ndarray:
    """The inner products of `right` with `left`, with itself and with `shadow`."""
    sums = np.zeros((3, len(lanes)))
    mixed = own = shadowed = load(sums, 0, lanes)
    for row in range(len(right)):
        entry = load(right, row, lanes)
        mixed = mixed + entry * load(left, row, lanes)
        own = own + entry * entry
        shadowed = shadowed + entry * load(shadow, row, lanes)
    store(sums, 0, mixed)
    store(sums, 1, own)
    store(sums, 2, shadowed)
    return sums


@compiled
def _subtract(
    block: np.ndarray, factors: np.ndarray, other: np.ndarray, lanes: tuple[int, ...]
) -> None:
    factor = load(factors, 0, lanes)
    for row in range(len(block)):
        store(block, row, load(block, row, lanes) - factor * load(other, row, lanes))


@compiled
def _advance(
    solution: np.ndarray,
    residual: np.ndarray,
    direction: np.ndarray,
    image: np.ndarray,
    second_image: np.ndarray,
    steps: np.ndarray,
    lanes: tuple[int, ...],
) -> np.ndarray:
    """End an iteration in one pass, and return the squared norms of the new residual."""
    alpha, omega, beta = load(steps, 0, lanes), load(steps, 1, lanes), load(steps, 2, lanes)
    squares = np.zeros(len(lanes))
    total = load(squares, 0, lanes)
    for row in range(len(solution)):
        halfway, along = load(residual, row, lanes), load(direction, row, lanes)
        store(solution, row, load(solution, row, lanes) + alpha * along + omega * halfway)
        left = halfway - omega * load(second_image, row, lanes)
        store(residual, row, left)
        store(direction, row, left + beta * (along - omega * load(image, row, lanes)))
        total = total + left * left
    store(squares, 0, total)
    return squares
