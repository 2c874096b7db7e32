"""Error control: how small a residual must be, and where that is checked by full solves.

A residual r can hide an error of κr, where κ is the state's sensitivity, about one over the gap.
A subspace sees only the slow modes that it contains: continued from one side of a first-order
transition, it can follow a metastable branch with a tiny residual and a small κ. So a sweep's
check points are always solved in full, and what they find is carried to the points near them.
"""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from . import geometry

AMPLIFICATION = 100
"""The estimated error of a state may be this many times `tol`. Past that, the solve tightens."""
RESOLVABLE = 1e-6
"""An estimated error below this is never flagged, even where `tol` asks for less."""
SINGULAR_SENSITIVITY = 1e15
SMALLEST = 1e-30
"""Below this size a value is held to an absolute error."""
EPS = float(np.finfo(float).eps)
_NEIGHBOURS = 3


def allowed_residual(tol: float, damping: np.ndarray, sensitivity: np.ndarray) -> np.ndarray:
    return tol * np.minimum(damping, AMPLIFICATION / np.maximum(sensitivity, 1e-300))


def allowed_state_error(tol: float) -> float:
    """Past this, a point is flagged as ill-conditioned."""
    return max(RESOLVABLE, AMPLIFICATION * tol)


def error_ratios(
    errors: np.ndarray, sizes: np.ndarray, rtol: float, least: float = SMALLEST
) -> np.ndarray:
    """Each error over what is allowed, and 0 where there is no value."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.fmax(errors / (rtol * np.maximum(sizes, least)), 0)


def check_points(
    parameters: np.ndarray, term_weights: list[np.ndarray], is_sure: np.ndarray
) -> np.ndarray:
    """The extreme points, and some at which a second steady state may appear.

    Those are where a term of the model vanishes, or two have the same weight. That can leave
    something conserved, which no subspace from elsewhere shows.
    """
    chosen = geometry.corners(parameters)
    if is_sure.all():
        return chosen
    sizes = [np.abs(weights) for weights in term_weights]
    for first, second in combinations([*sizes, np.zeros(len(parameters))], 2):
        is_special = (np.abs(first - second) <= 1e-14 * first.max()) & ~is_sure
        if is_special.any() and not is_special[chosen].any():
            chosen = np.append(chosen, is_special.argmax())
    return chosen


def neighbours(parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A row for each of `points`, with itself and the points around it."""
    count = min(len(parameters), 3 ** min(parameters.shape[1], 3))
    return KDTree(parameters).query(parameters[points], np.arange(1, 1 + count))[1]


def interpolated(
    sensitivities: np.ndarray, known: np.ndarray, parameters: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """A weighted geometric mean over the nearest `known` points where they are finite."""
    known = known[sensitivities[known, 0] < SINGULAR_SENSITIVITY]
    if not len(known) or not len(points):
        return np.zeros((len(points), sensitivities.shape[1]))
    ranks = np.arange(1, 1 + min(_NEIGHBOURS, len(known)))
    distances, nearest = KDTree(parameters[known]).query(parameters[points], ranks)
    weights = 1 / (distances**2 + 1e-30)
    logarithms = np.log(np.maximum(sensitivities[known], 1e-300))[nearest]
    return np.exp(np.einsum("pn,pnk->pk", weights, logarithms) / weights.sum(axis=1)[:, None])
