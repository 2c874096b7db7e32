"""Levels that the dynamics empties for good, and the observables that are therefore zero."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np
import scipy.sparse as sp

from symmetry.charges import closed_classes
from symmetry.local import LocalSum, Sites, on_all_sites

from .liouvillian import Liouvillian

_MAX_STATES = 1 << 16
_CANCELLED = 4 * np.finfo(float).eps


def vanishing(
    liouvillian: Liouvillian, points: np.ndarray, operators: Sequence[LocalSum]
) -> np.ndarray:
    """For each point and operator: whether it has no entry among the levels that stay populated.

    Levels that H_eff and the jumps never lead out of hold a steady state, so a unique one is there.
    """
    dims = liouvillian.dims
    found = np.zeros((len(points), len(operators)), bool)
    if not _is_plain_to_see(liouvillian):
        return found
    patterns = [on_all_sites({s: abs(m) for s, m in local.items()}, dims) for local in operators]
    for rows, links in _links(liouvillian, points):
        kept = np.isin(*closed_classes(on_all_sites(links, dims))).astype(float)
        found[rows] = [not kept @ (pattern @ kept) for pattern in patterns]
    return found


def _is_plain_to_see(liouvillian: Liouvillian) -> bool:
    """Whether the pieces show all transitions, in a space that is worth listing."""
    terms, states = liouvillian.terms, prod(liouvillian.dims)
    if liouvillian.highest or any(
        term.is_superoperator or term.channels is not None for term in terms
    ):
        return False
    return states <= _MAX_STATES and liouvillian.model._side == states


def _links(liouvillian: Liouvillian, points: np.ndarray) -> Iterator[tuple[np.ndarray, LocalSum]]:
    """Each set of points with the same transitions between levels, and those as local matrices."""
    terms, dims = liouvillian.terms, liouvillian.dims
    entries: dict[Sites, list[tuple[np.ndarray, ...]]] = {}
    for index, term in enumerate(terms):
        for sites, matrix in term.pieces:
            is_jump = term.is_jump
            parts = [abs(matrix), -0.5j * matrix.conj().T @ matrix] if is_jump else [matrix]
            # Jumps cannot cancel, so they are kept apart from the entries of H_eff.
            for is_apart, part in enumerate(map(sp.coo_array, reversed(parts))):
                keys = 2 * (part.row.astype(np.int64) * part.shape[0] + part.col) + is_apart
                entries.setdefault(sites, []).append((keys, np.full(part.nnz, index), part.data))
    places, tables = {}, [np.zeros((0, len(terms)), complex)]
    for sites, found in entries.items():
        keys, columns, values = map(np.concatenate, zip(*found, strict=True))
        distinct, rows = np.unique(keys, return_inverse=True)
        places[sites] = np.divmod(distinct // 2, prod(dims[site] for site in sites))
        shape = len(distinct), len(terms)
        tables.append(sp.coo_array((values, (rows, columns)), shape).toarray())
    table = np.vstack(tables)
    # An entry that one term makes vanishes with that term's weight, whatever its value.
    is_single = np.count_nonzero(table, axis=1) == 1
    table[is_single] = table[is_single] != 0
    table, kinds = np.unique(table, axis=0, return_inverse=True)
    weights = np.reshape([t.weights[points] for t in terms], (-1, len(points))).T
    is_there = np.abs(weights @ table.T) > _CANCELLED * (np.abs(weights) @ np.abs(table).T)
    cases, case_of = np.unique(is_there, axis=0, return_inverse=True)
    for number, case in enumerate(cases):
        links, start = {}, 0
        for sites, (to, source) in places.items():
            kept, start = case[kinds.ravel()[start : start + len(to)]], start + len(to)
            size = prod(dims[site] for site in sites)
            links[sites] = sp.csr_array((1.0 * kept[kept], (to[kept], source[kept])), (size, size))
        yield np.flatnonzero(case_of.ravel() == number), links
