"""A one-process engine for installations without PETSc."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla

from ..parallel import Team
from .diagonal_ilu import DiagonalIlu
from .operator import Action, Engine, Iteration, Operator, Preconditioner, Search, gathered_qr
from .sparse import SparseOperator

_DENSE_ROWS, _DENSE_ROW_LENGTH = 6000, 16
"""Small blocks with long rows fill in almost completely, and LAPACK then beats SuperLU."""


class ScipyOperator(SparseOperator):
    """An operator in SciPy matrices on one process, factorised by SuperLU."""

    _direct: Callable[[np.ndarray, bool], np.ndarray]

    def _store(self, rows: sp.csr_array) -> sp.csr_array:
        return rows

    def _multiply(self, matrix: Any, block: np.ndarray, transpose: bool) -> np.ndarray:
        return (matrix.T if transpose else matrix) @ block

    def repeated(self, weights: np.ndarray) -> Action:
        first = sp.csr_array((self.size, self.size))
        return sum((w * matrix for w, matrix in self._weighted(weights, False)), first).dot

    def assembled(self, weights: np.ndarray, shift: float = 0) -> sp.csr_array:
        first = -shift * sp.eye_array(self.size, format="csr")
        return sum((weight * matrix for weight, matrix in self._weighted(weights)), first)

    def factorise(self, weights: np.ndarray, shift: float = 0) -> bool:
        matrix = self.assembled(weights, shift)
        if self.size <= _DENSE_ROWS and matrix.nnz > _DENSE_ROW_LENGTH * self.size:
            with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
                dense = scipy.linalg.lu_factor(matrix.toarray("F"), True, check_finite=False)
            self._direct = partial(scipy.linalg.lu_solve, dense, check_finite=False)
            return bool(dense[0].diagonal().all())
        try:
            factors = spla.splu(matrix.tocsc())
        except RuntimeError:  # "Factor is exactly singular"
            return False
        self._direct = lambda b, transpose: factors.solve(b, "NT"[transpose])
        return True

    def substitute(self, block: np.ndarray, transpose: bool) -> tuple[np.ndarray, str | None]:
        return self._direct(block, transpose), None

    def precondition(self, weights: np.ndarray, shift: float, fill: int) -> Preconditioner:
        return ScipyPreconditioner(self, weights, shift, fill)

    def close(self) -> None:
        self._matrices.clear()


class ScipyPreconditioner(Preconditioner):
    """An incomplete LU for SciPy's Krylov solvers."""

    def __init__(
        self, operator: ScipyOperator, weights: np.ndarray, shift: float, fill: int
    ) -> None:
        self._operator = operator
        self._solve: Callable[[np.ndarray, bool], np.ndarray]
        shifted = operator.assembled(weights, shift)
        if fill or operator.is_scaled:
            limits = (1e-3, 30) if fill else (1e-2, 3)
            factors = spla.spilu(
                shifted.tocsc(), *limits, permc_spec="NATURAL", diag_pivot_thresh=0
            )
            self._solve = lambda vector, transpose: factors.solve(vector, "NT"[transpose])
        else:
            self._solve = DiagonalIlu(shifted).solve

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return self._solve(vector, False)

    def iterate(
        self, weights: np.ndarray, right_side: np.ndarray, settings: Iteration, transpose: bool
    ) -> tuple[np.ndarray, int, str | None]:
        matrix = self._operator.assembled(weights)
        matrix = matrix.T if transpose else matrix
        return _krylov(
            Team(), matrix.dot, lambda v: self._solve(v, transpose), right_side, settings
        )

    def close(self) -> None:
        del self._solve


def _krylov(
    team: Team, product: Action, inverse: Action, right_side: np.ndarray, settings: Iteration
) -> tuple[np.ndarray, int, str | None]:
    """BiCGStab, or GMRES if there is a restart, preconditioned on the right."""
    iterations, restart = 0, settings.restart

    def count(_: Any) -> None:
        nonlocal iterations
        iterations += 1
        settings.heartbeat()

    def both(vector: np.ndarray) -> np.ndarray:
        return product(np.asarray(inverse(vector), float))

    matrix = spla.LinearOperator((len(right_side),) * 2, both, dtype=float)
    # SciPy's breakdown tests are absolute, so it gets a right side of unit norm.
    norm = np.linalg.norm(right_side)
    shared = {"b": right_side / norm, "rtol": settings.target / norm, "callback": count}
    with np.errstate(all="ignore"):
        if restart:
            cycle = {"restart": restart, "callback_type": "pr_norm"}
            found, info = spla.gmres(
                matrix, maxiter=-(-settings.limit // restart), **cycle, **shared
            )
        else:
            found, info = spla.bicgstab(matrix, maxiter=settings.limit, **shared)
    failure = None if info == 0 else "iteration limit" if info > 0 else "breakdown"
    return norm * np.asarray(inverse(found), float), iterations, failure


def _dominant(
    operator: Operator, action: Action, start: np.ndarray, search: Search
) -> tuple[np.ndarray, str | None]:
    matrix = spla.LinearOperator((operator.size,) * 2, action, dtype=float)
    settings = {"ncv": search.width, "tol": search.tolerance, "maxiter": search.restarts}
    try:
        return spla.eigs(matrix, 1, v0=start, **settings)[1], None
    except spla.ArpackNoConvergence as error:
        return error.eigenvectors, "the iteration limit"
    except spla.ArpackError as error:
        return np.empty((operator.size, 0), complex), str(error)


ENGINE = Engine(
    name="scipy",
    operator=ScipyOperator,
    qr=gathered_qr,
    gmres=_krylov,
    dominant=_dominant,
    world=None,
    has_lu=True,
    has_options=lambda text: False,
    largest_index=int(np.iinfo(np.int32).max),
    scalar_bytes=8,
    versions={},
)
