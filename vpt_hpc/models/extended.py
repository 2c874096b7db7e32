"""Liouvillians with further terms: some that an analysis weighs for itself, and periodic drives."""

from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.linalg

from ..errors import InputError
from .coefficients import Values
from .liouvillian import Family, LindbladTerm, Liouvillian, Span, affine_span, hermitian_parts
from .model import Model


class Extended(Liouvillian):
    """A Liouvillian whose last L_k have the weight 0, and make up some further groups of terms.

    Such an L_k belongs to the group `owners[k]`, in which it has the weights `extra[:, k]`. Sectors
    have only the symmetry that each group shares.
    """

    def __init__(
        self, model: Model, values: Values, count: int, groups: list[list[LindbladTerm]]
    ) -> None:
        self._sizes: list[int] = []
        super().__init__(model, values, count)
        self._sizes = list(map(len, groups))
        self.terms += [replace(t, when=str(n)) for n, group in enumerate(groups) for t in group]
        self._factor(affine_span)

    def _factor(self, span: Span) -> None:
        columns = np.reshape([t.weights / self.unit for t in self.terms], (-1, len(self.damping))).T
        ends = np.cumsum([0, len(self.terms) - sum(self._sizes), *self._sizes])
        weights, mixings = zip(*(span(columns[:, a:b]) for a, b in pairwise(ends)), strict=True)
        owners = np.repeat(np.arange(len(mixings)) - 1, list(map(len, mixings)))
        mixing = scipy.linalg.block_diag(*mixings)
        is_kept = mixing.any(axis=1) | (owners < 0)
        self.mixing, self.owners, both = (
            mixing[is_kept],
            owners[is_kept],
            np.hstack(weights)[:, is_kept],
        )
        self.weights, self.extra = both * (self.owners < 0), both * (self.owners >= 0)


class Periodic(Liouvillian):
    """A driven model, whose state is sought up to the harmonic `highest`.

    A term's `harmonic` is n if it goes with cos nωt, and −n with sin nωt. The last term has no
    pieces, and ω for its weights.
    """

    def __init__(self, model: Model, values: Values, count: int, highest: int) -> None:
        self.highest = highest
        super().__init__(model, values, count)
        for harmonic, terms in model._drives.items():
            for term in terms:
                amplitude = 2 * term.coefficient.at(values, count)
                for sign, own in (1, amplitude), (-1, -1j * amplitude):
                    self.terms += [
                        LindbladTerm(
                            term.label,
                            False,
                            (*part.items(),),
                            turned.real,
                            harmonic=sign * harmonic,
                        )
                        for part, turned in hermitian_parts(term, own)
                        if turned.real.any()
                    ]
        assert model._frequency is not None
        frequencies = model._frequency.at(values, count)
        if np.any((frequencies == 0) | (frequencies.imag != 0)):
            raise InputError(
                "The frequency must be real and not 0 at every point. A constant drive belongs in "
                "the hamiltonian."
            )
        self.terms.append(LindbladTerm("The frequency", False, (), frequencies.real))
        self._factor(affine_span)


def by_harmonic(family: Family) -> dict[int, Family]:
    """The parts of a periodic family, the constant one first. They have the same `weights`."""
    if "harmonics" not in family.memo:
        harmonics, found = np.array([term.harmonic for term in family.terms[:-1]], int), {}
        for harmonic in dict.fromkeys([0, *harmonics.tolist()]):
            part = found[harmonic] = copy(family)
            own, part.highest = np.flatnonzero(harmonics == harmonic), 0
            part.terms, part.mixing, part.memo = (
                [family.terms[n] for n in own],
                family.mixing[:, own],
                {},
            )
        family.memo["harmonics"] = found
    return family.memo["harmonics"]
