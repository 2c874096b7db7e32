"""Distributed matrices, MUMPS and Krylov solves through PETSc.

Objects carry no options prefix, so PETSC_OPTIONS reaches them under PETSc's usual names. They are
destroyed explicitly, because Python's collector does not free parallel ones.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import mpi4py
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import Error, InputError
from ..parallel import Team
from .operator import Engine, Iteration, Operator, Preconditioner, identity_rows

SCALAR: Any = PETSc.ScalarType
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_MUMPS_SINGULAR = -6, -10
_MUMPS_SHORT_OF_WORKSPACE = -8, -9, -14, -15, -17, -20
_COLUMNWISE_ROWS = 50_000
"""From here on a dense copy of a block costs more memory than its faster product is worth."""


@contextmanager
def destroying(*objects: Any) -> Iterator[Any]:
    try:
        yield objects
    finally:
        for petsc_object in objects:
            petsc_object.destroy()


@contextmanager
def default_options(**defaults: Any) -> Iterator[None]:
    """Set the options that the user has not, for objects that PETSc creates by itself."""
    options = PETSc.Options()
    ours = [name for name in defaults if not options.hasName(name)]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    except PETSc.Error as error:
        if error.ierr != 86:  # PETSC_ERR_ARG_UNKNOWN_TYPE
            raise
        raise InputError("PETSC_OPTIONS names a type that this PETSc does not have.") from error
    finally:
        for name in ours:
            del options[name]


class WeightedSum:
    """A shell matrix. Moving it to another point assembles nothing."""

    def __init__(self, scratch: Any) -> None:
        self.weighted: list[tuple[float, Any]] = []
        self._scratch = scratch

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        self._sum("mult", vector, result)

    def multTranspose(self, _: Any, vector: Any, result: Any) -> None:
        self._sum("multTranspose", vector, result)

    def _sum(self, product: str, vector: Any, result: Any) -> None:
        result.set(0)
        for weight, matrix in self.weighted:
            getattr(matrix, product)(vector, self._scratch)
            result.axpy(weight, self._scratch)


class PetscOperator(Operator):
    def __init__(
        self, team: Team, size: int, terms: Iterable[sp.csr_array], border: sp.csr_array | None
    ) -> None:
        self.comm = MPI.COMM_SELF if team.comm is None else team.comm
        self.layout = len(team.share(size)), size
        super().__init__(team, size, terms, border)
        self._input, self._output = self._matrices[0].createVecs()
        self._scratch = self._input.duplicate()
        self._sum = WeightedSum(self._scratch)
        self._shell = PETSc.Mat().createPython((self.layout,) * 2, self._sum, comm=self.comm)
        self._shell.setUp()
        self._assembled: Any = None
        self._direct: Any = None
        self._krylovs: list[Any] = []

    def _store(self, rows: sp.csr_array) -> Any:
        indices = (array.astype(PETSc.IntType, copy=False) for array in (rows.indptr, rows.indices))
        arrays = *indices, rows.data.astype(SCALAR, copy=False)
        return PETSc.Mat().createAIJ((self.layout,) * 2, csr=arrays, comm=self.comm)

    def _dense(self, block: np.ndarray) -> Any:
        matrix = PETSc.Mat().createDense((self.layout, (None, block.shape[1])), comm=self.comm)
        matrix.setUp()
        matrix.getDenseArray()[:] = block
        matrix.assemble()
        return matrix

    def _through_vectors(self, action: Any, block: np.ndarray) -> np.ndarray:
        result = np.empty(block.shape, order="F")
        for column in np.ndindex(block.shape[1:]):
            self._input.array[:] = block[:, *column]
            action(self._input, self._output)
            result[:, *column] = self._output.array_r.real
        return result

    def apply(
        self, weights: np.ndarray, block: np.ndarray, transpose: bool = False, border: bool = True
    ) -> np.ndarray:
        if block.ndim == 2 and block.shape[1] >= 4:
            return super().apply(weights, block, transpose, border)
        self._sum.weighted = self._weighted(weights, border)
        return self._through_vectors(
            partial(self._sum.multTranspose if transpose else self._sum.mult, None), block
        )

    def _multiply(self, matrix: Any, block: np.ndarray, transpose: bool) -> np.ndarray:
        is_narrow = block.ndim == 1 or block.shape[1] < 4
        if is_narrow or transpose or self.size > _COLUMNWISE_ROWS or self.team.size > 1:
            return self._through_vectors(matrix.multTranspose if transpose else matrix.mult, block)
        with (
            destroying(self._dense(block)) as (dense,),
            destroying(matrix.matMult(dense)) as (image,),
        ):
            return np.array(image.getDenseArray().real, order="F")

    def qr(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = block.shape[1]
        if self.team.size == 1 or width == 1 or self.size // self.team.size < width:
            return super().qr(block)
        triangle = PETSc.Mat().createDense((width, width), comm=MPI.COMM_SELF)
        with destroying(triangle.setUp(), SLEPc.BV().create(self.comm)) as (_, columns):
            columns.setSizesFromVec(self._input, width)
            columns.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.TSQR)
            columns.setFromOptions()
            for index in range(width):
                self._input.array[:] = block[:, index]
                columns.insertVec(index, self._input)
            columns.orthogonalize(triangle)
            result = np.empty(block.shape, order="F")
            for index in range(width):
                columns.copyVec(index, self._output)
                result[:, index] = self._output.array_r.real
            return result, self.team.broadcast(np.triu(triangle.getDenseArray().real))

    def _assemble(self, weights: np.ndarray, shift: float) -> Any:
        """A(w) − shift, in a pattern that is the same for every w and has a whole diagonal."""
        structure = PETSc.Mat.Structure
        if self._assembled is None:
            self._assembled = self._store(identity_rows(self.rows, self.size))
            for matrix in sorted(self._matrices, key=lambda m: m.getInfo()["nz_used"]):
                self._assembled.axpy(1, matrix, structure.DIFFERENT_NONZERO_PATTERN)
        self._assembled.zeroEntries()
        for weight, matrix in self._weighted(weights):
            self._assembled.axpy(weight, matrix, structure.SUBSET_NONZERO_PATTERN)
        self._assembled.shift(-shift)
        return self._assembled

    def factorise(self, weights: np.ndarray) -> bool:
        matrix = self._assemble(weights, 0)
        for spare_percent in (40, 200, 1000):
            with default_options(mat_mumps_icntl_14=spare_percent):
                if self._direct is None:
                    self._direct = PETSc.KSP().create(self.comm)
                    self._direct.setOperators(matrix)
                    self._direct.setType("preonly")
                    self._direct.pc.setType("lu")
                    self._direct.pc.setFactorSolverType("mumps")
                    self._direct.setFromOptions()
                self._direct.pc.setUp()
            code = self._direct.pc.getFactorMatrix().getMumpsInfog(1) if self._uses_mumps else 0
            if code >= 0:
                return True
            self._direct.destroy()
            self._direct = None
            if code in _MUMPS_SINGULAR:
                return False
            if code not in _MUMPS_SHORT_OF_WORKSPACE:
                break
        raise Error(f'MUMPS failed with INFOG(1) = {code}. If memory is short, use linear = "ilu".')

    @property
    def _uses_mumps(self) -> bool:
        """False only if PETSC_OPTIONS chose otherwise."""
        return (
            self._direct.pc.getType() == "lu" and self._direct.pc.getFactorSolverType() == "mumps"
        )

    def substitute(self, block: np.ndarray, transpose: bool) -> tuple[np.ndarray, str | None]:
        ksp = self._direct
        if block.shape[1] == 1 or not self._uses_mumps or (transpose and self.team.size > 1):
            solve = ksp.solveTranspose if transpose else ksp.solve
            return self._through_vectors(solve, block), self._failure(ksp)
        factors = ksp.pc.getFactorMatrix()
        with destroying(self._dense(block), self._dense(block)) as (right_sides, solutions):
            # MatMatSolveTranspose has no binding, but MUMPS takes the choice as a control.
            factors.setMumpsIcntl(9, 0 if transpose else 1)
            factors.matSolve(right_sides, solutions)
            factors.setMumpsIcntl(9, 1)
            code = factors.getMumpsInfog(1)
            failure = f"MUMPS INFOG(1) = {code}" if code < 0 else None
            return np.array(solutions.getDenseArray().real, order="F"), failure

    @staticmethod
    def _failure(ksp: Any) -> str | None:
        reason = ksp.getConvergedReason()
        return None if reason > 0 else _REASONS.get(reason, f"reason {reason}")

    def precondition(self, weights: np.ndarray, shift: float, fill: int) -> Preconditioner:
        ksp = PETSc.KSP().create(self.comm)
        self._krylovs = [*filter(None, self._krylovs), ksp]
        ksp.setOperators(self._shell, self._assemble(weights, shift))
        # Overlap wins back some of the couplings between ranks, at the price of a matrix copy.
        ksp.pc.setType("ilu" if self.team.size == 1 else "asm" if fill else "bjacobi")
        with default_options(pc_factor_levels=fill, sub_pc_factor_levels=fill):
            ksp.pc.setFromOptions()
            ksp.pc.setUp()
            ksp.pc.setUpOnBlocks()
        ksp.pc.setReusePreconditioner(True)
        return PetscPreconditioner(self, ksp)

    def close(self) -> None:
        held = [self._direct, *self._krylovs, self._assembled, self._shell, *self._matrices]
        for petsc_object in [*held, self._input, self._output, self._scratch]:
            if petsc_object is not None:
                petsc_object.destroy()


class PetscPreconditioner(Preconditioner):
    def __init__(self, operator: PetscOperator, ksp: Any) -> None:
        self._operator, self._ksp = operator, ksp
        self._method: tuple[str, int] | None = None
        self._heartbeat: Callable[[], None] = lambda: None
        self._interruption: BaseException | None = None
        self._users_limit: int = PETSc.Options().getInt("ksp_max_it", 0)
        self._users_target: float = PETSc.Options().getReal("ksp_atol", 0)
        ksp.setMonitor(self._listen)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return self._operator._through_vectors(self._ksp.pc.apply, vector)

    def _listen(self, ksp: Any, iteration: int, _: float) -> None:
        # An exception must not unwind through PETSc, so end the iteration and raise after it.
        try:
            if iteration % 8 == 7 and self._interruption is None:
                self._heartbeat()
        except BaseException as error:
            self._interruption = error
            ksp.setTolerances(max_it=iteration)

    def iterate(
        self, weights: np.ndarray, right_side: np.ndarray, settings: Iteration, transpose: bool
    ) -> tuple[np.ndarray, int, str | None]:
        ksp, operator = self._ksp, self._operator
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
        operator._sum.weighted = operator._weighted(weights)
        self._heartbeat, self._interruption = settings.heartbeat, None
        solution = operator._through_vectors(
            ksp.solveTranspose if transpose else ksp.solve, right_side
        )
        if self._interruption is not None:
            raise self._interruption
        return solution, ksp.getIterationNumber(), operator._failure(ksp)

    def close(self) -> None:
        self._ksp.destroy()


def _version(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))


ENGINE = Engine(
    name="petsc",
    operator=PetscOperator,
    world=MPI.COMM_WORLD,
    has_lu=PETSc.Sys.hasExternalPackage("mumps"),
    largest_index=int(np.iinfo(PETSc.IntType).max),
    scalar_bytes=np.dtype(SCALAR).itemsize,
    versions={
        "petsc": _version(PETSc.Sys.getVersion()),
        "slepc": _version(SLEPc.Sys.getVersion()),
        "mpi4py": mpi4py.__version__,
        "mpi": MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0],
    },
)
