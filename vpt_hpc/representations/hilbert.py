"""A family's terms as operators on the Hilbert space, and the charges that they conserve."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from symmetry.charges import Charges, closed_classes
from symmetry.local import LocalSum, combine, mapped, on_all_sites
from symmetry.states import Piece, States

from ..models.liouvillian import Family, Liouvillian


def hamiltonians(family: Family) -> list[LocalSum]:
    """That of each L_k."""
    if "hamiltonians" not in family.memo:
        own = [{} if term.is_jump else dict(term.pieces) for term in family.terms]
        rows = (zip(row, own, strict=True) for row in family.mixing)
        family.memo["hamiltonians"] = [combine(row, entrywise=True) for row in rows]
    return family.memo["hamiltonians"]


def jumps(families: Iterable[Family]) -> list[Piece]:
    terms = (term for family in families for term in family.terms if term.is_jump)
    return [piece for term in terms for piece in term.pieces]


def loss(jump: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(jump.conj().T @ jump)


def no_jump_pattern(families: Sequence[Family]) -> LocalSum:
    """The moduli of the entries of H_eff, summed over its terms."""
    pieces = [piece for own in families for h in hamiltonians(own) for piece in h.items()]
    moduli = mapped(abs, pieces + mapped(loss, jumps(families)))
    return combine(((1, dict([piece])) for piece in moduli), entrywise=True)


def find_charges(
    families: Sequence[Family],
    permutations: Iterable[np.ndarray] = (),
    flip: np.ndarray | None = None,
) -> Charges:
    keeping, states = no_jump_pattern(families).items(), States(families[0].dims)
    return Charges.finest(states, keeping, jumps(families), permutations, flip)


def has_one_end(liouvillian: Liouvillian) -> bool:
    """Whether all basis states lead into one closed class, as one steady state requires."""
    pieces = [*no_jump_pattern([liouvillian]).items(), *mapped(abs, jumps([liouvillian]))]
    links = combine(((1, dict([piece])) for piece in pieces), entrywise=True)
    return len(closed_classes(on_all_sites(links, liouvillian.dims))[1]) == 1


def populated(charges: Charges, liouvillian: Liouvillian) -> np.ndarray:
    """The sets that the steady state may occupy.

    A set that jumps lead out of can still hold a dark state, which the check for a second steady
    state must see. So sets are left out only where there is surely none.
    """
    closed = charges.closed_classes()
    is_confined = len(closed) == 1 and liouvillian.surely_unique.all()
    return closed[0] if is_confined else np.arange(charges.count)
