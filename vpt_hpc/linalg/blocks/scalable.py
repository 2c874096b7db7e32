"""Blocks in scaled unknowns. A scale is l_m r_n on each block: a similarity of its terms."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..operator import Operator
from ..scalable import ScalableFamily
from .operator import BlockOperator
from .terms import Terms

_EQUILIBRATIONS = 10


class ScalableBlocks(ScalableFamily):
    """Terms on blocks, and then `shift` times the identity unless that is 0."""

    def __init__(self, terms: Terms, shift: complex, traces: np.ndarray) -> None:
        super().__init__(terms.layout.team, traces)
        self._terms, self._shift, self._blocks = terms, shift, terms.layout.blocks

    def _unbordered(self, terms: Terms, shift: complex) -> Operator:
        return BlockOperator(terms, shift, *[sp.csr_array((0, self.size))] * 2)

    @cached_property
    def _absolute(self) -> Operator:
        return self._unbordered(self._terms.absolute(), abs(self._shift))

    def _moduli(self, vector: np.ndarray) -> np.ndarray:
        """The larger of the two numbers that hold each complex entry, in place of both."""
        found = np.abs(vector)
        for block in range(len(self._blocks.shapes)):
            own = self._blocks.of(block, found)
            own[:] = np.maximum(own, own[..., ::-1] if own.shape[2] == 2 else own.swapaxes(0, 1))
        return found

    def magnitudes(self, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if weights.ndim == 2:
            return np.column_stack(list(map(self.magnitudes, weights, vector.T)))
        return np.abs(self._absolute.apply(np.abs(weights), self._moduli(vector)[self.own]))

    def images(self, vector: np.ndarray) -> np.ndarray:
        operator = self._unbordered(self._terms, self._shift)
        terms = range(operator.term_count)
        return np.column_stack([operator.apply_term(term, vector[self.own]) for term in terms])

    def scale_for(self, weights: np.ndarray, sizes: np.ndarray, floor: float = 0) -> np.ndarray:
        """The tightest products that bound the entries, by Ruiz's equilibration."""
        scale = self._moduli(super().scale_for(weights, self._moduli(sizes), floor))
        for block in range(len(self._blocks.shapes)):
            own = self._blocks.of(block, scale)
            bounds = own[..., 0].copy()
            for _ in range(_EQUILIBRATIONS):
                bounds /= np.outer(np.sqrt(bounds.max(axis=1)), np.sqrt(bounds.max(axis=0)))
            own /= bounds[..., None]
        return scale

    def _scaled_operator(self, scale: np.ndarray) -> Operator:
        def side(block: int, is_right: int) -> np.ndarray:
            own = self._blocks.of(block, scale)[..., 0]
            return (own[0] if is_right else own[:, 0]) / np.sqrt(own[0, 0])

        def change(matrix: sp.csr_array, target: int, source: int, is_right: int) -> sp.csr_array:
            rows = np.repeat(side(target, is_right), np.diff(matrix.indptr))
            data = matrix.data * (side(source, is_right)[matrix.indices] / rows)
            return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)

        traces = sp.csr_array(self.traces * scale)
        pins, rows = self.pins(scale), np.arange(len(self.traces) + 1)
        sinks = sp.csr_array((np.ones(len(pins)), pins, rows), traces.shape)
        return BlockOperator(self._terms.mapped(change), self._shift, traces, sinks)
