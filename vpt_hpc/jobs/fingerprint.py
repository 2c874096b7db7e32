"""A digest of the numbers that decide a job's result.

Results and checkpoints store it, so a job must keep its fingerprint in later releases.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..analysis.options import Options
from ..analysis.task import Task
from ..models.formulas import trial
from ..models.observables import (
    Derived,
    Expectation,
    Formula,
    Listed,
    Observable,
    StateFunction,
    Susceptibility,
    walk,
)
from ..models.operators import SiteOperator

_FREE_TO_CHANGE = "ranks_per_group", "memory"
_TRIALS = 8


def fingerprint(task: Task, requested: list[str] | None) -> str:
    """`requested` is the job's list of observables."""
    digest = hashlib.sha256()
    for part in _parts(task, requested):
        if isinstance(part, str):
            content = part.encode()
        else:
            content = (np.asarray(part) + 0j).astype("<c16").tobytes()  # the sum turns −0 into 0
        digest.update(len(content).to_bytes(8, "little"))
        digest.update(content)
    return digest.hexdigest()


def _parts(task: Task, requested: list[str] | None) -> Iterator[Any]:
    model, grid, sector = task.liouvillian.model, task.grid, task.sector
    yield repr(list(grid.sizes.items()))
    for name in sorted(grid.values):
        yield from (name, grid.coordinates[name][1])
    for kind, terms in (("hamiltonian", model._hamiltonian), ("jump", model._jumps)):
        for term in terms:
            yield from (kind, term.coefficient.at(grid.values, grid.count))
            yield from _operator_parts(term.operator)
    yield from (model.dims, np.unique(sector.group, axis=0), *(sector.odd or ()))
    yield repr(requested)
    # Those that take other sectors come last.
    for name, observable in sorted(
        task.readout.observables.items(), key=lambda o: isinstance(o[1], Derived)
    ):
        yield name
        for part in walk([observable]):
            yield from _observable_parts(task, part)
    # Defaults are left out, so that a new option changes no fingerprint.
    defaults = asdict(Options())
    for name, value in sorted(asdict(task.options).items()):
        if name == "tol" or (name not in _FREE_TO_CHANGE and value != defaults[name]):
            yield f"{name}={value!r}"


def _observable_parts(task: Task, kind: Observable) -> Iterator[Any]:
    if isinstance(kind, Expectation):
        yield from (kind.offset, task.factors.get(kind, 1))
        yield from _operator_parts(kind.operator)
    elif isinstance(kind, Susceptibility):
        for operator in kind.fields + kind.spins:
            yield from _operator_parts(operator)
    elif isinstance(kind, Formula | StateFunction):
        # A function is known by its values, to fewer digits than differ between processors.
        points = task.grid.at(np.linspace(0, task.grid.count - 1, _TRIALS).astype(int))
        found = trial(kind, task.liouvillian.model, points.values).astype(complex).view(float)
        yield " ".join(f"{number + 0:.6g}" for number in found.ravel())
    if isinstance(kind, Formula | Listed):
        yield repr([type(part).__name__ for part in walk([kind])])


def _operator_parts(operator: SiteOperator) -> Iterator[Any]:
    for sites, matrix in operator.pieces:
        canonical = sp.csr_array(matrix, copy=True)
        canonical.sum_duplicates()
        canonical.eliminate_zeros()
        yield from (sites, canonical.indptr, canonical.indices, canonical.data)
