"""What is installed, and whether its parts work together."""

import os
import platform
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec

import numpy as np

from ..errors import Error
from ..launcher import launched_ranks
from ..machine import format_size, node_memory
from . import _BINDINGS, _REMEDY, engine, team_of
from .operator import Engine
from .sparse import identity_rows

_PACKAGES = "vpt-hpc", "numpy", "scipy", "numba", "xarray", "h5netcdf", "matplotlib", "qutip"
_MPI_LIBRARY = re.compile(r"/\S*/libmpi(?:ch|_cray|_gnu_\d+|_intel)?(?:-\w+)?\.so[.\d]*")
_REBUILD = "Build mpi4py, petsc4py and slepc4py with PETSc's own mpicc, and use its mpirun."

# Run in a process of its own, without starting MPI, because mixed libraries crash when they start.
_LOAD_BINDINGS = """
import mpi4py, os
mpi4py.rc.initialize = False
import mpi4py.MPI, petsc4py.lib, slepc4py.lib
petsc4py.lib.ImportPETSc()
if os.path.exists("/proc/self/maps"):
    print(open("/proc/self/maps").read())
"""


@dataclass(frozen=True)
class Finding:
    """One result of checking the installation. It `is_fault` if it keeps jobs from running."""

    topic: str
    text: str
    is_fault: bool = False


def diagnose() -> Iterator[Finding]:
    """Collective. Findings come one by one, so that a crash in a library loses none."""
    yield Finding("python", f"{platform.python_version()} ({sys.executable})")
    for name in _PACKAGES:
        try:
            yield Finding(name, version(name))
        except PackageNotFoundError:
            yield Finding(name, "not installed")
    yield Finding("machine", f"{os.cpu_count()} cores, {format_size(node_memory())}")
    if missing := [name for name in _BINDINGS if find_spec(name) is None]:
        yield Finding("engine", "scipy, for one process and small models")
        text = f"No {', '.join(missing)}, so no MPI and no MUMPS. {_REMEDY}."
        yield Finding("petsc", text, is_fault=launched_ranks() > 1)
        return
    yield (libraries := _load_bindings())
    if libraries.is_fault:
        return
    try:
        yield from describe_engine(engine())
        yield Finding("ranks", str(team_of(None).size))
        yield _test_solve()
    except Error as error:
        yield Finding("engine", str(error), is_fault=True)


def _load_bindings() -> Finding:
    done = subprocess.run([sys.executable, "-c", _LOAD_BINDINGS], capture_output=True, text=True)
    if done.returncode:
        cause = (done.stderr.strip() or f"status {done.returncode}").splitlines()[-1]
        text = f"They do not load: {cause}. Check PETSC_DIR and LD_LIBRARY_PATH. {_REBUILD}"
        return Finding("bindings", text, is_fault=True)
    return mpi_libraries(done.stdout)


def mpi_libraries(memory_map: str) -> Finding:
    """Judge the MPI libraries in a process that has loaded both mpi4py and PETSc."""
    paths = sorted(set(_MPI_LIBRARY.findall(memory_map)))
    if len(paths) > 1:
        text = f"mpi4py and PETSc use different MPI libraries: {' and '.join(paths)}. {_REBUILD}"
        return Finding("mpi library", text, is_fault=True)
    return Finding("mpi library", paths[0] if paths else "unknown")


def describe_engine(found: Engine) -> Iterator[Finding]:
    yield Finding("engine", found.name)
    for name, number in found.versions.items():
        yield Finding(name, number)
    yield _launcher(found.versions["mpi"])
    is_complex = found.scalar_bytes > 8
    yield Finding("scalars", "complex128 (a real PETSc halves memory)" if is_complex else "float64")
    bits = found.largest_index.bit_length() + 1
    yield Finding("indices", f"int{bits}, up to {found.largest_index:,} unknowns")
    no_mumps = (
        'missing, so linear = "lu" is refused and "auto" uses ILU, which is slow on stiff models. '
        "Configure PETSc with --download-mumps --download-scalapack, or take conda-forge's."
    )
    yield Finding("MUMPS", "yes" if found.has_lu else no_mumps)


def _launcher(library: str) -> Finding:
    """The mpirun on the path, which must come from the MPI that is loaded."""
    if (path := shutil.which("mpirun") or shutil.which("mpiexec")) is None:
        return Finding("mpirun", "none on the PATH: use srun, or load your MPI module")
    try:
        banner = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=20)
    except (OSError, subprocess.TimeoutExpired) as error:
        return Finding("mpirun", f"{path} does not run: {error}")
    is_open_mpi = any(mark in banner.stdout for mark in ("Open MPI", "OpenRTE", "open-mpi"))
    if banner.stdout.strip() and is_open_mpi != ("Open MPI" in library):
        text = f"{path} is not that of {library}, so each rank would run alone. "
        return Finding("mpirun", text + "Put that MPI's mpirun first on the PATH.", is_fault=True)
    return Finding("mpirun", path)


def _test_solve() -> Finding:
    """Solve 2x = 1 across all ranks."""
    team = team_of(None)
    size, weights = 4 * team.size, np.array([2.0])
    with engine().operator(team, size, [identity_rows(team.share(size), size)], None) as operator:
        ones = np.ones((len(operator.rows), 1))
        solution = ones / 2
        if engine().has_lu and operator.factorise(weights):
            solution = operator.substitute(ones, False)[0]
        elif engine().has_lu:
            solution = np.zeros_like(ones)
        is_right = bool(team.norms(operator.apply(weights, solution) - ones)[0] < 1e-12)
    if not is_right:
        return Finding("test", f"A small linear system came out wrong. {_REBUILD}", is_fault=True)
    return Finding("test", "LU solve passed" if engine().has_lu else "matrix product passed")
