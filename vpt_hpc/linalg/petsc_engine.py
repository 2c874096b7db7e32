"""Distributed matrices, MUMPS and Krylov solves through PETSc.

Objects carry no options prefix, so PETSC_OPTIONS reaches them under PETSc's usual names. They are
destroyed explicitly, because Python's collector does not free parallel ones.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import mpi4py
import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ..errors import Error
from ..parallel import Team
from .operator import Action, Engine, Preconditioner, gathered_qr
from .petsc_krylov import LibraryIlu, gmres
from .petsc_objects import (
    SCALAR,
    WeightedSum,
    default_options,
    destroying,
    failure_of,
    through_vectors,
)
from .slepc_eigen import dominant
from .sparse import SparseOperator, identity_rows

_MUMPS_SINGULAR = -6, -10
_MUMPS_SHORT_OF_WORKSPACE = -8, -9, -14, -15, -17, -20


class PetscOperator(SparseOperator):
    """An operator in PETSc matrices, factorised by MUMPS."""

    def __init__(
        self, team: Team, size: int, terms: Iterable[sp.csr_array], border: sp.csr_array | None
    ) -> None:
        self.comm = MPI.COMM_SELF if team.comm is None else team.comm
        self.layout = len(team.share(size)), size
        super().__init__(team, size, terms, border)
        self._input, self._output = self._matrices[0].createVecs()
        self._scratch = self._input.duplicate()
        self._sum = WeightedSum(self._scratch)
        self._assembled: Any = None
        self._repeated: Any = None
        self._repeated_at = np.zeros(0)
        self._direct: Any = None
        self._preconditioners: list[Any] = []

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
        return through_vectors(action, block, (self._input, self._output))

    def apply(
        self, weights: np.ndarray, block: np.ndarray, transpose: bool = False, border: bool = True
    ) -> np.ndarray:
        if block.ndim == 2 and block.shape[1] >= 4:
            return super().apply(weights, block, transpose, border)
        self._sum.weighted = self._weighted(weights, border)
        product = self._sum.multTranspose if transpose else self._sum.mult
        return self._through_vectors(partial(product, None), block)

    def _multiply(self, matrix: Any, block: np.ndarray, transpose: bool) -> np.ndarray:
        is_narrow = block.ndim == 1 or block.shape[1] < 4
        if is_narrow or transpose or self.is_large or self.team.size > 1:
            return self._through_vectors(matrix.multTranspose if transpose else matrix.mult, block)
        with (
            destroying(self._dense(block)) as (dense,),
            destroying(matrix.matMult(dense)) as (image,),
        ):
            return np.array(image.getDenseArray().real, order="F")

    def repeated(self, weights: np.ndarray) -> Action:
        """The terms share most entries, so their sum is read faster, if there is room for it."""
        if self.is_large:
            return super().repeated(weights)
        if not np.array_equal(weights, self._repeated_at):
            self._repeated_at = weights.copy()
            self._repeated = self._summed(self._repeated, weights, border=False)
        vector, image = self._input, self._output

        def product(given: np.ndarray) -> np.ndarray:
            vector.array[:] = given
            self._repeated.mult(vector, image)
            return image.array_r.real.copy()

        return product

    def _summed(self, total: Any, weights: np.ndarray, border: bool) -> Any:
        """In a pattern that is the same for every w and has a whole diagonal."""
        structure = PETSc.Mat.Structure
        if total is None:
            total = self._store(identity_rows(self.rows, self.size))
            for matrix in sorted(self._matrices, key=lambda m: m.getInfo()["nz_used"]):
                total.axpy(1, matrix, structure.DIFFERENT_NONZERO_PATTERN)
        total.zeroEntries()
        for weight, matrix in self._weighted(weights, border):
            total.axpy(weight, matrix, structure.SUBSET_NONZERO_PATTERN)
        return total

    def _assemble(self, weights: np.ndarray, shift: float) -> Any:
        """A(w) − shift."""
        self._assembled = self._summed(self._assembled, weights, border=True)
        self._assembled.shift(-shift)
        return self._assembled

    def factorise(self, weights: np.ndarray, shift: float = 0) -> bool:
        matrix = self._assemble(weights, shift)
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
        pc = self._direct.pc
        return pc.getType() == "lu" and pc.getFactorSolverType() == "mumps"

    def substitute(self, block: np.ndarray, transpose: bool) -> tuple[np.ndarray, str | None]:
        ksp = self._direct
        if block.shape[1] == 1 or not self._uses_mumps or (transpose and self.team.size > 1):
            solve = ksp.solveTranspose if transpose else ksp.solve
            return self._through_vectors(solve, block), failure_of(ksp)
        factors = ksp.pc.getFactorMatrix()
        with destroying(self._dense(block), self._dense(block)) as (right_sides, solutions):
            # MatMatSolveTranspose has no binding, but MUMPS takes the choice as a control.
            factors.setMumpsIcntl(9, 0 if transpose else 1)
            factors.matSolve(right_sides, solutions)
            factors.setMumpsIcntl(9, 1)
            code = factors.getMumpsInfog(1)
            failure = f"MUMPS INFOG(1) = {code}" if code < 0 else None
            return np.array(solutions.getDenseArray().real, order="F"), failure

    def precondition(self, weights: np.ndarray, shift: float, fill: int) -> Preconditioner:
        is_large = self.is_large and not _has_options("pc_")
        made = LibraryIlu(self._assemble(weights, shift), self._weighted, fill, is_large)
        self._preconditioners = [*(old for old in self._preconditioners if old.is_open), made]
        return made

    def close(self) -> None:
        for preconditioner in self._preconditioners:
            preconditioner.close()
        held = [self._direct, self._assembled, self._repeated, *self._matrices]
        for petsc_object in [*held, self._input, self._output, self._scratch]:
            if petsc_object is not None:
                petsc_object.destroy()
        self._preconditioners = []


def _qr(team: Team, size: int, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    width = block.shape[1]
    if team.size == 1 or width == 1 or size // team.size < width:
        return gathered_qr(team, size, block)
    triangle = PETSc.Mat().createDense((width, width), comm=MPI.COMM_SELF)
    vector = PETSc.Vec().createMPI((len(block), size), comm=team.comm)
    with destroying(SLEPc.BV().create(team.comm), triangle.setUp(), vector) as (columns, *_):
        columns.setType(SLEPc.BV.Type.MAT)
        columns.setSizesFromVec(vector, width)
        columns.setOrthogonalization(block=SLEPc.BV.OrthogBlockType.TSQR)
        columns.setFromOptions()
        for index in range(width):
            vector.array[:] = block[:, index]
            columns.insertVec(index, vector)
        columns.orthogonalize(triangle)
        result = np.empty(block.shape, order="F")
        for index in range(width):
            columns.copyVec(index, vector)
            result[:, index] = vector.array_r.real
        return result, team.broadcast(np.triu(triangle.getDenseArray().real))


def _has_options(kind: str) -> bool:
    return any(kind in name for name in PETSc.Options().getAll())


def _version(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))


ENGINE = Engine(
    name="petsc",
    operator=PetscOperator,
    qr=_qr,
    gmres=gmres,
    dominant=dominant,
    world=MPI.COMM_WORLD,
    has_lu=PETSc.Sys.hasExternalPackage("mumps"),
    has_options=_has_options,
    largest_index=int(np.iinfo(PETSc.IntType).max),
    scalar_bytes=np.dtype(SCALAR).itemsize,
    versions={
        "petsc": _version(PETSc.Sys.getVersion()),
        "slepc": _version(SLEPc.Sys.getVersion()),
        "mpi4py": mpi4py.__version__,
        "mpi": MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0],
    },
)
