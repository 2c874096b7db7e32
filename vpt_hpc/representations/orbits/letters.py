"""Which entries of ρ a model with superoperators needs, from the pattern of its matrix."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from symmetry.basis import diagonal_letters

from ...models.liouvillian import Family
from .superoperators import of_family


def _pattern(families: Sequence[Family]) -> sp.csr_array:
    terms = (abs(m) for own in families for term in of_family(own, True) for m in term.values())
    return sum(terms, sp.csr_array((families[0].dims[0] ** 2,) * 2))


def unreached(families: Sequence[Family]) -> np.ndarray:
    """The letters that no population feeds. The others hold a steady state."""
    pattern, populations = _pattern(families), diagonal_letters(families[0].dims[0])
    start = sp.csr_array((1 + 0 * populations, (populations, 0 * populations)), pattern.shape)
    found = np.ones(pattern.shape[0], bool)
    found[breadth_first_order(sp.csr_matrix((pattern + start).T), 0, True, False)] = False
    return found


def unmodelled(families: Sequence[Family]) -> np.ndarray:
    """The letters that the superoperators leave out, as PIQS does those between its blocks.

    They have no link with the populations, and a coherence among them never decays although its
    levels do. No completely positive term allows that.
    """
    pattern, populations = _pattern(families), diagonal_letters(families[0].dims[0])
    parts = connected_components(pattern, directed=False)[1]
    decays = pattern.diagonal().reshape(len(populations), -1)
    levels = np.add.outer(decays.diagonal(), decays.diagonal())
    is_frozen = ((decays + decays.T == 0) & (levels > 0)).ravel()
    return np.isin(parts, np.setdiff1d(parts[is_frozen], parts[populations]))
