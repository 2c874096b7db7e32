"""What the environment tells of mpirun and srun, before MPI has started."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

_SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"
_RANKS = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID"
_SET_BY_MPIRUN = "OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"
SRUN_ADVICE = "give srun --mpi=pmix for Open MPI, or --mpi=pmi2 for MPICH"


def launched_ranks() -> int:
    """How many copies were started."""
    return 1 if _is_in_a_shell() else _first_number(_SIZES, 1)


def launched_rank() -> int:
    return _first_number(_RANKS, 0)


def _first_number(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def _is_in_a_shell() -> bool:
    """Of the tasks of `srun --pty bash` only one is a shell, and what it starts runs alone."""
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return "SLURM_PTY_PORT" in os.environ and not is_task and not _has(*_SET_BY_MPIRUN)


def _has(*starts: str) -> bool:
    return any(name.startswith(starts) for name in os.environ)


@contextmanager
def starting_mpi() -> Iterator[None]:
    """In a step of srun, Open MPI aborts unless it finds its peers. A lone process hides it."""
    is_by_srun, hidden = _has("SLURM_STEP_ID") and not _has(*_SET_BY_MPIRUN), {}
    if is_by_srun and launched_ranks() == 1:
        names = [name for name in os.environ if name.startswith(("SLURM_", "PMI"))]
        hidden = {name: os.environ.pop(name) for name in names}
    elif is_by_srun and not _has("PMI") and launched_rank() == 0:
        logging.getLogger("vpt_hpc").warning(f"If MPI now fails to start, {SRUN_ADVICE}.")
    try:
        yield
    finally:
        os.environ.update(hidden)
