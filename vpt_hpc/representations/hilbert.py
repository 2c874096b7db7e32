"""A family's terms as operators on the Hilbert space: their symmetry, states and charges."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.charges import Charges, Links, closed_classes
from symmetry.constraints import MAX_LISTED, ListedStates, as_table, at_most, count_at_most
from symmetry.invariance import Dissipator, Invariance, Sum
from symmetry.local import LocalSum, Piece, adjoint, combine, mapped, on_all_sites
from symmetry.states import MAX_STATES, States

from ..errors import TooLargeError
from ..machine import format_count
from ..models.liouvillian import Family, Liouvillian
from ..models.model import Model


def hamiltonians(family: Family) -> list[LocalSum]:
    """That of each L_k."""
    if "hamiltonians" not in family.memo:
        own = [{} if term.is_jump else dict(term.pieces) for term in family.terms]
        rows = (zip(row, own, strict=True) for row in family.mixing)
        family.memo["hamiltonians"] = [combine(row, entrywise=True) for row in rows]
    return family.memo["hamiltonians"]


def jumps(families: Iterable[Family]) -> list[LocalSum]:
    return [jump for family in families for term in family.terms for jump in term.jumps()]


def jump_pieces(families: Iterable[Family]) -> list[Piece]:
    return [piece for jump in jumps(families) for piece in jump.items()]


def no_jump_pattern(family: Family) -> LocalSum:
    """The moduli of the entries of H_eff, summed over its terms, if each jump is one piece."""
    if "no-jump pattern" not in family.memo:
        pieces = [piece for local in hamiltonians(family) for piece in local.items()]
        losses = mapped(lambda jump: sp.csr_array(jump.conj().T @ jump), jump_pieces([family]))
        moduli = ((1, dict([piece])) for piece in mapped(abs, pieces + losses))
        family.memo["no-jump pattern"] = combine(moduli, entrywise=True)
    return family.memo["no-jump pattern"]


def invariance(
    model: Model, families: Sequence[Family], fields: Sequence[LocalSum] = ()
) -> Invariance:
    """The symmetry that all points of the families share, and the fields too."""
    space = model._site_dims, model._fermions
    parts: list[Sum | Dissipator] = [Sum(list(field.items()), *space) for field in fields]
    for family in families:
        each = list(zip(family.terms, *family.generic_weights(), strict=True))
        pieces = [(p, w, size) for t, w, size in each if not t.is_jump for p in t.pieces]
        if pieces:
            own, weights, sizes = zip(*pieces, strict=True)
            parts.append(Sum(own, *space, np.array(weights), np.array(sizes)))
        if damping := [(term, weight) for term, weight, _ in each if term.is_jump]:
            channels = [
                sp.eye_array(len(t.pieces)) if t.channels is None else sp.coo_array(t.channels)
                for t, _ in damping
            ]
            rates = np.repeat([weight for _, weight in damping], [c.shape[0] for c in channels])
            own = tuple(piece for term, _ in damping for piece in term.pieces)
            parts.append(Dissipator(own, *space, sp.block_diag(channels, "csr"), rates))
    return Invariance(parts, model._site_dims)


def all_states(dims: Sequence[int], fermions: bool, limit: int | None) -> States:
    if (count := count_at_most(dims, limit)) > (most := MAX_LISTED if limit else MAX_STATES):
        raise TooLargeError(
            f"The model has {format_count(count)} states, and the limit is {most:,}. Use a smaller "
            "lattice, or a lower max_excitations."
        )
    return States(dims, fermions) if limit is None else at_most(dims, limit, fermions)


def model_states(model: Model) -> States:
    return all_states(model._site_dims, model._fermions, model._max_excitations)


def populated_states(
    families: Sequence[Family], fields: Sequence[LocalSum] = (), group: Any = ()
) -> States | None:
    """Those that the steady state and its response may reach, if they are known to be few.

    They are all that the terms lead to from one state that is surely populated. That finds a
    blockade, and never meets the states outside it. Fields may lack the symmetry of the `group`.
    """
    liouvillian = families[0]
    assert isinstance(liouvillian, Liouvillian)
    model, dims = liouvillian.model, liouvillian.dims
    energies = [local for family in families for local in hamiltonians(family)]
    is_wide = any(len(sites) > 2 for local in energies for sites in local)
    # Charges find the same in a space that can be listed, and faster if it is all there is.
    if liouvillian.populated is None or not (is_wide or model._side > MAX_LISTED):
        return None
    seed = as_table(liouvillian.populated[None], dims)
    found = ListedStates(dims, seed, model._fermions, model._max_excitations)
    with suppress(OverflowError):
        found = found.closure(energies, own := jumps(families))
        if fields:
            found = found.with_neighbours([*fields, *map(adjoint, fields)]).with_images(group)
            found = found.closure(energies, own)
        return found if found.count < model._side else None
    return None


def links(states: States, local: LocalSum) -> Iterator[Links]:
    """Where an operator has entries. Short pieces go one by one, which takes less memory."""
    if all(len(sites) <= 2 for sites in local):
        yield from (states.entries(piece, np.arange(states.count))[:2] for piece in local.items())
    else:
        yield states.matrix(local).nonzero()


def find_charges(
    states: States,
    families: Sequence[Family],
    permutations: Iterable[np.ndarray] = (),
    flip: np.ndarray | None = None,
) -> Charges:
    """The sets that H_eff and some permutations keep, and that a flip moves as a whole."""
    every, maps = np.arange(states.count), [states.matrix(j).nonzero() for j in jumps(families)]

    def keeping() -> Iterator[Links]:
        energies = [local for family in families for local in hamiltonians(family)]
        if all(len(sites) <= 2 for local in energies for sites in local):
            above = (mapped(lambda m: sp.triu(abs(m), 1, "csr"), own.items()) for own in energies)
            energies = [combine(((1, dict(own)) for own in above), entrywise=True)]
        yield from (found for local in energies for found in links(states, local))
        for rows, columns in maps:  # J†J joins the states that J takes to the same one
            (sources := np.zeros(states.count, int))[rows] = columns
            if np.any(sources[rows] != columns):
                yield sources[rows], columns
        yield from ((states.image(permutation), every) for permutation in permutations)

    flipping = None if flip is None else (states.image(flip), every)
    return Charges.finest(states.count, keeping(), maps, flipping)


def has_one_end(liouvillian: Liouvillian) -> bool:
    """Whether all basis states lead into one closed class, as one steady state requires."""
    pieces = [*no_jump_pattern(liouvillian).items(), *mapped(abs, jump_pieces([liouvillian]))]
    total = combine(((1, dict([piece])) for piece in pieces), entrywise=True)
    return len(closed_classes(on_all_sites(total, liouvillian.dims))[1]) == 1


def visited(charges: Charges, states: States, families: Sequence[Family]) -> np.ndarray:
    """The sets that an initial state among the families leads to, or else the steady state's."""
    assert isinstance(families[0], Liouvillian)
    if (occupied := families[-1].occupied) is None:
        return populated(charges, families[0])
    every = np.arange(states.count)
    each = [levels[states.levels(every, [site])] for site, levels in enumerate(occupied)]
    return charges.reached_from(np.unique(charges.labels[np.all(each, axis=0)]))


def populated(charges: Charges, liouvillian: Liouvillian) -> np.ndarray:
    """The sets that the steady state may occupy.

    A set that jumps lead out of can still hold a dark state, which the check for a second steady
    state must see. So sets are left out only where there is surely none.
    """
    closed = charges.closed_classes()
    is_confined = len(closed) == 1 and liouvillian.surely_unique.all()
    return closed[0] if is_confined else np.arange(charges.count)
