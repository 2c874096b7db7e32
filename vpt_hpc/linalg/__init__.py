"""Matrices and linear solves. Only this package imports petsc4py and slepc4py.

PETSc is used whenever it is installed. Without it, SciPy serves one process.
"""

import logging
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ..errors import Error, InputError
from ..launcher import SRUN_ADVICE, launched_ranks, starting_mpi
from ..parallel import Team
from .operator import Engine

_BINDINGS = "petsc4py", "slepc4py", "mpi4py"
_REMEDY = (
    "Install them from conda-forge or Debian, load your cluster's modules, or have pip compile the "
    "'petsc' extra"
)


@cache
def engine() -> Engine:
    missing = ", ".join(name for name in _BINDINGS if find_spec(name) is None)
    if not missing:
        try:
            with starting_mpi():
                import_module("mpi4py.MPI")
            # PETSc's handlers would turn a broken pipe anywhere in the program into an abort.
            import_module("petsc4py").init(["vpt-hpc", "-no_signal_handler"])
            return import_module(".petsc_engine", __name__).ENGINE
        except (ImportError, RuntimeError, ValueError) as error:
            raise Error(f"PETSc is installed but does not load: {error}. {_REMEDY}.") from error
    if launched_ranks() > 1:
        raise InputError(f"Several ranks need {missing}. {_REMEDY}, or run without mpirun.")
    logging.getLogger("vpt_hpc").warning(f"No {missing}: using the one-process SciPy engine.")
    return import_module(".scipy_engine", __name__).ENGINE


def team_of(comm: Any) -> Team:
    """The ranks of a `comm=` argument: an mpi4py or PETSc communicator, or None for all."""
    world = engine().world
    if comm is None:
        if world is not None and world.size == 1 and launched_ranks() > 1:
            raise InputError(
                "Several ranks were started, but each runs alone. Use the mpirun of the library "
                f"that vpt-hpc doctor names, or {SRUN_ADVICE}."
            )
        return Team(world)
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not hasattr(comm, "Allreduce"):
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}.")
    if world is None and comm.size > 1:
        raise InputError(f"Several ranks need PETSc. {_REMEDY}.")
    return Team(comm)
