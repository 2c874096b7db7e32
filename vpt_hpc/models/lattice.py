"""Lattices as users build them, and the operators that live on them."""

from collections.abc import Callable, Iterable, Sequence
from itertools import permutations
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry import lattice as geometry
from symmetry.local import on_ascending_sites

from ..errors import InputError, TooLargeError
from .operators import SiteOperator, to_matrix

MAX_SITES = 64
MAX_LEVELS = 100_000

Periodic = bool | Sequence[bool]
Levels = int | Sequence[int]


class Lattice:
    """Sites numbered from 0, with bonds between them. The constructor takes any graph.

    `levels` is the dimension of every site, or of each. `positions` serve structure factors.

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
        self._geometry = geometry.Lattice(site_count, pairs, positions)

    @classmethod
    def chain(cls, length: int, *, periodic: bool = True, levels: Levels = 2) -> "Lattice":
        return cls._regular(geometry.hypercubic, length, 1, periodic, levels)

    @classmethod
    def square(
        cls, shape: Sequence[int], *, periodic: Periodic = True, levels: Levels = 2
    ) -> "Lattice":
        """A rectangle, numbered row by row. One side gives a chain, and three a box."""
        return cls._regular(geometry.hypercubic, shape, None, periodic, levels)

    @classmethod
    def triangular(
        cls, shape: Sequence[int], *, periodic: Periodic = True, levels: Levels = 2
    ) -> "Lattice":
        return cls._regular(geometry.triangular, shape, 2, periodic, levels)

    @classmethod
    def honeycomb(
        cls, shape: Sequence[int], *, periodic: Periodic = True, levels: Levels = 2
    ) -> "Lattice":
        """`shape` counts cells of two sites."""
        return cls._regular(geometry.honeycomb, shape, 2, periodic, levels)

    @classmethod
    def _regular(
        cls,
        build: Callable[..., geometry.Lattice],
        shape: Any,
        sides: int | None,
        periodic: Any,
        levels: Levels,
    ) -> "Lattice":
        shape = whole_numbers(shape, "shape", 1, sides)
        _check_site_count(prod(shape))
        wraps = list(periodic) if isinstance(periodic, list | tuple) else [periodic] * len(shape)
        if len(wraps) != len(shape) or not all(isinstance(w, bool | np.bool_) for w in wraps):
            raise InputError(f"periodic must be true or false, or one for each side: {periodic!r}.")
        built = build(shape, wraps)
        lattice = cls(built.site_count, levels=levels)
        lattice._geometry = built
        return lattice

    @property
    def site_count(self) -> int:
        return len(self._dims)

    @property
    def bonds(self) -> tuple[tuple[int, int], ...]:
        """Each neighbouring pair once, also along a periodic side of length 2."""
        return self._geometry.bonds

    def at(self, sites: int | Sequence[int], *operators: Any) -> SiteOperator:
        """An operator on one site or two: one matrix for them all, or one factor for each."""
        return self._place([self._sites(sites)], operators, None)

    def on_sites(self, operator: Any, *, weights: Sequence[complex] | None = None) -> SiteOperator:
        """Σᵢ wᵢ Oᵢ. As a jump, one channel wᵢ Oᵢ on each site."""
        return self._place([(site,) for site in range(self.site_count)], (operator,), weights)

    def on_bonds(self, *operators: Any, weights: Sequence[complex] | None = None) -> SiteOperator:
        """Σ w Aᵢ Bⱼ over the bonds (i, j), or the same for one two-site matrix."""
        return self._place(self.bonds, operators, weights)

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

    def _place(
        self, supports: Sequence[tuple[int, ...]], operators: Sequence[Any], weights: Any
    ) -> SiteOperator:
        weights = np.ones(len(supports)) if weights is None else np.asarray(weights)
        is_numeric = np.issubdtype(weights.dtype, np.number)
        if weights.shape != (len(supports),) or not is_numeric or not np.isfinite(weights).all():
            raise InputError(f"weights must be {len(supports)} finite numbers, one for each place.")
        factors = [to_matrix(operator, "The lattice operator") for operator in operators]
        sizes = [factor.shape[0] for factor in factors]
        pieces, made = [], dict[Any, sp.csr_array]()  # shared, so that later work is shared too
        for sites, weight in zip(supports, weights, strict=True):
            dims = [self._dims[site] for site in sites]
            if sizes not in (dims, [prod(dims)]):
                raise InputError(
                    f"Matrices of sizes {sizes} do not fit sites {sites}, with {dims} levels. "
                    "Give one matrix for each site, or one for them together."
                )
            if (key := (weight, *dims, *np.argsort(sites))) not in made:
                matrix = factors[0] if len(factors) == 1 else sp.kron(*factors, "csr")
                made[key] = on_ascending_sites(sites, weight * matrix, self._dims)[1]
            pieces.append((tuple(sorted(sites)), made[key]))
        return SiteOperator(tuple(pieces), self._dims, self._geometry)

    def _sites(self, given: Any, count: int | None = None) -> tuple[int, ...]:
        sites = whole_numbers(given, "Sites", 0, count)
        if max(sites) >= self.site_count or len(set(sites)) < len(sites) or len(sites) > 2:
            last = self.site_count - 1
            raise InputError(f"Sites {given}: give one or two different sites from 0 to {last}.")
        return sites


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
        raise TooLargeError(f"The lattice has {count:,} sites, and the limit is {MAX_SITES}.")
