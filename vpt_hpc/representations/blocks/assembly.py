"""Terms on blocks as real sparse matrices, for LU and ILU."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from symmetry.schur import CANCELLED
from symmetry.states import Entries

from ...linalg.blocks.layout import Blocks
from ...linalg.blocks.terms import Recipe

_TIMES_I = sp.csr_array([[0, -1], [1, 0]])


def _summed(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, size: int) -> sp.csr_array:
    places = rows[values != 0], columns[values != 0]
    values = values[values != 0]
    total, sizes = (sp.csr_array((own, places), (size, size)) for own in (values, np.abs(values)))
    total.data[np.abs(total.data) <= CANCELLED * sizes.data] = 0
    total.eliminate_zeros()
    return total


def real_matrix(parts: Iterable[Entries], size: int, transposed: np.ndarray | None) -> sp.csr_array:
    """A map on `size` complex entries, as one on their two parts or on Re X + Im X.

    The second is for a Hermitian X, and takes the place of each entry's mirror image.
    """
    nothing = Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))
    rows, columns, values = map(np.concatenate, zip(nothing, *parts, strict=True))
    # Summed apart, or a frequency would round a slow rate away.
    real = _summed(rows, columns, values.real, size)
    if transposed is not None:
        return real + _summed(rows, transposed[columns], values.imag, size)
    imaginary = _summed(rows, columns, values.imag, size)
    both = sp.kron(real, sp.eye_array(2), "csr") + sp.kron(imaginary, _TIMES_I, "csr")
    return sp.csr_array(both)


def mirror_images(blocks: Blocks) -> np.ndarray:
    """The place of each entry's in square blocks."""
    each = zip(blocks.starts, blocks.shapes, strict=False)
    return np.concatenate([at + np.arange(m * n).reshape(m, n).T.ravel() for at, (m, n) in each])


def term_entries(blocks: Blocks, recipe: Recipe) -> Iterator[list[Entries]]:
    """The complex entries of each term in turn."""
    every, starts = range(len(blocks.shapes)), np.array(blocks.starts) // blocks.parts

    def outer(target: int, source: int, left: sp.sparray, right: sp.sparray) -> Entries:
        a, b = sp.coo_array(left), sp.coo_array(right)
        rows = np.add.outer(starts[target] + a.row.astype(int) * b.shape[0], b.row)
        columns = np.add.outer(starts[source] + a.col.astype(int) * b.shape[1], b.col)
        return Entries(rows.ravel(), columns.ravel(), np.outer(a.data, b.data.conj()).ravel())

    generators, jumps = list(map(recipe.generators, every)), recipe.jumps(every, every)
    for term in range(len(recipe.rates)):
        found: list[Entries] = []
        for block, (left, right) in enumerate(generators):
            ones = [sp.eye_array(side) for side in blocks.shapes[block]]
            found += (
                outer(block, block, left[term], ones[1]),
                outer(block, block, ones[0], right[term]),
            )
        for jump in jumps:
            if weight := jump.weights[term]:
                found.append(outer(jump.target, jump.source, weight * jump.left, jump.right))
        yield found
