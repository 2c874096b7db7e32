"""Which symmetries a Liouvillian has, and whether it has those that the user asks for."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from symmetry import group
from symmetry.basis import odd_letters
from symmetry.local import LocalSum, conserves_parity, is_invariant
from symmetry.sector import Sector

from ..errors import InputError, unknown_name
from .liouvillian import Liouvillian

_NAMES = ["auto", "none", "translation", "parity", "translation+parity"]
_MAX_MODES_TO_COMBINE = 4

Odd = tuple[np.ndarray, ...]


def steady_sector(liouvillian: Liouvillian, symmetry: Any) -> Sector:
    """The fully symmetric sector, which holds the steady state.

    `symmetry` is "auto", "none", or what to use and check: "translation", "parity" and site
    permutations, in a list or with the names joined by "+".
    """
    dims, lattice = liouvillian.dims, liouvillian.model._lattice
    if isinstance(symmetry, str) and symmetry == "auto":
        likely = lattice.translations if lattice else ()
        found = group.automorphisms(liouvillian.terms, dims, likely)
        return Sector(dims, found, _conserved_parity(liouvillian))

    if not isinstance(symmetry, str | list | tuple):
        raise unknown_name("symmetry", symmetry, _NAMES)
    generators: list[np.ndarray] = []
    odd = None
    for part in symmetry.split("+") if isinstance(symmetry, str) else symmetry:
        if not isinstance(part, str):
            generators += _checked(liouvillian, [_permutation(part, len(dims))], f"the map {part}")
        elif part.strip() == "translation":
            if lattice is None or max(lattice.periods, default=1) == 1:
                raise InputError('Translations need a periodic lattice. Use symmetry = "auto".')
            generators += _checked(liouvillian, lattice.translations, "translation symmetry")
        elif part.strip() == "parity":
            odd = _conserved_parity(liouvillian) or next(_parities(liouvillian))
            _require(liouvillian, partial(conserves_parity, odd=odd), "parity")
        elif symmetry != "none":
            raise unknown_name("symmetry", symmetry, _NAMES)
    return Sector(dims, group.bounded_subgroup(generators, len(dims)), odd)


def _parities(liouvillian: Liouvillian) -> Iterator[Odd]:
    """(−1)ⁿ, where n counts the levels of all sites, or those of some modes of a plain model."""
    if liouvillian.model._lattice is not None:
        yield tuple(odd_letters(np.arange(dim) % 2) for dim in liouvillian.dims)
        return
    modes = liouvillian.model.dims
    levels = np.indices(modes).reshape(len(modes), -1)
    choices = product((1, 0), repeat=len(modes))
    for counted in choices if len(modes) <= _MAX_MODES_TO_COMBINE else [next(choices)]:
        if (odd_levels := counted @ levels % 2).any():
            yield (odd_letters(odd_levels),)


def _conserved_parity(liouvillian: Liouvillian) -> Odd | None:
    for odd in _parities(liouvillian):
        if all(conserves_parity(term, odd) for term in liouvillian.terms):
            return odd
    return None


def _permutation(given: Any, site_count: int) -> np.ndarray:
    if not isinstance(given, Sequence | np.ndarray) or sorted(map(str, given)) != sorted(
        map(str, range(site_count))
    ):
        raise InputError(
            f"symmetry: {given!r} must list each site from 0 to {site_count - 1} once."
        )
    return np.array(given, np.int64)


def _checked(
    liouvillian: Liouvillian, permutations: Sequence[np.ndarray], name: str
) -> Sequence[np.ndarray]:
    for permutation in permutations:
        keeps = partial(is_invariant, permutation=permutation, dims=liouvillian.dims)
        _require(liouvillian, keeps, name)
    return permutations


def _require(liouvillian: Liouvillian, holds_for: Callable[[LocalSum], bool], name: str) -> None:
    if not all(map(holds_for, liouvillian.terms)):
        culprits = (g.label for g in liouvillian.generators if not holds_for(g.superoperator))
        raise InputError(
            f"{', '.join(dict.fromkeys(culprits)) or 'The model'} breaks {name}. "
            'Use symmetry = "auto", which keeps what is left.'
        )
