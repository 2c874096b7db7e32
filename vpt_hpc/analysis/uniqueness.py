"""The search for steady states that the symmetric sector would hide."""

from math import prod

import numpy as np
from scipy.linalg import lapack

from symmetry.sector import Orbits, Sector

from ..models.liouvillian import Liouvillian
from ..variational.error_control import check_points
from .grid import Grid
from .readout import trace_functional

_DENSE_ROWS = 1600


def hides_steady_states(sector: Sector, liouvillian: Liouvillian, grid: Grid) -> bool:
    """Whether a small model has several steady states at a check point, in whichever sectors."""
    is_sure = liouvillian.surely_unique | (liouvillian.damping == 0)
    size = prod(sector.dims) ** 2
    if is_sure.all() or not sector.size < size <= _DENSE_ROWS:
        return False
    orbits = Orbits(Sector(sector.dims, sector.group[:1]))
    terms, trace = [orbits.block(term) for term in liouvillian.terms], trace_functional(orbits)
    points = check_points(grid.places, [g.weights for g in liouvillian.generators], is_sure)
    for point in points[~is_sure[points]]:
        matrix = sum(w * term for w, term in zip(liouvillian.weights[point], terms, strict=True))
        bordered = (matrix - liouvillian.damping[point] * trace.T @ trace).toarray()
        factors = lapack.dgetrf(bordered)[0]
        if lapack.dgecon(factors, np.linalg.norm(bordered, 1))[0] < 1e-13:
            return True
    return False
