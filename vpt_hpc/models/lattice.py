"""Lattices as users build them, and the operators that live on them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, permutations
from math import prod
from numbers import Integral
from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry import lattice as geometry
from symmetry.local import on_ascending_sites, widened

from ..errors import InputError, TooLargeError
from .operators import MAX_PIECE, Bond, SiteOperator, to_matrix
from .rates import channels_of

MAX_SITES = 1000
MAX_LEVELS = 100_000

Periodic = bool | Sequence[bool]
Levels = int | Sequence[int]


class Lattice:
    """Sites numbered from 0, with bonds between them. The constructor takes any graph.

    `levels` is the dimension of every site, or of each. `positions` serve structure factors.
    With `fermions`, each site is one mode, and level 1 is filled. With `max_excitations`, only
    states whose level numbers add up to no more than that are kept.

    >>> ring = Lattice.chain(4)
    >>> ring.bonds
    ((0, 1), (1, 2), (2, 3), (3, 0))
    """

    def __init__(
        self,
        site_count: int,
        bonds: Iterable[Sequence[int]] = (),
        *,
        levels: Levels = 2,
        positions: Any = None,
        fermions: bool = False,
        max_excitations: int | None = None,
    ) -> None:
        _check_site_count(whole_numbers(site_count, "The number of sites", 1, 1)[0])
        dims = whole_numbers(levels, "levels", 2)
        self._dims = dims * site_count if len(dims) == 1 else dims
        if len(self._dims) != site_count:
            raise InputError(f"levels has {len(dims)} entries. Give one, or one for each site.")
        pairs = tuple((i, j) for i, j in (self._sites(bond, 2) for bond in bonds))
        if len(set(map(frozenset, pairs))) < len(pairs):
            raise InputError("A bond is listed twice. List each pair once, and use weights.")
        if positions is not None:
            positions = np.array(positions, float)
            if positions.shape[:1] != (site_count,) or not np.isfinite(positions).all():
                raise InputError("positions must have one finite row for each site.")
            positions = positions.reshape(site_count, -1)
        if not isinstance(fermions, bool | np.bool_) or (fermions and max(dims) > 2):
            raise InputError(
                "fermions must be true or false, and a site of fermions has two levels. Give each "
                "spin or orbital a site of its own."
            )
        if (limit := max_excitations) is not None:
            (limit,) = whole_numbers(limit, "max_excitations", 1, 1)
            limit = limit if limit < sum(self._dims) - site_count else None
        self._geometry = geometry.Lattice(
            site_count, pairs, positions, fermions=bool(fermions), max_excitations=limit
        )
        self._made: dict[tuple[bytes, ...], dict[Any, sp.csr_array]] = {}

    @classmethod
    def chain(
        cls,
        length: int,
        *,
        periodic: Periodic = True,
        levels: Levels = 2,
        fermions: bool = False,
        max_excitations: int | None = None,
    ) -> "Lattice":
        built = _regular(geometry.hypercubic, length, 1, periodic)
        return cls._on(built, levels, fermions, max_excitations)

    @classmethod
    def square(
        cls,
        shape: Sequence[int],
        *,
        periodic: Periodic = True,
        levels: Levels = 2,
        fermions: bool = False,
        max_excitations: int | None = None,
    ) -> "Lattice":
        """A rectangle, numbered row by row. One side gives a chain, and three a box."""
        built = _regular(geometry.hypercubic, shape, None, periodic)
        return cls._on(built, levels, fermions, max_excitations)

    @classmethod
    def triangular(
        cls,
        shape: Sequence[int],
        *,
        periodic: Periodic = True,
        levels: Levels = 2,
        fermions: bool = False,
        max_excitations: int | None = None,
    ) -> "Lattice":
        built = _regular(geometry.triangular, shape, 2, periodic)
        return cls._on(built, levels, fermions, max_excitations)

    @classmethod
    def honeycomb(
        cls,
        shape: Sequence[int],
        *,
        periodic: Periodic = True,
        levels: Levels = 2,
        fermions: bool = False,
        max_excitations: int | None = None,
    ) -> "Lattice":
        """`shape` counts cells of two sites."""
        built = _regular(geometry.honeycomb, shape, 2, periodic)
        return cls._on(built, levels, fermions, max_excitations)

    @classmethod
    def complete(
        cls,
        site_count: int,
        *,
        levels: Levels = 2,
        fermions: bool = False,
        max_excitations: int | None = None,
    ) -> "Lattice":
        """Every pair of sites is a bond."""
        _check_site_count(count := whole_numbers(site_count, "The number of sites", 1, 1)[0])
        built = geometry.Lattice(count, tuple(combinations(range(count), 2)))
        return cls._on(built, levels, fermions, max_excitations)

    @classmethod
    def _on(
        cls, built: geometry.Lattice, levels: Levels, fermions: bool, limit: int | None
    ) -> "Lattice":
        lattice = cls(built.site_count, levels=levels, fermions=fermions, max_excitations=limit)
        limit = lattice._geometry.max_excitations
        lattice._geometry = replace(built, fermions=bool(fermions), max_excitations=limit)
        return lattice

    @property
    def site_count(self) -> int:
        return len(self._dims)

    @property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """Each neighbouring pair once, also along a periodic side of length 2."""
        return self._geometry.bonds

    def at(self, sites: int | Sequence[int], *operators: Any) -> SiteOperator:
        """An operator on some sites: one matrix for them all, or the product of one for each."""
        return self._place([self._sites(sites)], operators, None)

    def on_sites(self, operator: Any, *, weights: Sequence[complex] | None = None) -> SiteOperator:
        """Σᵢ wᵢ Oᵢ. As a jump, one channel wᵢ Oᵢ on each site."""
        return self._place([(site,) for site in range(self.site_count)], (operator,), weights)

    def on_bonds(self, *operators: Any, weights: Sequence[complex] | None = None) -> SiteOperator:
        """Σ w Aᵢ Bⱼ over the bonds (i, j), or the same for one two-site matrix."""
        found, own = self._place(self.bonds, operators, weights), self._geometry
        if weights is not None or not own.leaving or len(set(self._dims)) > 1 or own.fermions:
            return replace(found, bonds=None)
        matrix = self._product([to_matrix(factor, "The lattice operator") for factor in operators])
        if matrix.shape[0] != self._dims[0] ** 2:
            raise InputError(f"These matrices do not fit two sites of {self._dims[0]} levels.")
        ends = (own.staying, False), (own.leaving, True)
        bonds = tuple(Bond(pair, matrix, leaves) for pairs, leaves in ends for pair in pairs)
        return replace(found, bonds=bonds, loose=())

    def fourier(self, k: float | Sequence[float], *operators: Any) -> SiteOperator:
        """Aₖ = Σⱼ exp(−ik·rⱼ) Aⱼ/√N, or for two operators the product A₋ₖBₖ.

        The product's expectation value is the static structure factor. Bonds of the built-in
        lattices have length 1, and `k` has one component for each of their sides.

        >>> from vpt_hpc import models, steady_state
        >>> state = steady_state(models.xyz((4,)), {"Jx": 1, "Jy": 1, "Jz": 1, "gamma": 1})
        >>> z = [[1, 0], [0, -1]]
        >>> round(state.expect(Lattice.chain(4).fourier(0, z, z)), 6)
        4.0
        """
        positions, count = self._geometry.positions, self.site_count
        if positions is None:
            raise InputError("This lattice has no positions. Give Lattice(..., positions=...).")
        wavevector, sides = np.atleast_1d(k), positions.shape[1]
        is_real = wavevector.dtype.kind in "iuf" and np.isfinite(wavevector).all()
        if not is_real or wavevector.shape != (sides,) or len(operators) not in (1, 2):
            raise InputError(f"fourier takes k, as {sides} real number(s), and 1 or 2 operators.")
        phases = np.exp(-1j * positions @ wavevector) / np.sqrt(count)
        if len(operators) == 1:
            return self.on_sites(operators[0], weights=phases)
        first, second = (self.on_sites(operator).pieces[0][1] for operator in operators)
        pairs = list(permutations(range(count), 2))
        apart = self._place(pairs, operators, [phases[i].conj() * phases[j] for i, j in pairs])
        return self.on_sites(first @ second / count) + apart

    def correlated(self, operator: Any, rates: Any) -> SiteOperator:
        """The jump Σ rates[i][j] (Aᵢ ρ Aⱼ† − {Aⱼ†Aᵢ, ρ}/2), for a Hermitian and positive matrix.

        >>> from vpt_hpc import Model, steady_state
        >>> pair, lower = Lattice.chain(2), [[0, 1], [0, 0]]
        >>> jumps = [pair.correlated(lower, [[1, 0.5], [0.5, 1]]), pair.on_sites(lower).dag()]
        >>> round(steady_state(Model([], jumps)).expect(pair.at(0, [[0, 0], [0, 1]])), 6)
        0.5
        """
        channels = channels_of(rates, self.site_count)
        sites = np.flatnonzero(channels.any(axis=0)).tolist()
        own = self._place([(site,) for site in sites], (operator,), None)
        return replace(own, channels=channels[:, sites], is_correlated=True)

    def _place(
        self, supports: Sequence[tuple[int, ...]], operators: Sequence[Any], weights: Any
    ) -> SiteOperator:
        weights = np.ones(len(supports)) if weights is None else np.asarray(weights)
        is_numeric = np.issubdtype(weights.dtype, np.number)
        if weights.shape != (len(supports),) or not is_numeric or not np.isfinite(weights).all():
            raise InputError(f"weights must be {len(supports)} finite numbers, one for each place.")
        factors = [to_matrix(operator, "The lattice operator") for operator in operators]
        sizes = [factor.shape[0] for factor in factors]
        # Equal matrices are one object, so that later work on them is done once.
        content = tuple(a.tobytes() for f in factors for a in (f.data, f.indices, f.indptr))
        pieces, made = [], self._made.setdefault(content, {})
        for sites, weight in zip(supports, weights.tolist(), strict=True):
            dims = [self._dims[site] for site in sites]
            if sizes not in (dims, [prod(dims)]):
                if not weight:  # such as a cavity among atoms
                    continue
                raise InputError(
                    f"Matrices of sizes {sizes} do not fit sites {sites}, with {dims} levels. "
                    "Give one matrix for each site or one for them together, or the weight 0."
                )
            if (
                key := (weight, *dims, *sorted(range(len(sites)), key=sites.__getitem__))
            ) not in made:
                matrix, fermions = weight * self._product(factors), self._geometry.fermions
                made[key] = on_ascending_sites(sites, matrix, self._dims, fermions)[1]
            pieces.append((tuple(sorted(sites)), made[key]))
        return SiteOperator(tuple(pieces), self._dims, self._geometry)

    def _product(self, factors: list[sp.csr_array]) -> sp.csr_array:
        """That of one factor on each of some sites, with those in the order given."""
        if (size := prod(factor.shape[0] for factor in factors)) > MAX_PIECE:
            raise TooLargeError(
                f"An operator on these sites has {size:.3g} levels, and the limit is "
                f"{MAX_PIECE:,}. Use fewer sites."
            )
        if not self._geometry.fermions or len(factors) == 1:
            return reduce(lambda left, right: sp.kron(left, right, "csr"), factors)
        sites = tuple(range(len(factors)))
        return reduce(matmul, (widened(((n,), factors[n]), sites, self._dims, True) for n in sites))

    def _sites(self, given: Any, count: int | None = None) -> tuple[int, ...]:
        sites = whole_numbers(given, "Sites", 0, count)
        if max(sites) >= self.site_count or len(set(sites)) < len(sites):
            last = self.site_count - 1
            raise InputError(f"Sites {given}: give different sites from 0 to {last}.")
        return sites


def _regular(
    build: Callable[..., geometry.Lattice], shape: Any, sides: int | None, periodic: Any
) -> geometry.Lattice:
    shape = whole_numbers(shape, "shape", 1, sides)
    _check_site_count(prod(shape))
    wraps = list(periodic) if isinstance(periodic, list | tuple) else [periodic] * len(shape)
    if len(wraps) != len(shape) or not all(isinstance(w, bool | np.bool_) for w in wraps):
        raise InputError(f"periodic must be true or false, or one for each side: {periodic!r}.")
    return build(shape, wraps)


def whole_numbers(given: Any, name: str, least: int, count: int | None = None) -> tuple[int, ...]:
    """One whole number or a list of them, checked."""
    numbers = tuple(given) if isinstance(given, list | tuple | range | np.ndarray) else (given,)
    are_whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in numbers)
    if not numbers or not are_whole or min(numbers) < least or count not in (None, len(numbers)):
        amount = {None: "whole numbers", 1: "a whole number"}.get(count, f"{count} whole numbers")
        raise InputError(f"{name} must be {amount}, {least} or more, not {given!r}.")
    if max(numbers) > MAX_LEVELS:
        raise TooLargeError(f"{name} is {given!r}, and the limit is {MAX_LEVELS:,}.")
    return tuple(map(int, numbers))


def _check_site_count(count: int) -> None:
    if count > MAX_SITES:
        raise TooLargeError(f"The lattice has {count:,} sites, and the limit is {MAX_SITES:,}.")
