"""How much memory this process may use."""

import os
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from math import prod
from pathlib import Path

import psutil

from .errors import InputError, TooLargeError

_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]


def node_memory(ranks: int = 1, root: Path = Path("/")) -> int:
    """Bytes for some ranks of this node: its memory, or what a cgroup, Slurm or ulimit leaves."""
    own = (ranks * limit for limit in _process_limits())
    return min([psutil.virtual_memory().total, *_cgroup_limits(root), *_slurm_limits(), *own])


def _slurm_limits() -> Iterator[int]:
    """Not every site enforces them by cgroups. They are in MiB, and 0 stands for no limit."""
    names = "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"
    node, each, cpus = (int(n) if (n := os.getenv(name, "")).isdigit() else 0 for name in names)
    return (size << 20 for size in (node, each * (cpus or 1)) if size)


def _process_limits() -> Iterator[int]:
    """`ulimit -v` also counts what libraries have mapped and never touched."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, used = process.rlimit(psutil.RLIMIT_AS)[0], process.memory_info()
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - used.vms + used.rss, 1)


def _cgroup_limits(root: Path) -> Iterator[int]:
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        # A limit on any ancestor applies too, and schedulers set theirs on the job, not the step.
        for folder in [Path(path), *Path(path).parents]:
            limit = _text(root / "sys/fs/cgroup" / mount / str(folder).lstrip("/") / name).strip()
            if limit.isdigit():
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def parse_size(text: object) -> int:
    """Bytes in a size such as "8 GiB", "500MB" or "64G". A bare prefix is binary, as in Slurm."""
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*([KMGT])(iB|B|)\s*", str(text), re.IGNORECASE)
    if not match or not float(match[1]):
        raise InputError(f'memory must be a size with a unit, such as "8 GiB", not {text!r}.')
    base = 1000 if match[3].upper() == "B" else 1024
    return int(float(match[1]) * base ** ("KMGT".index(match[2].upper()) + 1))


def format_size(size: float) -> str:
    power = min(max(int(size).bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    return f"{size / 1024**power:.4g} {_UNITS[power]}"


def format_count(count: int) -> str:
    """The states of many sites are too many for a float, or to be written out."""
    return f"{count:,}" if count < 10**16 else f"{Decimal(count):.2e}"


def require_memory(size: float, what: str, remedy: str, ranks: int = 1) -> None:
    """Refuse what some ranks of this node cannot hold between them."""
    if size > (limit := node_memory(ranks)):
        needs = f"{what} needs {format_size(size)}, and the limit here is {format_size(limit)}."
        raise TooLargeError(f"{needs} {remedy}")


def matrix_bytes(dims: Sequence[int], count: int = 0) -> int:
    """What it takes to make a dense matrix on the whole system, and to hold `count` more."""
    return 16 * (8 + count) * min(prod(dims), 1 << 200) ** 2


def require_matrices(dims: Sequence[int], what: str, count: int = 0) -> None:
    remedy = "Ask for expectation values or reduced density matrices instead."
    require_memory(matrix_bytes(dims, count), what, remedy)
