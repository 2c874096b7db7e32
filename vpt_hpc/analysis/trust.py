"""When a small residual can be trusted.

A residual r can hide an error of κr, where κ is the state's sensitivity, about one over the gap.
A subspace sees only the slow modes that it contains: continued from one side of a first-order
transition, it can follow a metastable branch with a tiny residual and a small κ. So the sweep's
extremes are always solved in full, and what full solves find is carried to the points near them.
"""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from ..variational import geometry
from .table import Table

AMPLIFICATION = 100
"""The estimated error of a state may be this many times `tol`. Past that, the solve tightens."""
RESOLVABLE = 1e-6
"""An estimated error below this is never flagged, even where `tol` asks for less."""
SINGULAR_SENSITIVITY = 1e15

SEVERAL = "several steady states"
NO_DAMPING = f"{SEVERAL}: nothing is damped here. Give a rate above zero, or an initial_state"
NOT_UNIQUE = (
    f"{SEVERAL}, or a gap too small to tell from zero. "
    "Damp what is conserved, or give an initial_state"
)
UNVERIFIED = (
    f"{SEVERAL}, or a gap too small for ILU to resolve. "
    'Damp what is conserved, give an initial_state, or use linear = "lu"'
)
NO_GAP = (
    "ill-conditioned: the steady state is unique, but its gap is too small to resolve. "
    'Move away from the transition, or use linear = "lu" if this was ILU'
)
UNSETTLED = "the initial state relaxes too slowly for its limit to be resolved. Damp its slow modes"
_NEIGHBOURS = 3
_BENEFIT_OF_DOUBT = 10
"""Interpolated sensitivities are rough, so they reopen a point only if off by this factor."""


def allowed_residual(tol: float, damping: np.ndarray, sensitivity: np.ndarray) -> np.ndarray:
    return tol * np.minimum(damping, AMPLIFICATION / np.maximum(sensitivity, 1e-300))


def sentinels(
    places: np.ndarray, term_weights: list[np.ndarray], is_sure: np.ndarray
) -> np.ndarray:
    """The extreme points, and some at which a second steady state may appear.

    Those are where a term of the model vanishes, or two have the same weight. That can leave
    something conserved, which no subspace from elsewhere shows.
    """
    chosen = geometry.corners(places)
    if is_sure.all():
        return chosen
    sizes = [np.abs(weights) for weights in term_weights]
    for first, second in combinations([*sizes, np.zeros(len(places))], 2):
        is_special = (np.abs(first - second) <= 1e-14 * first.max()) & ~is_sure
        if is_special.any() and not is_special[chosen].any():
            chosen = np.append(chosen, is_special.argmax())
    return chosen


def beside_flagged(table: Table, places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Those of `points` that neighbour a failed audit and have not had one themselves."""
    failed = table.flagged & table.audited
    if not failed.any() or len(places) == 1:
        return points[:0]
    count = min(len(places), 3 ** min(places.shape[1], 3))
    neighbours = np.intersect1d(KDTree(places).query(places[failed], count)[1], points)
    return neighbours[~table.audited[neighbours] & ~table.flagged[neighbours]]


def interpolated_sensitivities(table: Table, places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A weighted geometric mean over the nearest audits that found a unique state."""
    audits = np.flatnonzero(table.audited & (table.sensitivities[:, 0] < SINGULAR_SENSITIVITY))
    if not len(audits):
        return np.zeros((len(points), table.sensitivities.shape[1]))
    ranks = np.arange(1, 1 + min(_NEIGHBOURS, len(audits)))
    distances, nearest = KDTree(places[audits]).query(places[points], ranks)
    weights = 1 / (distances**2 + 1e-30)
    logarithms = np.log(np.maximum(table.sensitivities[audits], 1e-300))[nearest]
    return np.exp(np.einsum("pn,pnk->pk", weights, logarithms) / weights.sum(axis=1)[:, None])


def doubtful(table: Table, places: np.ndarray, points: np.ndarray, tol: float) -> np.ndarray:
    """Those of `points` whose residual is too large for the sensitivity of the audits nearby.

    Raises their stored sensitivity, so that they are held to it when solved again.
    """
    points = points[~table.audited[points] & ~table.flagged[points]]
    nearby = interpolated_sensitivities(table, places, points)[:, 0] / _BENEFIT_OF_DOUBT
    fails = nearby * table.residual[points] > AMPLIFICATION * tol * (1 + 1e-9)
    table.sensitivities[points[fails], 0] = nearby[fails]
    return points[fails]
