"""A Liouvillian that is applied block by block, and never stored."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..operator import Operator
from .sandwich import Product
from .terms import Terms


class BlockOperator(Operator):
    """Some terms, and then `shift` times the identity unless that is 0.

    The border is −u tᵀ/(t·u) for each row t of `traces` and u of `sinks`.
    """

    def __init__(
        self, terms: Terms, shift: complex, traces: sp.csr_array, sinks: sp.csr_array
    ) -> None:
        self.terms, self.shift, self.layout = terms, shift, terms.layout
        size = self.layout.blocks.starts[-1]
        super().__init__(self.layout.team, size, len(terms.rates) + bool(shift))
        self._borders = []
        for trace, sink in ((traces[[n]], sinks[[n]]) for n in range(traces.shape[0])):
            sides = trace.sorted_indices(), sink.sorted_indices() / -(trace * sink).sum()
            places = (self.layout.places(side.indices) for side in sides)
            pairs = zip(sides, places, strict=True)
            self._borders.append([(where, side.data[which]) for side, (which, where) in pairs])
        self._latest: tuple[tuple[object, ...], dict[int, list[Product]]] = (), {}

    def parts(self, weights: np.ndarray, transpose: bool) -> tuple[Terms, np.ndarray, complex]:
        """The terms or their adjoints, their weights, and the multiple of the identity."""
        own, shift = weights[: len(self.terms.rates)], self.shift * weights[-1]
        return (self.terms.adjoint, own, np.conj(shift)) if transpose else (self.terms, own, shift)

    def on_work(
        self,
        weights: np.ndarray,
        transpose: bool,
        kind: type,
        work: np.ndarray,
        border: bool = True,
    ) -> np.ndarray:
        """The product with a work vector, in numbers of one `kind`."""
        terms, own, shift = self.parts(weights, transpose)
        if (key := (own.tobytes(), transpose)) != self._latest[0]:
            self._latest = key, terms.products(own)
        is_zero = not own.any() or not self.team.sum(int(work.any()))
        image = np.zeros(len(work)) if is_zero else terms.apply(self._latest[1], work, kind)
        if shift.imag:  # which only blocks in two parts have
            image.view(complex)[:] += shift * work.view(complex)
        elif shift:
            image += shift.real * work
        for sides in self._borders if border else ():
            (read, factors), (written, values) = sides[::-1] if transpose else sides
            image[written] += self.team.sum(np.sum(work[read] * factors)) * values
        return image

    def apply(
        self, weights: np.ndarray, block: np.ndarray, transpose: bool = False, border: bool = True
    ) -> np.ndarray:
        found = np.empty(block.shape, order="F")
        for column in np.ndindex(block.shape[1:]):
            work = self.layout.to_work(np.ascontiguousarray(block[:, *column], float))
            image = self.on_work(weights, transpose, float, work, border)
            found[:, *column] = self.layout.from_work(image)
        return found

    def apply_term(self, index: int, block: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self.apply(np.eye(self.term_count)[index], block, transpose, border=False)

    @cached_property
    def metric(self) -> np.ndarray:
        return self.terms.overlaps(self.shift)[: self.term_count, : self.term_count] / self.size

    def noise(self) -> np.ndarray:
        """The same on any number of ranks, as the iterations then are."""
        stream = np.random.PCG64(0).advance(self.rows.start)
        vector = np.random.Generator(stream).random(len(self.rows)) - 0.5
        return vector / self.team.norms(vector)

    def close(self) -> None:
        self._latest = (), {}
