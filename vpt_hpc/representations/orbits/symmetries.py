"""Which symmetries a Liouvillian has, and whether it has those that the user asks for."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np

from symmetry import group
from symmetry.basis import odd_letters
from symmetry.local import LocalSum, combine, conserves_parity, is_invariant, parity_changes
from symmetry.sector import Sector
from symmetry.states import Piece, flipped

from ...errors import InputError, unknown_name
from ...models.liouvillian import Family
from ...models.model import Model
from .. import hilbert
from .superoperators import MANY_LEVELS, of_family, of_term

_NAMES = ["auto", "none", "translation", "parity", "translation+parity"]
_MAX_MODES_TO_COMBINE = 4

Odd = tuple[np.ndarray, ...]


def symmetric_strings(model: Model, symmetry: Any, families: Sequence[Family]) -> Sector:
    """The fully symmetric sector, which holds the steady state.

    `symmetry` is "auto", "none", or what to use and check: "translation", "parity" and site
    permutations, in a list or with the names joined by "+".
    """
    dims, lattice = model._site_dims, model._lattice
    conserved = (o for o in _parities(model) if all(_conserves(f, o) for f in families))

    def require(holds_for: Callable[[LocalSum], bool], name: str) -> None:
        if not all(map(holds_for, _terms(families))):
            each = (term for family in families for term in family.terms)
            culprits = dict.fromkeys(t.label for t in each if not holds_for(of_term(t, dims)))
            raise InputError(
                f"{', '.join(culprits) or 'The model'} breaks {name}. "
                'Use symmetry = "auto", which keeps what is left.'
            )

    def checked(permutations: Sequence[np.ndarray], name: str) -> Sequence[np.ndarray]:
        for permutation in permutations:
            require(partial(is_invariant, permutation=permutation, dims=dims), name)
        return permutations

    if isinstance(symmetry, str) and symmetry == "auto":
        likely = lattice.translations if lattice else ()
        found = group.automorphisms(_terms(families) if len(dims) > 1 else [], dims, likely)
        return Sector(dims, found, next(conserved, None))

    if not isinstance(symmetry, str | list | tuple):
        raise unknown_name("symmetry", symmetry, _NAMES)
    generators: list[np.ndarray] = []
    odd = None
    for part in symmetry.split("+") if isinstance(symmetry, str) else symmetry:
        if not isinstance(part, str):
            generators += checked([_permutation(part, len(dims))], f"the map {part}")
        elif part.strip() == "translation":
            if lattice is None or max(lattice.periods, default=1) == 1:
                raise InputError('Translations need a periodic lattice. Use symmetry = "auto".')
            generators += checked(lattice.translations, "translation symmetry")
        elif part.strip() == "parity":
            odd = odd or next(conserved, None) or next(_parities(model))
            require(partial(conserves_parity, odd=odd), "parity")
        elif symmetry != "none":
            raise unknown_name("symmetry", symmetry, _NAMES)
    return Sector(dims, group.bounded_subgroup(generators, len(dims)), odd)


def _terms(families: Sequence[Family]) -> list[LocalSum]:
    return [term for family in families for term in of_family(family)]


def _conserves(family: Family, odd: Odd) -> bool:
    """Where each jump has a parity the Hamiltonian decides, which spares a large superoperator."""
    if len(family.dims) == 1 and (levels := family.dims[0]) > MANY_LEVELS:
        own = [odd[0][:levels]]
        if all(len(parity_changes(dict([jump]), own)) < 2 for jump in hilbert.jumps([family])):
            rounded = (combine([(1, local)]) for local in hilbert.hamiltonians(family))
            return all(conserves_parity(local, own) for local in rounded)
    return all(conserves_parity(term, odd) for term in of_family(family))


def level_parities(strings: Sector) -> np.ndarray:
    """0 or 1 for each basis state, such that an operator is odd between those that differ."""
    each = zip(
        strings.dims,
        strings.odd or [np.zeros(max(strings.dims) + 1, int)] * len(strings.dims),
        strict=True,
    )
    own = (odd[1:3] if dim == 2 else odd[:dim] for dim, odd in each)
    return reduce(np.bitwise_xor.outer, own).ravel()


def with_flip(families: Sequence[Family]) -> np.ndarray | None:
    """A symmetry that reverses the levels of every site and permutes the sites, if there is any."""
    dims, images = families[0].dims, []
    for family in families:  # most models fail a quick test: their jumps lead down on the whole
        drifts = [term.is_jump * sum(_drift(p, dims) for p in term.pieces) for term in family.terms]
        if np.any(
            np.abs(family.mixing @ drifts) > 1e-9 * np.abs(family.mixing) @ np.abs(drifts) + 1e-12
        ):
            return None
    for family in map(copy, families):
        pieces = (tuple((sites, flipped(m)) for sites, m in term.pieces) for term in family.terms)
        family.terms = [replace(t, pieces=p) for t, p in zip(family.terms, pieces, strict=True)]
        family.memo = {}
        images.append(family)
    found = group.isomorphism(_terms(images), _terms(families), dims)
    return None if found is None else np.r_[found, len(dims) + 1, len(dims)]


def _drift(jump: Piece, dims: tuple[int, ...]) -> float:
    """How fast it raises the sum of the levels, in the fully mixed state."""
    sites, entries = jump[0], jump[1].tocoo()
    heights = np.indices([dims[site] for site in sites]).sum(axis=0).ravel()
    return np.abs(entries.data) ** 2 @ (heights[entries.row] - heights[entries.col]) / len(heights)


def _parities(model: Model) -> Iterator[Odd]:
    """(−1)ⁿ, where n counts the levels of all sites, or those of some modes of a plain model."""
    if model._lattice is not None:
        yield tuple(odd_letters(np.arange(dim) % 2) for dim in model.dims)
        return
    modes = model.dims
    levels = np.indices(modes).reshape(len(modes), -1)
    choices = product((1, 0), repeat=len(modes))
    for counted in choices if len(modes) <= _MAX_MODES_TO_COMBINE else [next(choices)]:
        if (odd_levels := counted @ levels % 2).any():
            yield (odd_letters(odd_levels),)


def _permutation(given: Any, site_count: int) -> np.ndarray:
    is_list = isinstance(given, Sequence | np.ndarray)
    if not is_list or sorted(map(str, given)) != sorted(map(str, range(site_count))):
        raise InputError(
            f"symmetry: {given!r} must list each site from 0 to {site_count - 1} once."
        )
    return np.array(given, np.int64)
