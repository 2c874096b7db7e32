"""The dominant eigenvectors of a linear map: by SLEPc's Krylov–Schur, or by SciPy's ARPACK."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import numpy as np
import scipy.sparse.linalg as spla

from . import engine
from .operator import Operator

Action = Callable[[np.ndarray], np.ndarray]
"""A real linear map on this rank's rows of a vector. Collective."""


@dataclass(frozen=True)
class Search:
    """The dominant eigenvalue to a relative `tolerance`, from `width` Krylov vectors at a time."""

    width: int
    tolerance: float
    restarts: int


def dominant(
    operator: Operator, action: Action, start: np.ndarray, search: Search
) -> tuple[np.ndarray, str | None]:
    """Complex eigenvectors for the largest |eigenvalues|, and the reason if none converged.

    Vectors are spread like those of `operator`.
    """
    if engine().name == "petsc":
        return import_module(".slepc_eigen", __package__).dominant(operator, action, start, search)
    matrix = spla.LinearOperator((operator.size,) * 2, action, dtype=float)
    settings = {"ncv": search.width, "tol": search.tolerance, "maxiter": search.restarts}
    try:
        return spla.eigs(matrix, 1, v0=start, **settings)[1], None
    except spla.ArpackNoConvergence as error:
        return error.eigenvectors, "the iteration limit"
    except spla.ArpackError as error:
        return np.empty((operator.size, 0), complex), str(error)
