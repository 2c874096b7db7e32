"""PETSc's Krylov solvers with two kinds of ILU. Across ranks both are block Jacobi."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from .operator import Iteration, Preconditioner
from .petsc_objects import WeightedSum, default_options, failure_of, through_vectors
from .triangles import LOWER, UPPER, Triangles


class _Krylov(Preconditioner):
    """A KSP whose operator is the shell around `context`, laid out like the matrix `like`."""

    def __init__(self, like: Any, context: Any) -> None:
        self._pair = like.createVecs()
        self._shell = PETSc.Mat().createPython(like.getSizes(), context, comm=like.comm)
        self._shell.setUp()
        self._ksp = PETSc.KSP().create(like.comm)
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
            if iteration % 8 == 7 and self._interruption is None:
                self._heartbeat()
        except BaseException as error:
            self._interruption = error
            ksp.setTolerances(max_it=iteration)

    def _run(
        self, solve: Any, right_side: np.ndarray, settings: Iteration
    ) -> tuple[np.ndarray, int, str | None]:
        ksp = self._ksp
        method = ("gmres", settings.restart) if settings.restart else ("bcgs", 30)
        if method != self._method:
            self._method = method
            ksp.setTolerances(rtol=0, divtol=1e8)
            with default_options(
                ksp_type=method[0], ksp_gmres_restart=method[1], ksp_pc_side="right"
            ):
                ksp.setFromOptions()
        ksp.setTolerances(
            atol=self._users_target or settings.target, max_it=self._users_limit or settings.limit
        )
        self._heartbeat, self._interruption = settings.heartbeat, None
        solution = through_vectors(solve, right_side, self._pair)
        if self._interruption is not None:
            raise self._interruption
        return solution, ksp.getIterationNumber(), failure_of(ksp)

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()


class LibraryIlu(_Krylov):
    """PETSc's ILU of the `shifted` matrix. `weighted` gives the matrices of A(w) with weights."""

    def __init__(
        self, shifted: Any, weighted: Callable[[np.ndarray], list[tuple[float, Any]]], fill: int
    ) -> None:
        scratch = shifted.createVecLeft()
        self._sum, self._weighted = WeightedSum(scratch), weighted
        super().__init__(shifted, self._sum)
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
        return self._run(
            self._ksp.solveTranspose if transpose else self._ksp.solve, right_side, settings
        )


class DiagonalIlu(_Krylov):
    """The KSP sees D(D + L)⁻¹A(D + U)⁻¹, and needs no preconditioner of its own.

    `outside` has each term's entries between ranks. `all_weights` adds the border's weight.
    """

    def __init__(
        self,
        triangles: Triangles,
        outside: list[Any],
        all_weights: Callable[[np.ndarray], np.ndarray],
        weights: np.ndarray,
        shift: float,
    ) -> None:
        super().__init__(outside[0], self)
        self._triangles, self._outside, self._all_weights = triangles, outside, all_weights
        self._halo = outside[0].createVecs()
        self._owned += self._halo
        self._ksp.setOperators(self._shell)
        self._ksp.pc.setType("none")
        self._pivots = triangles.pivots(all_weights(weights), shift)
        self._work = np.empty((2, len(self._pivots)))
        self._move_to(weights, transpose=False)

    def _move_to(self, weights: np.ndarray, transpose: bool) -> None:
        self._weights, self._transpose = self._all_weights(weights), transpose
        self._remainder = self._weights @ self._triangles.diagonals - 2 * self._pivots

    def _solved(self, side: int, vector: np.ndarray) -> np.ndarray:
        self._triangles.solve(side, self._weights, self._pivots, vector, self._transpose)
        return vector

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return self._triangles.invert(self._weights, self._pivots, vector, False)

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        """With A = (D + L) + (D + U) + the remainder, no product with L or U is left."""
        (upper, lower), (sent, received) = self._work, self._halo
        upper[:] = vector.array_r.real
        np.multiply(self._remainder, self._solved(UPPER, upper), out=lower)
        lower += vector.array_r.real
        if self._shell.comm.size > 1:
            sent.array[:] = upper
            for weight, matrix in zip(self._weights, self._outside, strict=True):
                (matrix.multTranspose if self._transpose else matrix.mult)(sent, received)
                received.scale(weight)
                lower += received.array_r.real
        upper += self._solved(LOWER, lower)
        np.multiply(self._pivots, upper, out=result.array)

    def iterate(
        self, weights: np.ndarray, right_side: np.ndarray, settings: Iteration, transpose: bool
    ) -> tuple[np.ndarray, int, str | None]:
        self._move_to(weights, transpose)
        transformed = self._pivots * self._solved(LOWER, right_side.copy())
        solution, iterations, failure = self._run(self._ksp.solve, transformed, settings)
        return self._solved(UPPER, solution), iterations, failure
