"""A family's terms on the reduced space, where they make a Lindbladian of their own."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from symmetry.group import shuffles
from symmetry.invariance import Sum
from symmetry.local import LocalSum, Piece, joined, widened
from symmetry.schur import Emitters

from ...models.liouvillian import Family, LindbladTerm
from .. import hilbert


class Jump(NamedTuple):
    """R ↦ w `left` R `right`†, with a w for each L_k."""

    left: sp.csr_array
    right: sp.csr_array
    weights: np.ndarray


class Reduced(NamedTuple):
    """The G = −iH_eff of each L_k, and the jumps."""

    generators: list[sp.csr_array]
    jumps: list[Jump]


def reduced(space: Emitters, family: Family) -> Reduced:
    if (key := ("reduced", space)) not in family.memo:
        generators = [-1j * space.operator(local) for local in hilbert.hamiltonians(family)]
        jumps: list[Jump] = []
        for own, loss, weights in _dissipators(space, family):
            jumps += [Jump(left, right, weights) for left, right in own if left.nnz * right.nnz]
            generators = [
                g - w / 2 * loss if w else g for g, w in zip(generators, weights, strict=True)
            ]
        family.memo[key] = Reduced(generators, jumps)
    return family.memo[key]


def _dissipators(
    space: Emitters, family: Family
) -> Iterator[tuple[list[tuple[sp.csr_array, sp.csr_array]], sp.csr_array, np.ndarray]]:
    """The two sides of some jumps, their J†J, and their weights.

    A symmetric channel acts within each λ. Any other is a sum of AρB† over pairs of its pieces,
    of which there are few kinds.
    """
    dims, pairs = family.dims, dict[tuple, list]()
    for term, weights in zip(family.terms, family.mixing.T, strict=True):
        if term.channels is not None and all(_is_symmetric(space, j, dims) for j in term.jumps()):
            for jump in map(space.operator, term.jumps()):
                yield [(jump, jump)], term.has_loss * jump.conj().T @ jump, weights
        elif term.is_jump:
            for left, right, rate in _pairs(term):
                sites, key = joined(left, right, dims)
                own = pairs.setdefault(
                    (term.has_loss, key, space.kinds(sites)), [left, right, sites, 0]
                )
                own[3] = own[3] + rate * weights
    for (has_loss, *_), (left, right, sites, weights) in pairs.items():
        first, second = (widened(piece, sites, dims, False) for piece in (left, right))
        kraus, loss = (
            space.kraus(space.kinds(sites), first),
            {sites: second.conj().T @ first} if has_loss else {},
        )
        others = kraus if left is right else space.kraus(space.kinds(sites), second)
        yield list(zip(kraus, others, strict=True)), space.operator(loss), weights.real
        if weights.imag.any():
            turned = [1j * matrix for matrix in kraus]
            yield list(zip(turned, others, strict=True)), 1j * space.operator(loss), weights.imag


def _is_symmetric(space: Emitters, jump: LocalSum, dims: tuple[int, ...]) -> bool:
    moves = (move for sites in space.classes for move in shuffles(sites, len(dims)))
    return all(map(Sum(list(jump.items()), dims, False).holds, moves))


def _pairs(term: LindbladTerm) -> Iterator[tuple[Piece, Piece, complex]]:
    if term.channels is None:
        return ((piece, piece, 1) for piece in term.pieces)
    rates = (term.channels.T @ term.channels.conj()).ravel().tolist()
    each = zip(product(term.pieces, term.pieces), rates, strict=True)
    return ((left, right, rate) for (left, right), rate in each if rate)
