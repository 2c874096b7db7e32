"""Between blocks and matrices on the whole system or on some of its sites."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from ...linalg.blocks.layout import Blocks
from .recipe import Structure

_ENTRIES_AT_A_TIME = 1 << 24


def complex_blocks(blocks: Blocks, vector: np.ndarray) -> list[np.ndarray]:
    stored = (blocks.of(block, vector) for block in range(len(blocks.shapes)))
    if blocks.parts == 2:
        return [own[..., 0] + 1j * own[..., 1] for own in stored]
    return [(own + own.T) / 2 + 0.5j * (own - own.T) for own in (block[..., 0] for block in stored)]


def _columns(structure: Structure, blocks: list[np.ndarray], states: np.ndarray) -> np.ndarray:
    """Those of the whole matrix."""
    orbits = structure.orbits
    found = np.zeros((orbits.states.count, len(states)), complex)
    for (left, right), block in zip(structure.components, blocks, strict=True):
        rows = np.flatnonzero(orbits.label_of == left.label)
        columns = np.flatnonzero(orbits.label_of[states] == right.label)
        if len(columns):
            frames = right.isometries(states[columns]).conj().toarray()
            half = frames.reshape(-1, right.size) @ block.T / np.sqrt(left.partners)
            found[np.ix_(rows, columns)] += left.isometries(rows) @ half.reshape(len(columns), -1).T
    return found


def partial_trace(
    structure: Structure, blocks: list[np.ndarray], sites: Sequence[int] | None
) -> np.ndarray:
    """The matrix on some sites, or on all. One column of each orbit gives the others."""
    orbits, states = structure.orbits, structure.orbits.states
    every, step = np.arange(states.count), max(1, _ENTRIES_AT_A_TIME // states.count)
    if sites is None:
        (side, levels), signs = states.embedding(), np.ones(states.count)
    else:
        order = [*sites, *(site for site in range(len(states.dims)) if site not in sites)]
        steps, levels = states.steps(sites), states.levels(every, sites)
        side, signs = len(steps), states.signs(np.argsort(order), every)
    found = np.zeros((side, side), complex)
    for start in range(0, len(orbits.firsts), step):
        columns = _columns(structure, blocks, orbits.firsts[start : start + step])
        is_near = (orbits.orbit >= start) & (orbits.orbit < start + step)
        for element in np.unique(orbits.coset[is_near]):
            own = np.flatnonzero(is_near & (orbits.coset == element))[:, None]
            inverse = orbits.group.elements[orbits.group.inverse[element]]
            rows = every[None]
            if sites is not None:
                rows = states.find(states.codes(own) - steps[levels[own]] + steps)
            entries = columns[states.image(inverse)[rows], orbits.orbit[own] - start]
            entries *= (rows >= 0) * (signs * states.signs(inverse, every))[rows]
            entries *= (signs * orbits.sign)[own]
            if structure.characters is not None:
                entries *= structure.characters[element].conj()
            if sites is None:
                found[levels[own], levels] = entries
            else:
                np.add.at(found, levels[own[:, 0]], entries)
    return np.ascontiguousarray(found.T)


def projected(structure: Structure, matrix: np.ndarray) -> Iterator[np.ndarray]:
    """The blocks of the part of a matrix that lies in the sector."""
    side, places = structure.orbits.states.embedding()
    every, matrix = (
        np.arange(len(places)),
        matrix if side == len(places) else matrix[places][:, places],
    )
    for left, right in structure.components:
        rows, columns = left.isometries(every).conj().T.tocsr(), right.isometries(every).tocsc()
        yield sum(
            (rows[n * left.size : (n + 1) * left.size] @ matrix)
            @ columns[:, n * right.size : (n + 1) * right.size]
            for n in range(left.partners)
        ) / np.sqrt(left.partners)


def of_product(structure: Structure, factors: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The same for a density matrix on each site. No matrix on the whole system is formed."""
    states, every = structure.orbits.states, np.arange(structure.orbits.states.count)
    digits = states.digits(every)
    is_pure = all(abs(np.vdot(own, own) - 1) < 1e-14 for own in factors)
    kets = (own[:, (n := own.diagonal().argmax())] / np.sqrt(own[n, n]) for own in factors)
    ket = np.prod([own[levels] for own, levels in zip(kets, digits.T, strict=True)], axis=0)
    for part, _ in structure.components:
        isometries = part.isometries(every).tocsc()
        found = np.zeros((part.size, part.size), complex)
        # A symmetric operator is the same on all partners, so the first stands for them.
        first = isometries[:, : part.size]
        if is_pure:
            amplitudes = first.conj().T @ ket
            found += np.outer(amplitudes, amplitudes.conj())
        step = max(1, _ENTRIES_AT_A_TIME // states.count)
        for start in () if is_pure else range(0, part.size, step):
            image = first[:, start : start + step].toarray().astype(complex)
            for site, own in enumerate(factors):
                image = states.matrix({(site,): sp.csr_array(own)}) @ image
            found[:, start : start + step] = first.conj().T @ image
        yield np.sqrt(part.partners) * found
