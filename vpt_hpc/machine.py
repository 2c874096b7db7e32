"""How much memory this process may use."""

import os
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from math import prod
from pathlib import Path

from .errors import InputError, TooLargeError

_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]


def node_memory(root: Path = Path("/")) -> int:
    """Bytes for all ranks of this node: its memory, or a lower cgroup limit."""
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits(root)])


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
    """Bytes in a size such as "8 GiB", "500MB" or "64G". A bare prefix is binary, as in SLURM."""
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


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse an allocation that this node cannot hold."""
    if size > (limit := node_memory()):
        needs = f"{what} needs {format_size(size)}, and the limit here is {format_size(limit)}."
        raise TooLargeError(f"{needs} {remedy}")


def matrix_bytes(dims: Sequence[int], count: int = 0) -> int:
    """What it takes to make a dense matrix on the whole system, and to hold `count` more."""
    return 16 * (8 + count) * min(prod(dims), 1 << 200) ** 2


def require_matrices(dims: Sequence[int], what: str, count: int = 0) -> None:
    remedy = "Ask for expectation values or reduced density matrices instead."
    require_memory(matrix_bytes(dims, count), what, remedy)
