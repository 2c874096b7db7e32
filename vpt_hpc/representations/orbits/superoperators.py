"""A family's terms as local superoperators on strings, and the costs of their sparse blocks."""

from collections.abc import Callable, Iterable
from itertools import product
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry import basis
from symmetry.local import LocalSum, Sites, combine, joined, mapped, widened

from ...machine import require_memory
from ...models.liouvillian import Family, LindbladTerm, Source
from .. import hilbert
from ..costs import STIFF, SparseCosts, band_widths

MANY_LEVELS = 100
"""Past this, the superoperator of a model on one site is not built just to plan with."""


def has_many_levels(family: Family) -> bool:
    is_large = len(family.dims) == 1 and family.dims[0] > MANY_LEVELS
    return is_large and not any(term.is_superoperator for term in family.terms)


def of_family(family: Family, units: bool = False) -> list[LocalSum]:
    if (key := ("strings", units)) not in family.memo:
        parts = [of_term(term, family.dims, units) for term in family.terms]
        family.memo[key] = [combine(zip(row, parts, strict=True), units) for row in family.mixing]
    return family.memo[key]


def of_term(term: LindbladTerm, dims: tuple[int, ...], units: bool = False) -> LocalSum:
    if term.is_superoperator:
        return _summed(basis.in_strings, term.pieces, dims, units)
    for _, matrix in term.pieces:
        entries = matrix.shape[0] * (matrix.shape[0] + matrix.nnz) + term.is_jump * matrix.nnz**2
        remedy = "Use fewer levels, or describe it as a lattice."
        require_memory(200 * entries, f"The superoperator of {term.label}", remedy)
    jump = basis.dissipator if term.has_loss else basis.gain
    return _summed(jump if term.is_jump else basis.commutator, term.pieces, dims, units)


def of_source(source: Source, units: bool = False) -> LocalSum:
    def make(matrix: sp.csr_array, dims: list[int], units: bool) -> sp.csr_array:
        return basis.two_sided(source.left * matrix, source.right * matrix, dims, units)

    if source.partner is None:
        return _summed(make, source.operator.total().items(), source.operator.dims, units)
    dims, parts = source.operator.dims, []
    for pair in product(*(own.items() for own in source.operators)):
        sites = joined(pair[0], pair[1], dims)[0]
        left, right = (widened(piece, sites, dims, False) for piece in pair)
        own = basis.sandwich(left, right, [dims[site] for site in sites], units)
        parts.append((source.left, {sites: own}))
    return combine(parts, units)


def _summed(
    make: Callable[..., sp.csr_array],
    pieces: Iterable[tuple[Sites, sp.csr_array]],
    dims: tuple[int, ...],
    units: bool,
) -> LocalSum:
    """Σ make(piece), computed once for each distinct matrix, as most bonds share theirs."""
    made: dict[tuple[Any, ...], sp.csr_array] = {}
    parts = []
    for sites, matrix in pieces:
        local_dims = [dims[site] for site in sites]
        key = *local_dims, matrix.data.tobytes(), matrix.indices.tobytes(), matrix.indptr.tobytes()
        if key not in made:
            made[key] = make(matrix, local_dims, units)
        parts.append((1, {sites: made[key]}))
    return combine(parts, units)


def block_costs(family: Family, size: int, units: bool, excluded: np.ndarray | None) -> SparseCosts:
    """Those of a real block of that size, from counting alone."""
    states = prod(family.dims)
    if has_many_levels(family):
        return _costs_from_levels(family, size)
    absolute = (dict(mapped(abs, term.items())) for term in of_family(family, units))
    pattern = combine(zip(np.abs(family.weights).mean(axis=0), absolute, strict=True))
    if excluded is not None:
        pattern = {sites: m[excluded == 0][:, excluded == 0] for sites, m in pattern.items()}
    off_diagonal = ((m.nnz - np.count_nonzero(m.diagonal())) / m.shape[0] for m in pattern.values())
    nonzeros = size * (1.0 + sum(off_diagonal))
    if len(family.dims) > 1 or not pattern:
        # A lattice's graph has no small separators, so its factors are half dense.
        row_norm = np.sqrt(sum(np.square(m.data).sum() / m.shape[0] for m in pattern.values()))
        factors = 0.5 * size**2, 0.2 * size**3
        return SparseCosts(size, nonzeros, *factors, int(30 + 3 * row_norm), size / 4, states)
    widths = band_widths(pattern[0,])
    share = size / len(widths)
    entries, flops = share * widths.sum(), share**2 * np.square(widths).sum()
    return SparseCosts(size, nonzeros, entries, flops, STIFF, entries / size, states)


def _costs_from_levels(family: Family, size: int) -> SparseCosts:
    """A cut through the levels cuts the Liouvillian once for each level on its other side."""
    (states,), jumps = family.dims, [abs(jump) for _, jump in hilbert.jump_pieces([family])]
    no_jump = hilbert.no_jump_pattern(family).get((0,), sp.csr_array((states, states)))
    beside = no_jump.nnz - np.count_nonzero(no_jump.diagonal())
    nonzeros = size * (2 + 2 * beside / states + sum((jump.nnz / states) ** 2 for jump in jumps))
    width = max(np.mean(band_widths(sum(jumps, no_jump)) - 1), 1) * size / states
    return SparseCosts(size, nonzeros, size * width, size * width**2, STIFF, width, states)
