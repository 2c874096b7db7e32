"""A Liouvillian that is applied block by block, and never stored."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .. import engine
from ..operator import Operator
from .terms import Product, Terms


class BlockOperator(Operator):
    """Some terms, and then `shift` times the identity unless that is 0.

    The border subtracts each row of `traces`, over its entry at its pin, from the row of that pin.
    """

    def __init__(
        self, terms: Terms, shift: complex, traces: sp.csr_array, pins: np.ndarray
    ) -> None:
        self.terms, self.shift, self.layout = terms, shift, terms.layout
        size = self.layout.blocks.starts[-1]
        super().__init__(self.layout.team, size, len(terms.rates) + bool(shift))
        self._borders = []
        for row, pin in enumerate(pins.tolist()):
            trace = traces[[row]].sorted_indices()
            which, where = self.layout.places(trace.indices)
            pinned = self.layout.places(np.array([pin]))[1], np.ones(1)
            self._borders.append([(where, trace.data[which] / -traces[row, pin]), pinned])
        self._latest: tuple[tuple[object, ...], dict[int, list[Product]]] = (), {}

    def parts(self, weights: np.ndarray, transpose: bool) -> tuple[Terms, np.ndarray, complex]:
        """The terms or their adjoints, their weights, and the multiple of the identity."""
        own, shift = weights[: len(self.terms.rates)], self.shift * weights[-1]
        return (self.terms.adjoint, own, np.conj(shift)) if transpose else (self.terms, own, shift)

    def bordered(self, work: np.ndarray, image: np.ndarray, transpose: bool) -> None:
        """Add the border's part to the image of a work vector."""
        for sides in self._borders:
            (read, factors), (written, values) = sides[::-1] if transpose else sides
            image[written] += self.team.sum(np.sum(work[read] * factors)) * values

    def apply(
        self, weights: np.ndarray, block: np.ndarray, transpose: bool = False, border: bool = True
    ) -> np.ndarray:
        terms, own, shift = self.parts(weights, transpose)
        if (key := (own.tobytes(), transpose)) != self._latest[0]:
            self._latest = key, terms.products(own, own)
        found = np.zeros(block.shape, order="F")
        for column in np.ndindex(block.shape[1:]):
            if not self.team.sum(int(block[:, *column].any())):
                continue
            work = self.layout.to_work(np.ascontiguousarray(block[:, *column], float))
            image = terms.apply(self._latest[1], work)
            add_multiple(image, shift, work)
            if border:
                self.bordered(work, image, transpose)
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

    def qr(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return engine().qr(self.team, self.size, block)

    def close(self) -> None:
        self._latest = (), {}


def add_multiple(image: np.ndarray, factor: complex, work: np.ndarray) -> None:
    """A complex factor needs blocks in two parts."""
    if factor.imag:
        image.view(complex)[:] += factor * work.view(complex)
    elif factor:
        image += factor.real * work
