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

from ...errors import InputError, unknown_name
from ...models.liouvillian import Family
from ...models.model import Model
from .superoperators import of_family, of_term

_NAMES = ["auto", "none", "translation", "parity", "translation+parity"]
_MAX_MODES_TO_COMBINE = 4

Odd = tuple[np.ndarray, ...]


def symmetric_strings(model: Model, symmetry: Any, families: Sequence[Family]) -> Sector:
    """The fully symmetric sector, which holds the steady state.

    `symmetry` is "auto", "none", or what to use and check: "translation", "parity" and site
    permutations, in a list or with the names joined by "+".
    """
    dims, lattice = model._site_dims, model._lattice
    terms = [term for family in families for term in of_family(family)]
    conserved = (o for o in _parities(model) if all(conserves_parity(t, o) for t in terms))

    def require(holds_for: Callable[[LocalSum], bool], name: str) -> None:
        if not all(map(holds_for, terms)):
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
        found = group.automorphisms(terms, dims, likely)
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
