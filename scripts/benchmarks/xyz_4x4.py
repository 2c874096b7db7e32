"""One 4×4 point on two ranks, against GMRES(100) with ILU(0) on one. Needs 17 GiB."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from harness import CORES, on_ranks, report, timed
from large import POINT, TOL, sweep
from petsc4py import PETSc

import vpt_hpc as vpt
from vpt_hpc.parallel import Team
from vpt_hpc.problems.steady.task import prepare
from vpt_hpc.runtime.options import Options
from vpt_hpc.runtime.plan import Resources

SHIFT = 14


def gmres(shape: list[int]) -> dict[str, Any]:
    def solve() -> int:
        task = prepare(
            vpt.models.xyz(shape), POINT, [], Options(linear="ilu"), Resources.of(Team())
        )
        (block,) = task.sector.basis.matrices(task.liouvillian)
        # Row 0 is empty, and unknown 0 alone has a trace, so one entry fixes it.
        origin = np.zeros(1, PETSc.IntType)
        first = sp.csr_array(([-1.0], (origin, origin)), shape=(task.sector.size,) * 2)
        bordered = block + first
        del block
        matrix = PETSc.Mat().createAIJ(
            first.shape, csr=(bordered.indptr, bordered.indices, bordered.data)
        )
        del bordered
        ksp = PETSc.KSP().create()
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(100)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=0, atol=TOL, max_it=2000)
        ksp.pc.setType("ilu")
        matrix.shift(-SHIFT)
        ksp.setUp()
        ksp.pc.setReusePreconditioner(True)
        matrix.shift(SHIFT)
        state, right_side = matrix.createVecs()
        right_side.array[0] = -(0.5 ** (shape[0] * shape[1] / 2))
        ksp.solve(right_side, state)
        if ksp.getConvergedReason() <= 0 or (matrix * state - right_side).norm() > 1.1 * TOL:
            raise RuntimeError("the baseline did not converge")
        return ksp.getIterationNumber()

    iterations, seconds = timed(solve)
    return {"iterations": iterations, "seconds": seconds}


def main() -> None:
    on_ranks(CORES, sweep, [3, 4], {}, {})  # compiles the kernels of large blocks, if need be
    ours = on_ranks(CORES, sweep, [4, 4], {}, {"tol": TOL})
    print(f"4×4 at Jy = 1.1: {ours}, {sum(ours['peak_gib']):.1f} GiB in all")
    baseline = on_ranks(1, gmres, [4, 4])
    report(f"GMRES(100), {baseline}", baseline["seconds"], ours["seconds"])
