"""BiCGStab(2) in every column of a block at once, each column with its own step lengths.

PETSc's KSPMatSolve takes one matrix for all columns. Its KSP can take them as one long system,
but step lengths that must suit them all need more than twice the iterations.
"""

from collections.abc import Callable

import numpy as np

from symmetry.kernels import compiled

from ..parallel import Team
from .simd import empty_block, load, store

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
    Returns the solutions, and each column's iterations and residual norm by the recurrence. Slow
    columns may be left unfinished.
    """
    solution, shadow, *others = (empty_block(*residual.shape) for _ in range(7))
    # Each is a block and its first and second image.
    residuals, directions = (residual, *others[:2]), tuple(others[2:])
    batch, iterations = (0,) * len(targets), np.zeros(len(targets), int)
    norms = first_norms = team.broadcast(team.norms(residual))
    solution[:] = directions[0][:] = 0
    np.multiply(noise[:, None], norms, out=shadow)
    shadow += residual

    def shadowed(block: np.ndarray) -> np.ndarray:
        return team.sum(_products(shadow, block, block, batch))[0]

    rho, alpha = np.zeros((2, len(targets)))
    while (is_live := (norms > targets) & (norms < DIVERGED * first_norms)).any():
        if iterations.max() >= limit or _only_stragglers(iterations):
            break
        if iterations.max() % 8 == 6:
            heartbeat()
        iterations += 2 * is_live
        for step in range(2):
            earlier, rho = rho, shadowed(residuals[step])
            beta = _ratio(alpha * rho, earlier, is_live)
            for power in range(step + 1):
                _combine(directions[power], residuals[power], -beta, directions[power], batch)
            multiply(directions[step], directions[step + 1])
            alpha = _ratio(rho, shadowed(directions[step + 1]), is_live)
            _combine(solution, solution, alpha, directions[0], batch)
            for power in range(step + 1):
                _combine(residuals[power], residuals[power], -alpha, directions[power + 1], batch)
            multiply(residuals[step], residuals[step + 1])
        gammas = _least_residual(residuals, is_live, team)
        rho = -gammas[1] * rho
        squares = _advance(solution, residuals, directions, gammas, batch)
        # Ranks must agree to the last bit on when to stop.
        norms = team.broadcast(np.sqrt(team.sum(squares)))
    return solution, iterations, norms


def _least_residual(
    residuals: tuple[np.ndarray, ...], is_live: np.ndarray, team: Team
) -> np.ndarray:
    """The γ that minimise ‖r − γ₁Ar − γ₂A²r‖."""
    (plain, once, twice), batch = residuals, (0,) * len(is_live)
    local = [_products(plain, image, once, batch) for image in (once, twice)]
    (first, first_square, _), (second, second_square, mixed) = team.sum(local)
    above = [first * second_square - second * mixed, second * first_square - first * mixed]
    return _ratio(np.array(above), first_square * second_square - mixed**2, is_live)


def _only_stragglers(iterations: np.ndarray) -> bool:
    """A whole block costs too much for a quarter of its columns, unless they are nearly done."""
    started = np.sort(iterations[iterations > 0])
    return len(started) > 0 and started[-1] > 10 + 1.25 * started[-1 - len(started) // 4]


def _ratio(above: np.ndarray, below: np.ndarray, is_live: np.ndarray) -> np.ndarray:
    """A step of zero freezes a column that has finished or broken down."""
    with np.errstate(all="ignore"):
        return np.where(is_live & (below != 0), above / below, 0)


@compiled
def _products(
    left: np.ndarray, block: np.ndarray, right: np.ndarray, batch: tuple[int, ...]
) -> np.ndarray:
    """The inner products of `block` with `left`, with itself and with `right`."""
    sums = np.zeros((3, len(batch)))
    with_left = with_itself = with_right = load(sums, 0, batch)
    for row in range(len(block)):
        entry = load(block, row, batch)
        with_left = with_left + entry * load(left, row, batch)
        with_itself = with_itself + entry * entry
        with_right = with_right + entry * load(right, row, batch)
    store(sums, 0, with_left)
    store(sums, 1, with_itself)
    store(sums, 2, with_right)
    return sums


@compiled
def _combine(
    result: np.ndarray,
    block: np.ndarray,
    factors: np.ndarray,
    other: np.ndarray,
    batch: tuple[int, ...],
) -> None:
    """result = block + factors × other."""
    factor = load(factors, 0, batch)
    for row in range(len(block)):
        store(result, row, load(block, row, batch) + factor * load(other, row, batch))


@compiled
def _advance(
    solution: np.ndarray,
    residuals: tuple[np.ndarray, ...],
    directions: tuple[np.ndarray, ...],
    gammas: np.ndarray,
    batch: tuple[int, ...],
) -> np.ndarray:
    """Take the minimising step in one pass, and return the squared norms of the new residual."""
    (residual, once, twice), (direction, moved_once, moved_twice) = residuals, directions
    first, second = load(gammas, 0, batch), load(gammas, 1, batch)
    squares = np.zeros(len(batch))
    total = load(squares, 0, batch)
    for row in range(len(solution)):
        plain, image = load(residual, row, batch), load(once, row, batch)
        store(solution, row, load(solution, row, batch) + first * plain + second * image)
        left = plain - first * image - second * load(twice, row, batch)
        store(residual, row, left)
        total = total + left * left
        change = first * load(moved_once, row, batch) + second * load(moved_twice, row, batch)
        store(direction, row, load(direction, row, batch) - change)
    store(squares, 0, total)
    return squares
