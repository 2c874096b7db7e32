"""A family's terms as local superoperators on strings, and the costs of their sparse blocks."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from symmetry import basis
from symmetry.local import LocalSum, Sites, combine

from ...machine import require_memory
from ...models.liouvillian import Family, LindbladTerm, Source
from ..costs import Costs


def of_family(family: Family, units: bool = False) -> list[LocalSum]:
    if (key := ("strings", units)) not in family.memo:
        parts = [of_term(term, family.dims, units) for term in family.terms]
        family.memo[key] = [combine(zip(row, parts, strict=True), units) for row in family.mixing]
    return family.memo[key]


def of_term(term: LindbladTerm, dims: tuple[int, ...], units: bool = False) -> LocalSum:
    for _, matrix in term.pieces:
        entries = matrix.shape[0] * (matrix.shape[0] + matrix.nnz) + term.is_jump * matrix.nnz**2
        remedy = "Use fewer levels, or describe it as a lattice."
        require_memory(200 * entries, f"The superoperator of {term.label}", remedy)
    return _summed(basis.dissipator if term.is_jump else basis.commutator, term.pieces, dims, units)


def of_source(source: Source, units: bool = False) -> LocalSum:
    def make(matrix: sp.csr_array, dims: list[int], units: bool) -> sp.csr_array:
        return basis.two_sided(source.left * matrix, source.right * matrix, dims, units)

    return _summed(make, source.operator.total().items(), source.operator.dims, units)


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


def block_costs(family: Family, size: int, units: bool) -> Costs:
    """Those of a real block of that size, from counting alone."""
    absolute = ({sites: abs(m) for sites, m in term.items()} for term in of_family(family, units))
    pattern = combine(zip(np.abs(family.weights).mean(axis=0), absolute, strict=True))
    off_diagonal = ((m.nnz - np.count_nonzero(m.diagonal())) / m.shape[0] for m in pattern.values())
    nonzeros = size * (1.0 + sum(off_diagonal))
    if len(family.dims) > 1 or not pattern:
        # A lattice's graph has no small separators, so its factors are half dense.
        row_norm = np.sqrt(sum(np.square(m.data).sum() / m.shape[0] for m in pattern.values()))
        return Costs(size, nonzeros, 0.5 * size**2, 0.2 * size**3, int(30 + 3 * row_norm), size / 4)
    graph = sp.csr_matrix(pattern[0,] + pattern[0,].T + sp.eye_array(pattern[0,].shape[0]))
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    # Each row's distance from its first entry to the diagonal, in a banded ordering.
    widths = 1.0 + position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    share = size / len(widths)
    entries, flops = share * widths.sum(), share**2 * np.square(widths).sum()
    # Modes are stiff: ILU needs far more iterations on them than on spins.
    return Costs(size, nonzeros, entries, flops, 2000, entries / size)
