"""Which symmetries a Liouvillian has, and whether it has those that the user asks for."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product
from operator import methodcaller
from typing import Any

import numpy as np

from symmetry import group
from symmetry.basis import odd_letters
from symmetry.invariance import Invariance
from symmetry.kernels import MAX_STRINGS
from symmetry.local import LocalSum, Piece, combine, conserves_parity, is_invariant, parity_changes
from symmetry.sector import Sector
from symmetry.states import flipped

from ...errors import InputError, unknown_name
from ...models.liouvillian import Family
from ...models.model import Model
from .. import hilbert
from .superoperators import has_many_levels, of_family

_NAMES = ["auto", "none", "translation", "parity", "translation+parity"]
_MAX_MODES_TO_COMBINE, _MAX_SITES = 4, 64

Odd = tuple[np.ndarray, ...]


def is_auto(symmetry: Any) -> bool:
    return isinstance(symmetry, str) and symmetry == "auto"


def fits_orbits(model: Model, fields: Sequence[LocalSum] = ()) -> bool:
    """Whether every term is a superoperator on two sites at most, on a plain tensor product."""
    operators = [term.operator for term in model._terms]
    supports = [
        *(s for own in operators for s, _ in own.pieces),
        *(s for own in fields for s in own),
    ]
    is_plain = (
        not (model._fermions or model._max_excitations) and len(model._site_dims) <= _MAX_SITES
    )
    is_local = all(operator.channels is None for operator in operators)
    return is_plain and is_local and max(map(len, supports), default=0) <= 2


def is_in_reach_of_orbits(model: Model) -> bool:
    return fits_orbits(model) and model._side**2 <= MAX_STRINGS


class _OfStrings:
    """An `Invariance`, read off the superoperators that orbits are built from."""

    def __init__(self, families: Sequence[Family], dims: tuple[int, ...]) -> None:
        self._families, self._dims = families, dims

    def holds(self, permutation: np.ndarray) -> bool:
        return all(is_invariant(term, permutation, self._dims) for term in _terms(self._families))

    def conserves(self, odd: Odd) -> bool:
        return all(_conserves(family, odd) for family in self._families)

    def automorphisms(self, likely: Sequence[np.ndarray]) -> np.ndarray:
        terms = _terms(self._families) if len(self._dims) > 1 else []
        return group.automorphisms(terms, self._dims, likely)


def invariance(model: Model, families: Sequence[Family]) -> _OfStrings | Invariance:
    if fits_orbits(model):
        return _OfStrings(families, model._site_dims)
    return hilbert.invariance(model, families)


def symmetric_strings(model: Model, symmetry: Any, families: Sequence[Family]) -> Sector:
    """The fully symmetric sector, which holds the steady state.

    `symmetry` is "auto", "none", or what to use and check: "translation", "parity" and site
    permutations, in a list or with the names joined by "+".
    """
    dims, lattice, own = model._site_dims, model._lattice, invariance(model, families)
    conserved = filter(own.conserves, _parities(model))
    sector = partial(Sector, dims, fermions=model._fermions, max_excitations=model._max_excitations)

    def require(holds_for: Callable[[Any], bool], name: str) -> None:
        if not holds_for(own):
            each = (f.alone(t) for f in families for t in f.terms)
            breaking = (f.terms[0].label for f in each if not holds_for(invariance(model, [f])))
            raise InputError(
                f"{', '.join(dict.fromkeys(breaking)) or 'The model'} breaks {name}. "
                'Use symmetry = "auto", which keeps what is left.'
            )

    def checked(permutations: Sequence[np.ndarray], name: str) -> Sequence[np.ndarray]:
        require(lambda terms: all(map(terms.holds, permutations)), name)
        return permutations

    if is_auto(symmetry):
        return sector(
            own.automorphisms(lattice.translations if lattice else ()), next(conserved, None)
        )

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
            require(methodcaller("conserves", odd), "parity")
        elif symmetry != "none":
            raise unknown_name("symmetry", symmetry, _NAMES)
    return sector(group.bounded_subgroup(generators, len(dims)), odd)


def _terms(families: Sequence[Family]) -> list[LocalSum]:
    return [term for family in families for term in of_family(family)]


def _conserves(family: Family, odd: Odd) -> bool:
    """Where each jump has a parity the Hamiltonian decides, which spares a large superoperator."""
    if has_many_levels(family):
        own = [odd[0][: family.dims[0]]]
        if all(len(parity_changes(jump, own)) < 2 for jump in hilbert.jumps([family])):
            rounded = (combine([(1, local)]) for local in hilbert.hamiltonians(family))
            return all(conserves_parity(local, own) for local in rounded)
    return all(conserves_parity(term, odd) for term in of_family(family))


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
