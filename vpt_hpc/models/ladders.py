"""Jumps that move a site or mode along its ladder of levels, and what they imply."""

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np
import scipy.sparse as sp

from symmetry.local import largest

from .model import Model, Term
from .observables import Expectation
from .operators import SiteOperator, annihilation, on_mode

POPULATED = 1e-4


def top_levels(model: Model) -> dict[str, Expectation]:
    """The top level's projector for each mode of 3 or more levels that has a or a² as a jump."""
    found, jumps = {}, [_SiteJumps(term) for term in model._jumps]
    for index, site, lowering in _ladders(model):
        levels = model.dims[index]
        losses = [lowering, lowering @ lowering][: levels - 2] if levels > 2 else []
        if any(own.has(site, loss) for own in jumps for loss in losses):
            top = sp.csr_array(([1.0], ([levels - 1], [levels - 1])))
            top = top if model._lattice else on_mode(top, index, model.dims)
            name = f"{'site' if model._lattice else 'mode'} {index}"
            found[name] = Expectation(SiteOperator((((site,), top),), model._site_dims))
    return found


def drains(model: Model, rates: list[np.ndarray], count: int) -> np.ndarray:
    """For each site or mode, for a and for a†: the points at which that is a jump.

    Where each has one, the support of any steady state holds the end of every ladder, as it is
    closed under the jumps. Two steady states with orthogonal supports, which degeneracy implies,
    cannot both. `rates` has one row a jump.
    """
    jumps, ladders = [_SiteJumps(term) for term in model._jumps], list(_ladders(model))
    found = np.zeros((len(ladders), 2, count), bool)
    for drained, (_, site, lowering) in zip(found, ladders, strict=True):
        # A limit on the excitations cuts a† short.
        steps = [lowering] if model._max_excitations else [lowering, lowering.T]
        for (side, step), (own, rate) in product(enumerate(steps), zip(jumps, rates, strict=True)):
            if own.has(site, step):
                drained[side] |= rate > 0
    return found


def _ladders(model: Model) -> Iterator[tuple[int, int, sp.csr_array]]:
    """Each site or mode, the site that it acts on, and its lowering operator there."""
    lowering = cache(annihilation)
    for index, levels in enumerate(model.dims):
        if levels > 1 and model._lattice:
            yield index, index, lowering(levels)
        elif levels > 1:
            yield index, 0, on_mode(lowering(levels), index, model.dims)


class _SiteJumps:
    """The pieces of a jump on single sites, if its channels span each of them alone."""

    def __init__(self, term: Term) -> None:
        channels, pieces = term.operator.channels, term.operator.pieces
        self._on: dict[tuple[int, ...], list[sp.csr_array]] = {}
        for sites, matrix in pieces if channels is None or len(channels) == len(pieces) else ():
            self._on.setdefault(sites, []).append(matrix)

    def has(self, site: int, pattern: sp.csr_array) -> bool:
        for matrix in self._on.get((site,), ()):
            ratio = matrix.sum() / pattern.sum()
            if largest(matrix - ratio * pattern) < 1e-14 * largest(matrix):
                return True
        return False
