"""Krylov–Schur through SLEPc. PETSC_OPTIONS reaches it under SLEPc's usual names."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from .operator import Action, Search
from .petsc_objects import default_options, destroying

_REASONS = {code: name for name, code in vars(SLEPc.EPS.ConvergedReason).items() if name.isupper()}


class _Shell:
    """A shell matrix that keeps an exception and ends the iteration: none may unwind SLEPc."""

    def __init__(self, action: Action) -> None:
        self._action = action
        self.interruption: BaseException | None = None

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        given = image = np.array(vector.array_r)
        try:
            if self.interruption is None:
                image = self._action(given.real)
                if np.iscomplexobj(given):
                    image = image + 1j * self._action(given.imag)
        except BaseException as error:
            self.interruption = error
        result.array[:] = image

    def stopping(self, _: Any, restarts: int, limit: int, converged: int, wanted: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        if converged >= wanted:
            return reasons.CONVERGED_TOL
        is_over = restarts >= limit or self.interruption is not None
        return reasons.DIVERGED_ITS if is_over else reasons.ITERATING


def dominant(
    operator: Any, action: Action, start: np.ndarray, search: Search
) -> tuple[np.ndarray, str | None]:
    shell = _Shell(action)
    comm, layout = operator.team.comm or PETSc.COMM_SELF, (len(operator.rows), operator.size)
    matrix = PETSc.Mat().createPython((layout, layout), shell, comm=comm)
    matrix.setUp()
    with destroying(SLEPc.EPS().create(comm), matrix, *matrix.createVecs()) as held:
        solver, _, real, imaginary = held
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setDimensions(1, search.width)
        solver.setTolerances(search.tolerance, search.restarts)
        # The default keeps all Krylov vectors in one, whose length can overflow PETSc's indices.
        solver.getBV().setType(SLEPc.BV.Type.MAT)
        solver.setStoppingTest(shell.stopping)
        with default_options():
            solver.setFromOptions()
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        real.array[:] = start
        solver.setInitialSpace(real)
        try:
            solver.solve()
        finally:
            if shell.interruption is not None:
                raise shell.interruption
        vectors = np.empty((len(start), solver.getConverged()), complex, order="F")
        for index in range(vectors.shape[1]):
            solver.getEigenvector(index, real, imaginary)
            vectors[:, index] = real.array_r + 1j * imaginary.array_r
        reason = solver.getConvergedReason()
        return vectors, None if reason > 0 else _REASONS.get(reason, f"reason {reason}")
