"""Matrices and linear solves. Only this package imports petsc4py and slepc4py.

PETSc is used whenever it is installed. Without it, SciPy serves one process.
"""

import logging
import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from ..errors import Error, InputError
from ..parallel import Team
from .operator import Engine

_LAUNCH_SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"
_LAUNCH_RANKS = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID"
_BINDINGS = "petsc4py", "slepc4py", "mpi4py"
_REMEDY = (
    "Install them from conda-forge or Debian, load your cluster's modules, or have pip compile the "
    "'petsc' extra"
)


def launched_ranks() -> int:
    """How many copies mpirun or srun started, as far as the environment tells."""
    # Of the tasks of `srun --pty bash`, only one is a shell, and what it starts runs alone.
    is_in_shell = "SLURM_PTY_PORT" in os.environ and os.getenv("SLURM_TASK_PID") != str(os.getpid())
    return _first_number(_LAUNCH_SIZES[:-1] if is_in_shell else _LAUNCH_SIZES, 1)


def launched_rank() -> int:
    return _first_number(_LAUNCH_RANKS, 0)


def _first_number(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


@cache
def engine() -> Engine:
    missing = ", ".join(name for name in _BINDINGS if find_spec(name) is None)
    if not missing:
        try:
            # PETSc's handlers would turn a broken pipe anywhere in the program into an abort.
            import_module("mpi4py.MPI")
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
                "that vpt-hpc doctor names, or give srun --mpi=pmix for Open MPI and --mpi=pmi2 "
                "for MPICH."
            )
        return Team(world)
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not hasattr(comm, "Allreduce"):
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}.")
    if world is None and comm.size > 1:
        raise InputError(f"Several ranks need PETSc. {_REMEDY}.")
    return Team(comm)
