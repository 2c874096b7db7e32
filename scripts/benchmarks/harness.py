"""Running a measurement on real ranks, and printing its ratio to a baseline."""

import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

T = TypeVar("T")

CORES = 2
_MARK = "MEASURED "


def on_ranks(
    ranks: int, function: Callable[..., dict[str, Any]], *arguments: Any
) -> dict[str, Any]:
    """Call a module-level function in fresh processes, with one BLAS thread each.

    Returns the first rank's dictionary, with every rank's peak memory added as `peak_gib`.
    """
    # Through mpi4py, an error on one rank ends the others.
    call = ["-m", "mpi4py", __file__, function.__module__, function.__name__, json.dumps(arguments)]
    command = [Path(__file__).parent.parent / "mpirun", "-n", str(ranks), sys.executable, *call]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    if ranks <= CORES:  # as a plain mpirun does; unbound ranks may share a core for seconds
        environment |= {"OMPI_MCA_hwloc_base_binding_policy": "core"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.split(_MARK)[1])


def timed(action: Callable[[], T]) -> tuple[T, float]:
    """The result, and the wall time from when all ranks start until all have finished."""
    world().Barrier()
    started = perf_counter()
    result = action()
    world().Barrier()
    return result, perf_counter() - started


def world() -> Any:
    from mpi4py import MPI

    return MPI.COMM_WORLD


def report(baseline: str, baseline_seconds: float, seconds: float) -> None:
    ratio = baseline_seconds / seconds
    times = f"{baseline_seconds:,.2f} s against {seconds:,.2f} s"
    print(f"{baseline}: {times}, {ratio:,.2f}x")


if __name__ == "__main__":
    module, name, given = sys.argv[1:]
    measured = getattr(import_module(module), name)(*json.loads(given))
    peaks = world().gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
    if peaks:
        print(_MARK + json.dumps(measured | {"peak_gib": peaks}))
