"""The search for steady states that the symmetric sector would hide."""

import numpy as np
from scipy.linalg import lapack

from ...models.liouvillian import Liouvillian
from ...representations import steady_forms
from ...runtime.grid import Grid
from ...variational.error_control import check_points

_DENSE_ROWS = 1600


def hides_steady_states(liouvillian: Liouvillian, grid: Grid) -> bool:
    """Whether a small model has several steady states at a check point, in whichever sectors."""
    is_sure = liouvillian.surely_unique | (liouvillian.damping == 0)
    size = liouvillian.model._side**2 * (1 + 2 * liouvillian.highest)
    if is_sure.all() or size > _DENSE_ROWS:
        return False
    whole = steady_forms([liouvillian], "none").sparse.basis
    terms, trace = whole.matrices(liouvillian), whole.traces()
    points = check_points(grid.scaled_parameters, [t.weights for t in liouvillian.terms], is_sure)
    for point in points[~is_sure[points]]:
        weights = liouvillian.weights[point]
        matrix = sum(w * term.toarray() for w, term in zip(weights, terms, strict=True))
        bordered = matrix - liouvillian.damping[point] * trace.T @ trace
        factors = lapack.dgetrf(bordered)[0]
        if lapack.dgecon(factors, np.linalg.norm(bordered, 1))[0] < 1e-13:
            return True
    return False
