"""Lattices: sites, bonds, positions and translations."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

Bond = tuple[int, tuple[int, ...], int]
"""From a site of one cell, by a step in cells, to a site of the cell reached."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """Sites numbered from 0, and each neighbouring pair once.

    A regular lattice numbers its cells row by row, with the sites of a cell together, and has one
    translation for each side. Along an open side that translation is the identity.
    """

    site_count: int
    bonds: tuple[tuple[int, int], ...]
    positions: np.ndarray | None = None
    translations: tuple[np.ndarray, ...] = ()
    periods: tuple[int, ...] = ()
    cells: np.ndarray | None = None
    """For each site, the integer coordinates of its cell."""
    fermions: bool = False
    max_excitations: int | None = None
    staying: tuple[tuple[int, int], ...] = ()
    leaving: tuple[tuple[int, int], ...] = ()
    """The bonds of the infinite lattice that end inside this one, and those that end in a copy."""

    def translation_group(self) -> tuple[np.ndarray, np.ndarray]:
        """Every translation, and the number of steps it takes along each side."""
        steps = np.array(list(product(*map(range, self.periods))), np.int64)
        group = np.tile(np.arange(self.site_count), (len(steps), 1))
        for side, translation in enumerate(self.translations):
            for taken in range(1, self.periods[side]):
                moving = steps[:, side] >= taken
                group[moving] = translation[group[moving]]
        return group, steps


def regular(
    shape: Sequence[int],
    periodic: Sequence[bool],
    vectors: np.ndarray,
    cell_sites: np.ndarray,
    cell_bonds: Sequence[Bond],
) -> Lattice:
    """Repeat a unit cell along the primitive `vectors`."""
    per_cell = len(cell_sites)
    cells = np.array(list(np.ndindex(*shape)))

    def site_in(cell: np.ndarray, which: int | np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(cell.T), shape, mode="wrap") * per_cell + which

    bonds: dict[frozenset[int], tuple[int, int]] = {}
    links: tuple[list[tuple[int, int]], ...] = [], []
    for cell, (start, step, end) in product(cells, cell_bonds):
        reached = cell + step
        if np.all(np.array(periodic) | (is_inside := (reached >= 0) & (reached < shape))):
            pair = int(site_in(cell, start)), int(site_in(reached, end))
            links[not is_inside.all()].append(pair)
            if pair[0] != pair[1]:
                bonds.setdefault(frozenset(pair), pair)

    site_cells = np.repeat(cells, per_cell, axis=0)
    within = np.tile(np.arange(per_cell), len(cells))
    return Lattice(
        site_count=len(site_cells),
        bonds=tuple(bonds.values()),
        positions=site_cells @ vectors + cell_sites[within],
        translations=tuple(site_in(site_cells + step, within) for step in np.diag(periodic) * 1),
        periods=tuple(n if wraps else 1 for n, wraps in zip(shape, periodic, strict=True)),
        cells=site_cells,
        staying=tuple(links[0]),
        leaving=tuple(links[1]),
    )


def hypercubic(shape: Sequence[int], periodic: Sequence[bool]) -> Lattice:
    """A chain, a rectangle or a box."""
    axes = np.eye(len(shape), dtype=int)
    bonds = [(0, tuple(axis), 0) for axis in axes]
    return regular(shape, periodic, axes * 1.0, np.zeros((1, len(shape))), bonds)


_SIXTY_DEGREES = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])


def triangular(shape: Sequence[int], periodic: Sequence[bool]) -> Lattice:
    bonds = [(0, step, 0) for step in [(1, 0), (0, 1), (1, -1)]]
    return regular(shape, periodic, _SIXTY_DEGREES, np.zeros((1, 2)), bonds)


def honeycomb(shape: Sequence[int], periodic: Sequence[bool]) -> Lattice:
    """`shape` counts cells of two sites. Bonds have length 1."""
    vectors = np.sqrt(3) * _SIXTY_DEGREES
    bonds = [(1, step, 0) for step in [(0, 0), (1, 0), (0, 1)]]
    return regular(shape, periodic, vectors, np.array([[0, 0], vectors.sum(axis=0) / 3]), bonds)
