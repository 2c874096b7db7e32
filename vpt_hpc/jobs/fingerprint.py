"""A digest of the numbers that decide a job's result.

Results and checkpoints store it, so a job must keep its fingerprint in later releases.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.local import mapped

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
from ..problems.steady.task import Task
from ..runtime.options import Options

_FREE_TO_CHANGE = "ranks_per_group", "memory"
_TRIALS, _TRIAL_SIZES = 8, (1e-24, 1e-12, 1e-6, 1, 1e3)


_MAX_STATES_BY_PIECE = 1 << 25
"""Larger lattices have too many pieces for a sum each."""
_NOISE, _LEAST_SHARE = 1e-9, 1e-6


@dataclass(frozen=True)
class Fingerprint:
    """What identifies a job: a `digest` of all its bits, or else its `outline` and `sums`.

    The last bits of cos and exp vary between processors. The outline digests all but the floating
    point numbers, and each array of those has its size and a weighted sum of their logarithms.
    """

    digest: str
    outline: str
    sums: list[float]

    @property
    def stored(self) -> dict[str, Any]:
        return {"fingerprint": self.digest, "outline": self.outline, "outline_sums": self.sums}

    def matches(self, stored: Mapping[str, Any]) -> bool:
        if stored.get("fingerprint") == self.digest:
            return True
        theirs = np.ravel(stored.get("outline_sums", []))
        is_alike = stored.get("outline") == self.outline and len(theirs) == len(self.sums)
        return is_alike and np.allclose(theirs, self.sums, 0, _NOISE)


def fingerprint(
    task: Task, requested: list[str] | None, analysis: Mapping[str, Any] | None = None
) -> Fingerprint:
    """`requested` is the job's list of observables, and `analysis` has any other's settings."""
    digest, outline, sums = hashlib.sha256(), hashlib.sha256(), list[float]()
    for part in chain(_parts(task, requested), _settings(task, analysis or {})):
        numbers = np.asarray(part)
        # The sum turns −0 into 0.
        is_text = isinstance(part, str)
        content = part.encode() if is_text else (numbers + 0j).astype("<c16").tobytes()
        length = len(content).to_bytes(8, "little")
        digest.update(length + content)
        if numbers.dtype.kind in "fc":
            sums += _summed(np.nan_to_num(np.frombuffer(content, "<f8"), posinf=0, neginf=0))
        outline.update(length + content * (numbers.dtype.kind not in "fc"))
    return Fingerprint(digest.hexdigest(), outline.hexdigest(), sums)


def _summed(numbers: np.ndarray) -> list[float]:
    """Entries below a share of the largest count linearly, as they may be left by cancellation."""
    size = max(np.abs(numbers).max(initial=0), 1e-300)
    weights = np.random.RandomState(0).uniform(-1, 1, len(numbers))  # a stream that never changes
    logarithms = np.arcsinh(numbers / size / _LEAST_SHARE)
    return [float(np.log(size)), float(weights @ logarithms / np.sqrt(max(len(numbers), 1)))]


def _parts(task: Task, requested: list[str] | None) -> Iterator[Any]:
    model, grid, sector = task.liouvillian.model, task.grid, task.sector
    yield repr(list(grid.sizes.items()))
    for name in sorted(grid.values):
        yield from (name, grid.coordinates[name][1])
    for kind, terms in (
        ("hamiltonian", model._hamiltonian),
        ("jump", model._jumps),
        ("superoperator", model._superoperators),
        *((f"harmonic {n}", terms) for n, terms in model._drives.items()),
    ):
        for term in terms:
            yield from (kind, term.coefficient.at(grid.values, grid.count))
            yield from _operator_parts(term.operator)
    if model._frequency is not None:
        yield model._frequency.at(grid.values, grid.count)
    yield from (model.dims, *sector.identity())
    if model._fermions or model._max_excitations:
        yield f"fermions={model._fermions} max_excitations={model._max_excitations}"
    yield repr(requested)
    # Those that take other sectors come last.
    named = task.readout.observables.items()
    for name, observable in sorted(named, key=lambda pair: isinstance(pair[1], Derived)):
        yield name
        for part in walk([observable]):
            yield from _observable_parts(task, part)
    # Defaults are left out, so that a new option changes no fingerprint.
    defaults = asdict(Options())
    for name, value in sorted(asdict(task.options).items()):
        if name == "tol" or (name not in _FREE_TO_CHANGE and value != defaults[name]):
            yield f"{name}={value!r}"


def _settings(task: Task, analysis: Mapping[str, Any]) -> Iterator[Any]:
    for name, settings in analysis.items():
        yield name
        for term in task.liouvillian.model._hamiltonian * (name == "mean_field"):
            for bond in term.operator.bonds or ():  # in a small cluster, no piece may show them
                yield from (bond.sites, *_arrays(bond.matrix))
        for key, value in sorted(settings.items()):
            yield from (key, value if isinstance(value, np.ndarray) else repr(value))


def _observable_parts(task: Task, kind: Observable) -> Iterator[Any]:
    if isinstance(kind, Expectation):
        yield from (kind.offset, task.factors.get(kind, 1))
        yield from _operator_parts(kind.operator)
    elif isinstance(kind, Susceptibility):
        for operator in kind.fields + kind.spins:
            yield from _operator_parts(operator)
    elif isinstance(kind, Formula | StateFunction):
        yield from _function_parts(kind.function)
        points = task.grid.at(np.linspace(0, task.grid.count - 1, _TRIALS).astype(int))
        yield from (trial(kind, task.liouvillian.model, points.values, s) for s in _TRIAL_SIZES)
    if isinstance(kind, Formula | Listed):
        yield repr([type(part).__name__ for part in walk([kind])])


def _function_parts(function: Any) -> Iterator[Any]:
    """The numbers written in a function. With its values at trial states, they identify it."""
    code = getattr(function, "__code__", None)
    constants = {c for c in getattr(code, "co_consts", ()) if isinstance(c, float | complex)}
    yield repr(sorted(map(repr, constants)))


def _operator_parts(operator: SiteOperator) -> Iterator[Any]:
    parts = [(sites, *arrays) for sites, arrays in mapped(_arrays, operator.pieces)]
    if prod(operator.dims) > _MAX_STATES_BY_PIECE and parts:
        yield from map(np.concatenate, zip(*parts, strict=True))
    else:
        yield from (part for own in parts for part in own)
    if operator.is_correlated and operator.channels is not None:
        yield operator.channels.T @ operator.channels.conj()  # the channels are not unique
    elif operator.channels is not None:
        yield "collective"


def _arrays(matrix: sp.csr_array) -> tuple[np.ndarray, ...]:
    canonical = sp.csr_array(matrix, copy=True)
    canonical.sum_duplicates()
    canonical.eliminate_zeros()
    return canonical.indptr, canonical.indices, canonical.data
