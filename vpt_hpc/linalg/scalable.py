"""Scaled unknowns, x = D z, in which a small residual vouches for the small entries too.

D is diagonal, with the size that each entry of x has. So z is of order 1 throughout, and solves
D⁻¹AD z = D⁻¹b.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..parallel import Team
from . import engine
from .operator import Action, Operator

NEGLIGIBLE = 1e-56
"""No entry is scaled by less than this much of the largest."""
_DECAY = 0.1
"""A scale is at least this much of its neighbours', or an accidental zero would blow its row up."""


class ScalableFamily(ABC):
    """The terms of A(w), in this rank's rows. Scales and vectors are whole on every rank.

    Each row of `traces` is a functional that the range of A lacks, and gets a border.
    """

    def __init__(self, team: Team, traces: np.ndarray) -> None:
        self.team, self.traces = team, traces
        self.size = traces.shape[1]
        self.rows = team.share(self.size)
        self.own = slice(self.rows.start, self.rows.stop)

    @abstractmethod
    def magnitudes(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """|A||x| in this rank's rows, for one x or a column for each row of `weights`."""

    @abstractmethod
    def images(self, vector: np.ndarray) -> np.ndarray:
        """This rank's rows of each term times a vector, as columns."""

    @abstractmethod
    def _scaled_operator(self, scale: np.ndarray) -> Operator: ...

    def _absolute_at(self, weights: np.ndarray) -> Action:
        return partial(self.magnitudes, weights)

    def scale_for(self, weights: np.ndarray, sizes: np.ndarray, floor: float = 0) -> np.ndarray:
        """A scale for entries of these sizes, under which no row of A(w) grows much."""
        scale = np.maximum(sizes, max(floor, NEGLIGIBLE * sizes.max(), 1e-200))
        absolute = self._absolute_at(weights)
        shares = _DECAY / np.maximum(absolute(np.ones(self.size)), 1e-300)
        while True:
            lifted = self.team.concatenate(shares * absolute(scale))
            if np.all(lifted <= 2 * scale):
                return np.maximum(scale, lifted)
            scale = np.maximum(scale, lifted)

    def pins(self, scale: np.ndarray) -> np.ndarray:
        """The rows of the border. Rounding errors end up there, so they are the largest."""
        return np.abs(self.traces * scale).argmax(axis=1)

    def operator(self, scale: np.ndarray) -> Operator:
        """D⁻¹A(w)D, with each scaled trace over its largest entry subtracted from that row."""
        operator = self._scaled_operator(scale)
        operator.is_scaled = True
        return operator

    def unscaled(self) -> Operator:
        return self._scaled_operator(np.ones(self.size))


class ScalableMatrices(ScalableFamily):
    """Sparse terms, which take any scale."""

    def __init__(self, team: Team, terms: Sequence[sp.csr_array], traces: np.ndarray) -> None:
        super().__init__(team, traces)
        self._terms = terms

    def _absolute_at(self, weights: np.ndarray) -> Action:
        parts = (abs(w) * abs(term) for w, term in zip(weights, self._terms, strict=True) if w)
        return sum(parts, sp.csr_array((len(self.rows), self.size))).dot

    def magnitudes(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        pairs = zip(self._terms, np.abs(weights).T, strict=True)
        return np.sum([abs(term) @ np.abs(vector) * weight for term, weight in pairs], axis=0)

    def images(self, vector: np.ndarray) -> np.ndarray:
        return np.column_stack([term @ vector for term in self._terms])

    def _scaled(self, term: sp.csr_array, scale: np.ndarray) -> sp.csr_array:
        """D⁻¹TD, for this rank's rows of T."""
        ratios = scale[term.indices] / np.repeat(scale[self.own], np.diff(term.indptr))
        return sp.csr_array((term.data * ratios, term.indices, term.indptr), term.shape)

    def _scaled_operator(self, scale: np.ndarray) -> Operator:
        border = sp.lil_array((len(self.rows), self.size)) if len(self.traces) else None
        for pin, trace in zip(self.pins(scale), self.traces * scale, strict=True):
            if border is not None and pin in self.rows:
                columns = np.flatnonzero(trace)
                border[[pin - self.rows.start], columns] = -trace[columns] / trace[pin]
        terms = (self._scaled(term, scale) for term in self._terms)
        rows = None if border is None else sp.csr_array(border)
        return engine().operator(self.team, self.size, terms, rows)
