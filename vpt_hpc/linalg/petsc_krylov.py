"""PETSc's Krylov solvers with ILU, which is block Jacobi across ranks, or with shells."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..parallel import Team
from .operator import Action, Iteration, Preconditioner
from .petsc_objects import WeightedSum, default_options, failure_of, through_vectors


class _Krylov:
    """A KSP whose operator is the shell around `context`. `layout` is its local and whole size."""

    _bicgstab = "bcgs"

    def __init__(self, comm: Any, layout: tuple[int, int], context: Any) -> None:
        self._shell = PETSc.Mat().createPython((layout, layout), context, comm=comm)
        self._shell.setUp()
        self._pair = self._shell.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setMonitor(self._listen)
        self._owned = [self._ksp, self._shell, *self._pair]
        self._method: tuple[str, int] | None = None
        self._heartbeat: Callable[[], None] = lambda: None
        self._interruption: BaseException | None = None
        self._users_limit: int = PETSc.Options().getInt("ksp_max_it", 0)
        self._users_target: float = PETSc.Options().getReal("ksp_atol", 0)

    @property
    def is_open(self) -> bool:
        return bool(self._owned)

    def _listen(self, ksp: Any, iteration: int, _: float) -> None:
        # An exception must not unwind through PETSc, so end the iteration and raise after it.
        try:
            if iteration and iteration % 8 == 0 and self._interruption is None:
                self._heartbeat()
        except BaseException as error:
            self._interruption = error
            ksp.setTolerances(max_it=iteration)

    def _run(
        self, solve: Any, right_side: np.ndarray, settings: Iteration
    ) -> tuple[np.ndarray, int, str | None]:
        ksp = self._ksp
        method = ("gmres", settings.restart) if settings.restart else (self._bicgstab, 30)
        if method != self._method:
            self._method = method
            ksp.setTolerances(rtol=0, divtol=1e8)
            with default_options(
                ksp_type=method[0], ksp_gmres_restart=method[1], ksp_pc_side="right"
            ):
                ksp.setFromOptions()
        target, limit = self._users_target or settings.target, self._users_limit or settings.limit
        ksp.setTolerances(atol=target, max_it=limit)
        self._heartbeat, self._interruption = settings.heartbeat, None
        solution = through_vectors(solve, right_side, self._pair)
        if self._interruption is not None:
            raise self._interruption
        return solution, ksp.getIterationNumber(), failure_of(ksp)

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()


class LibraryIlu(_Krylov, Preconditioner):
    """PETSc's ILU of the `shifted` matrix. `weighted` gives the matrices of A(w) with weights."""

    def __init__(
        self,
        shifted: Any,
        weighted: Callable[[np.ndarray], list[tuple[float, Any]]],
        fill: int,
        is_large: bool,
    ) -> None:
        self._is_large = is_large
        scratch = shifted.createVecLeft()
        self._sum, self._weighted = WeightedSum(scratch), weighted
        super().__init__(shifted.comm, shifted.getSizes()[0], self._sum)
        self._owned.append(scratch)
        self._ksp.setOperators(self._shell, shifted)
        pc = self._ksp.pc
        # Overlap wins back some of the couplings between ranks, at the price of a matrix copy.
        pc.setType("ilu" if shifted.comm.size == 1 else "asm" if fill else "bjacobi")
        try:
            with default_options(pc_factor_levels=fill, sub_pc_factor_levels=fill):
                pc.setFromOptions()
                pc.setUp()
                pc.setUpOnBlocks()
        except BaseException:
            self.close()
            raise
        pc.setReusePreconditioner(True)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return through_vectors(self._ksp.pc.apply, vector, self._pair)

    def iterate(
        self, weights: np.ndarray, right_side: np.ndarray, settings: Iteration, transpose: bool
    ) -> tuple[np.ndarray, int, str | None]:
        self._sum.weighted = self._weighted(weights)
        if self._is_large and not settings.restart:
            with closing(_Composed(self._shell, self._ksp.pc, transpose)) as solver:
                found, iterations, failure = solver._run(solver._ksp.solve, right_side, settings)
                return through_vectors(solver.inverse, found, self._pair), iterations, failure
        solve = self._ksp.solveTranspose if transpose else self._ksp.solve
        return self._run(solve, right_side, settings)


class _Composed(_Krylov):
    """BiCGStab(2) on AM⁻¹, which copes with the nearly imaginary spectra of weak damping.

    The KSP sees only the product, as with a right preconditioner PETSc 3.18's gives wrong vectors.
    """

    _bicgstab = "bcgsl"

    def __init__(self, matrix: Any, preconditioner: Any, transpose: bool) -> None:
        super().__init__(matrix.comm, matrix.getSizes()[0], self)
        self.inverse = preconditioner.applyTranspose if transpose else preconditioner.apply
        self._product = matrix.multTranspose if transpose else matrix.mult
        self._owned.append(scratch := matrix.createVecLeft())
        self._scratch = scratch
        self._ksp.setOperators(self._shell)
        self._ksp.pc.setType("none")

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        if self._interruption is not None:
            result.set(0)  # BiCGStab(2) ignores a lowered limit, but ends on this breakdown
        else:
            self.inverse(vector, self._scratch)
            self._product(self._scratch, result)


class _Shells(_Krylov):
    """A KSP whose matrix and preconditioner are maps on this rank's `rows`."""

    def __init__(self, team: Team, product: Action, inverse: Action, rows: int) -> None:
        super().__init__(team.comm or PETSc.COMM_SELF, (rows, int(team.sum(rows))), self)
        self._product, self._inverse = product, inverse
        self._ksp.setOperators(self._shell)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(self)

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        result.array[:] = self._product(np.ascontiguousarray(vector.array_r.real))

    def apply(self, _: Any, vector: Any, result: Any) -> None:
        result.array[:] = self._inverse(np.ascontiguousarray(vector.array_r.real))


def gmres(
    team: Team, product: Action, inverse: Action, right_side: np.ndarray, settings: Iteration
) -> tuple[np.ndarray, int, str | None]:
    with closing(_Shells(team, product, inverse, len(right_side))) as solver:
        return solver._run(solver._ksp.solve, right_side, settings)
