"""The paper's second method: whole Krylov spaces of the preconditioned operator, recycled.

The preconditioner M is that of the latest anchor. At the pending point nearest to it, the space of
(M⁻¹A)ᵏ on the nearest solved state serves that point and all around it that pass. If the point
itself fails, the space is extended, then restarted, and only then is the point the next anchor.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from . import geometry
from .basis import Basis
from .problem import Problem
from .subspace import Subspace


class _Solved(NamedTuple):
    """Some points, and the coordinates of their answers along some vectors."""

    points: np.ndarray
    coordinates: np.ndarray
    vectors: np.ndarray


def arnoldi(problem: Problem, point: int, start: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """The Krylov vectors of M⁻¹A on the residual of a start, `length` steps at a time."""
    solver, weights = problem.solver, problem.weights[point]
    basis = Basis(solver.operator, length * problem.sought)
    image = solver.operator.apply(weights, start, border=False) - problem.right_sides(point)
    while image.shape[1]:
        first = basis.size
        for _ in range(length):
            solver.heartbeat()
            known, block = basis.size, solver.precondition(image)
            if np.isfinite(solver.operator.team.norms(block)).all():
                basis.extend(block)
            image = solver.operator.apply(weights, basis.vectors[:, known:], border=False)
            if not image.shape[1]:
                break
        yield basis.vectors[:, first:]


def recycle(
    problem: Problem, pending: Callable[[], np.ndarray], length: int, spaces: int
) -> Iterator[None]:
    """Leave no point pending, with a pause after each space. Some earlier `spaces` are kept."""
    at, solved, centre = problem.parameters, deque[_Solved](maxlen=spaces), None
    while len(points := pending()):
        if centre is None:
            point = points[geometry.middle(at[points])]
        else:
            point = points[geometry.distances(at[points], at[centre]).argmin()]
            if space := _solving(problem, point, _nearest(solved, at, point), length):
                solved.append(_Solved(*problem.claim(space, points, point), space.basis.vectors))
                yield
                continue
        problem.solver.move_to_fresh(problem.weights[point])
        (anchor,) = problem.anchors(np.array([point]), None, recycle=False)
        centre = point if anchor.vectors.shape[1] else None
        if centre is not None:
            solved.append(_Solved(np.array([point]), np.eye(problem.sought)[None], anchor.vectors))
        yield


def _nearest(solved: deque[_Solved], parameters: np.ndarray, point: int) -> np.ndarray:
    gaps = [geometry.distances(parameters[own.points], parameters[point]) for own in solved]
    best = int(np.argmin([own.min(initial=np.inf) for own in gaps]))
    return solved[best].vectors @ solved[best].coordinates[gaps[best].argmin()].T


def _solving(problem: Problem, point: int, start: np.ndarray, length: int) -> Subspace | None:
    """A space in which the point has passed: built, extended, restarted and extended again."""
    for _ in range(2):
        space = problem.subspace(problem.sought * (2 * length + 1))
        space.extend(start)
        for vectors in islice(arnoldi(problem, point, start, length), 2):
            if vectors.shape[1]:
                space.extend(vectors)
            attempt = problem.attempt(space, np.array([point]))
            if not problem.pending[point]:
                return space
        if not np.isfinite(attempt.ratios[0]):
            break
        start = space.basis.combine(attempt.coordinates[0].T)
    return None
