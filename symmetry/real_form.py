"""Real coordinates for a sector, so that a real PETSc build serves every momentum."""

import numpy as np
import scipy.sparse as sp

from .basis import without_rounding
from .local import LocalSum
from .sector import Orbits


class RealForm:
    """Real coordinates y for x = U y on the orbits. A block B becomes R, with BU = UR.

    A real sector needs no change. A `mirror` is a symmetry of order two that turns k into −k.
    With complex conjugation it commutes with B, and the vectors that the two leave alone make R
    as small as B. Otherwise, or if `doubled`, y interleaves the real and imaginary parts of x.
    """

    def __init__(
        self, orbits: Orbits, mirror: np.ndarray | None = None, doubled: bool = False
    ) -> None:
        self.orbits, count = orbits, orbits.size
        self.is_doubled = doubled or (mirror is None and not orbits.sector.is_real)
        # Coordinate n is the real part of `_readings[n]` times one entry of x.
        self._readings = np.broadcast_to(1 + 0j, count)
        self._map: sp.csr_array | None = None
        if self.is_doubled:
            self._readings = np.tile([1, -1j], count)
            self._map = sp.csr_array(sp.kron(sp.eye_array(count), [[1, 1j]], "csr"))
        elif mirror is not None and not orbits.sector.is_real:
            images = orbits.isometry(orbits.moved(mirror))
            own, partners = np.arange(count), images.indices
            gauge = np.exp(-0.5j * np.angle(images.data))[np.minimum(own, partners)]
            self._readings = (1 - 1j) * gauge.conj()
            entries = np.r_[(1 + 1j) * gauge, (1 - 1j) * gauge] / 2
            self._map = sp.csr_array((entries, (np.r_[own, own], np.r_[own, partners])))

    def orbit_rows(self, rows: range) -> range:
        """The entries of x that some coordinates are read from."""
        return range(rows.start // 2, (rows.stop + 1) // 2) if self.is_doubled else rows

    def read(self, matrix: sp.sparray, rows: range) -> sp.csr_array:
        """Some coordinates of each column of a matrix, which has the `orbit_rows` of those."""
        wanted = np.arange(rows.start, rows.stop)
        origins = wanted // (1 + self.is_doubled) - self.orbit_rows(rows).start
        entries = self._readings[wanted], origins, np.arange(len(rows) + 1)
        reading = sp.csr_array(entries, shape=(len(rows), matrix.shape[0]))
        result = without_rounding((reading @ matrix).real, 0 if self.orbits.sector.units else None)
        result.sort_indices()
        return result

    def convert(self, block: sp.sparray, rows: range) -> sp.csr_array:
        """Some rows of R, from their `orbit_rows` of B."""
        return sp.csr_array(block) if self._map is None else self.read(block @ self._map, rows)

    def block(self, local: LocalSum, rows: range) -> sp.csr_array:
        return self.convert(self.orbits.block(local, self.orbit_rows(rows)), rows)

    def on_orbits(self, coordinates: np.ndarray) -> np.ndarray:
        """U y."""
        return coordinates if self._map is None else self._map @ coordinates

    def functional(self, on_orbits: np.ndarray) -> np.ndarray:
        """The f' with f'·y = f·x."""
        return on_orbits if self._map is None else self._map.T @ on_orbits
