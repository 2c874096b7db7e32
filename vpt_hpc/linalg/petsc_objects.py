"""Small aids for working with PETSc's objects from NumPy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError

SCALAR: Any = PETSc.ScalarType
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


@contextmanager
def destroying(*objects: Any) -> Iterator[Any]:
    try:
        yield objects
    finally:
        for petsc_object in objects:
            petsc_object.destroy()


@contextmanager
def default_options(**defaults: Any) -> Iterator[None]:
    """Set the options that the user has not, for objects that PETSc creates by itself."""
    options = PETSc.Options()
    ours = [name for name in defaults if not options.hasName(name)]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    except PETSc.Error as error:
        if error.ierr != 86:  # PETSC_ERR_ARG_UNKNOWN_TYPE
            raise
        raise InputError("PETSC_OPTIONS names a type that this PETSc does not have.") from error
    finally:
        for name in ours:
            del options[name]


class WeightedSum:
    """A shell matrix. Moving it to another point assembles nothing."""

    def __init__(self, scratch: Any) -> None:
        self.weighted: list[tuple[float, Any]] = []
        self._scratch = scratch

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        self._sum("mult", vector, result)

    def multTranspose(self, _: Any, vector: Any, result: Any) -> None:
        self._sum("multTranspose", vector, result)

    def _sum(self, product: str, vector: Any, result: Any) -> None:
        result.set(0)
        for weight, matrix in self.weighted:
            getattr(matrix, product)(vector, self._scratch)
            result.axpy(weight, self._scratch)


def failure_of(ksp: Any) -> str | None:
    reason = ksp.getConvergedReason()
    return None if reason > 0 else _REASONS.get(reason, f"reason {reason}")


def through_vectors(
    action: Callable[[Any, Any], None], block: np.ndarray, pair: tuple[Any, Any]
) -> np.ndarray:
    """Apply action(input, output) to each column of a block, by way of two PETSc vectors."""
    result = np.empty(block.shape, order="F")
    for column in np.ndindex(block.shape[1:]):
        pair[0].array[:] = block[:, *column]
        action(*pair)
        result[:, *column] = pair[1].array_r.real
    return result
