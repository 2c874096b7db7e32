"""Numba kernels, in a cache that many ranks can fill at once and that may fail."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        kernel: Any = numba.njit(cache=True)(function)
    except RuntimeError:  # nowhere to cache, as in a read-only image: compile in memory
        return numba.njit(function)
    # Numba has no hook for this. A release that is built otherwise keeps its own cache.
    if isinstance(files := getattr(kernel._cache, "_cache_file", None), IndexDataCacheFile):
        kernel._cache._cache_file = _FilesBySignature(files)
    return kernel


class _FilesBySignature:
    """Numba numbers a kernel's signatures as they come, so two ranks can give two the same file.

    Here each has files of its own name.
    """

    def __init__(self, shared: Any) -> None:
        self._shared, self.flush = shared, shared.flush

    def _own(self, key: Any) -> Any:
        shared, stamp = self._shared, self._shared._source_stamp
        digest = hashlib.sha256(repr((key, stamp, numba.__version__)).encode()).hexdigest()[:16]
        return IndexDataCacheFile(shared._cache_path, f"{shared._index_name[:-4]}-{digest}", stamp)

    def load(self, key: Any) -> Any:
        try:
            return self._own(key).load(key)
        except Exception:  # a damaged pickle raises anything, and is simply compiled again
            return None

    def save(self, key: Any, data: Any) -> None:
        try:
            (own := self._own(key)).flush()
            own.save(key, data)
        except OSError as error:
            _report(error.strerror)


@cache
def _report(cause: str) -> None:
    logging.getLogger("vpt_hpc").warning(
        f"Compiled kernels cannot be cached ({cause}), so each run compiles them again. "
        "Set NUMBA_CACHE_DIR to a folder with room."
    )
