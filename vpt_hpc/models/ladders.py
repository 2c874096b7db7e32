"""Jumps that move a site or mode along its ladder of levels, and what they imply."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from symmetry.local import largest

from .model import Model, Term
from .observables import Expectation
from .operators import SiteOperator, annihilation, on_mode

POPULATED = 1e-4


def top_levels(model: Model) -> dict[str, Expectation]:
    """The top level's projector for each mode of 3 or more levels that has a or a² as a jump."""
    found = {}
    for index, site, lowering in _ladders(model):
        levels, losses = model.dims[index], [lowering, lowering @ lowering]
        losses = losses[: max(levels - 2, 0)]
        if any(_has_jump(term, site, loss) for term in model._jumps for loss in losses):
            top = sp.csr_array(([1.0], ([levels - 1], [levels - 1])))
            top = top if model._lattice else on_mode(top, index, model.dims)
            name = f"{'site' if model._lattice else 'mode'} {index}"
            found[name] = Expectation(SiteOperator((((site,), top),), model._site_dims))
    return found


def surely_unique(model: Model, rates: list[np.ndarray], count: int) -> np.ndarray:
    """The points at which every site or mode has a or a† as a jump. `rates` has one row a jump.

    The support of any steady state is closed under the jumps, so it then holds the end of every
    ladder. Two steady states with orthogonal supports, which degeneracy implies, cannot both.
    """
    is_unique = np.ones(count, bool)
    for _, site, lowering in _ladders(model):
        is_drained = np.zeros(count, bool)
        for term, rate in zip(model._jumps, rates, strict=True):
            if _has_jump(term, site, lowering) or _has_jump(term, site, lowering.T):
                is_drained |= rate > 0
        is_unique &= is_drained
    return is_unique


def _ladders(model: Model) -> Iterator[tuple[int, int, sp.csr_array]]:
    """Each site or mode, the site that it acts on, and its lowering operator there."""
    for index, levels in enumerate(model.dims):
        if levels > 1 and model._lattice:
            yield index, index, annihilation(levels)
        elif levels > 1:
            yield index, 0, on_mode(annihilation(levels), index, model.dims)


def _has_jump(term: Term, site: int, pattern: sp.csr_array) -> bool:
    for sites, matrix in term.operator.pieces:
        if sites == (site,):
            ratio = matrix.sum() / pattern.sum()
            if largest(matrix - ratio * pattern) < 1e-14 * largest(matrix):
                return True
    return False
