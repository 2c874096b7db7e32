"""All sectors of momentum and parity, and the sector that a field leads into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from .invariance import Sum
from .lattice import Lattice
from .local import LocalSum, parity_changes
from .sector import Sector

_SAME = 1e-12


@dataclass(frozen=True, eq=False)
class Momentum:
    """A sector that holds Σⱼ exp(+2πi k·cellⱼ/L) Oⱼ. `parity` is None if there is none.

    Its `relation` has the number of a sector that it is the image of, the permutation that maps
    that one here, and whether the adjoint follows. A `mirror` is a symmetry of order two that
    turns k into −k.
    """

    k: tuple[int, ...]
    parity: int | None
    sector: Sector
    relation: tuple[int, np.ndarray, bool]
    mirror: np.ndarray | None

    @property
    def label(self) -> str:
        parts = [f"k=({','.join(map(str, self.k))})"] if self.k else []
        parts += [] if self.parity is None else [("even", "odd")[self.parity]]
        return " ".join(parts) or "all"


def momenta(
    symmetric: Sector, lattice: Lattice | None, is_symmetry: Callable[[np.ndarray], bool]
) -> list[Momentum]:
    """The sectors that are not empty, that of the steady state first.

    Along a side where only every n-th translation is a symmetry, k has 1/n of its range.
    """
    translations, steps, periods, counts = _translations(symmetric, lattice, is_symmetry)
    wavevectors = list(product(*map(range, counts)))
    turns = np.reshape(wavevectors, (len(wavevectors), -1)) / periods @ steps.T
    characters = np.exp(-2j * np.pi * turns)
    position = {element.tobytes(): n for n, element in enumerate(translations)}
    # For each g that keeps the translations a group, where t ↦ g⁻¹tg sends each of them.
    actions = []
    for element in symmetric.group:
        images = [position.get(t.tobytes()) for t in np.argsort(element)[translations[:, element]]]
        if None not in images:
            actions.append((element, np.array(images)))
    orders = np.array([images for _, images in actions])
    is_involution = np.array([np.array_equal(g[g], symmetric.group[0]) for g, _ in actions])

    def turning(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return np.abs(start[orders] - end).max(axis=1) < 1e-9

    found: list[Momentum] = []
    parities = [None] if symmetric.odd is None else [0, 1]
    for (k, own), parity in product(zip(wavevectors, characters, strict=True), parities):
        chosen = own if any(k) else None
        sector = replace(symmetric, group=translations, parity=parity or 0, characters=chosen)
        if not sector.size:
            continue
        relations = (
            (index, actions[match][0], is_conjugate)
            for index, other in enumerate(found)
            if other.relation[0] == index and other.parity == parity
            for is_conjugate in (False, True)
            for match in np.flatnonzero(
                turning(other.sector.phases, own.conj() if is_conjugate else own)
            )
        )
        relation = next(relations, (len(found), symmetric.group[0], False))
        mirrors = np.flatnonzero(turning(own, own.conj()) & is_involution)
        mirror = actions[mirrors[0]][0] if len(mirrors) else None
        found.append(Momentum(k, parity, sector, relation, mirror))
    return found


def _translations(
    symmetric: Sector, lattice: Lattice | None, is_symmetry: Callable[[np.ndarray], bool]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[int]]:
    """The translations that are symmetries, their steps, the periods, and how many k a side."""
    if lattice is None or not lattice.periods:
        return symmetric.group[:1], np.zeros((1, 0)), np.ones(0), []
    group, steps = lattice.translation_group()
    strides = []
    for side, period in enumerate(lattice.periods):
        along = np.flatnonzero((steps[:, side] > 0) & (steps[:, side] == steps.sum(axis=1)))
        strides.append(next((steps[n, side] for n in along if is_symmetry(group[n])), period))
    kept, periods = (steps % strides == 0).all(axis=1), np.array(lattice.periods)
    counts = (periods // strides).tolist() if kept.sum() > 1 else []
    return group[kept], steps[kept, : len(counts)], periods[: len(counts)], counts


def reached_sector(symmetric: Sector, products: Sequence[Sequence[LocalSum]]) -> Sector:
    """The smallest sector that holds the products of some operators with a symmetric one."""
    space, products = (symmetric.dims, symmetric.fermions), list(filter(all, products))
    sums = [[Sum(list(own.items()), *space) for own in each] for each in products] or [[]]
    factors = np.array(
        [[prod(own.factor(g) for own in each) for each in sums] for g in symmetric.group], complex
    )
    is_kept = np.abs(factors - factors[:, :1]).max(axis=1) < _SAME  # false if any is NaN
    phases, odd = factors[is_kept, 0], symmetric.odd
    each = ([parity_changes(own, symmetric.odd_levels) for own in some] for some in products if odd)
    changes = {sum(chosen) % 2 for possible in each for chosen in product(*possible)}
    return replace(
        symmetric,
        group=symmetric.group[is_kept],
        odd=odd if len(changes) < 2 else None,
        parity=int(changes == {1}),
        characters=None if np.abs(phases - 1).max() < _SAME else phases,
    )
