"""Finding the modes that are truncated oscillators, whose top level should stay empty."""

from collections.abc import Iterator

import scipy.sparse as sp

from symmetry.local import largest

from .model import Model
from .observables import Expectation
from .operators import SiteOperator, annihilation, on_mode

POPULATED = 1e-4


def top_levels(model: Model) -> dict[str, Expectation]:
    """The top level's projector for each mode of 3 or more levels that has a or a² as a jump."""
    found = {}
    for name, site, lowering, top in _ladders(model):
        jumps = [
            m for term in model._jumps for sites, m in term.operator.pieces if sites == (site,)
        ]
        losses = lowering, lowering @ lowering
        if any(_proportional(jump, loss) for jump in jumps for loss in losses if loss.nnz > 1):
            found[name] = Expectation(SiteOperator((((site,), top),), model._site_dims))
    return found


def _ladders(model: Model) -> Iterator[tuple[str, int, sp.csr_array, sp.csr_array]]:
    for index, levels in enumerate(model.dims):
        if levels < 3:
            continue
        top = sp.csr_array(([1.0], ([levels - 1], [levels - 1])))
        if model._lattice is not None:
            yield f"site {index}", index, annihilation(levels), top
        else:
            lowering = on_mode(annihilation(levels), index, model.dims)
            yield f"mode {index}", 0, lowering, on_mode(top, index, model.dims)


def _proportional(matrix: sp.csr_array, pattern: sp.csr_array) -> bool:
    ratio = matrix.sum() / pattern.sum()
    return largest(matrix - ratio * pattern) < 1e-10 * largest(matrix)
