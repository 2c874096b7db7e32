"""Reading the sizes of observables, and functions of the density matrix, off states."""

from copy import copy
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from symmetry.local import mapped

from ...models.formulas import of_state
from ...models.observables import Entropy, LeastEigenvalue, Purity, Truncation
from ...parallel import Team
from ...representations.protocol import Basis
from ...runtime.table import Stage
from ...variational.error_control import EPS
from ...variational.scaling import Sampled
from .table import StateTable
from .task import Task

_DENSE_LEVELS = 100
_MAX_SUPPORT = 6
"""A longer term has too many populations to watch, and adds nothing to a size."""


class Reader:
    """Writes what a table holds of states, which are `scale` times vectors of a basis.

    Collective. Each rank has its own rows of a vector, unless it `is_whole`.

    An observable that changes sign has the size Σ |O_mn| √(p_m p_n), summed over its terms: the
    most that the populations p of their sites allow.
    """

    def __init__(
        self,
        task: Task,
        basis: Basis,
        team: Team,
        scale: np.ndarray | None = None,
        is_whole: bool = False,
    ) -> None:
        self.task, self.basis, self._scale = task, basis, scale
        self._group, self._team = team, Team() if is_whole else team
        rows = self._team.share(size := basis.sector.size)
        self.functionals = task.readout.functionals(basis, rows)
        signed = [
            kind for kind in task.readout.columns if not (kind.is_nonnegative or kind.harmonic)
        ]
        terms = {
            kind: {s: m for s, m in kind.operator.total().items() if len(s) <= _MAX_SUPPORT}
            for kind in signed
        }
        # Sites that a symmetry relates have the same populations, which are found once.
        firsts = {s: basis.sector.representative(s) for local in terms.values() for s in local}
        blocks = {sites: basis.populations(sites) for sites in sorted(set(firsts.values()))}
        stacked = sp.csr_array(sp.vstack([sp.csr_array((0, size)), *blocks.values()], "csr"))
        starts = dict(
            zip(blocks, np.cumsum([0, *(b.shape[0] for b in blocks.values())]), strict=False)
        )
        self._couplings = {}
        for kind, local in terms.items():
            coupling = np.zeros((stacked.shape[0],) * 2)
            for sites, moduli in mapped(lambda matrix: np.abs(matrix.toarray()), local.items()):
                levels = slice(start := starts[firsts[sites]], start + len(moduli))
                coupling[levels, levels] += moduli
            is_large = len(coupling) > _DENSE_LEVELS
            index = task.readout.measured.index(kind)
            self._couplings[index] = sp.csr_array(coupling) if is_large else coupling
        touched = np.unique(stacked.indices)
        populations = stacked[:, touched].toarray()
        if scale is not None:
            self.functionals *= scale[rows.start : rows.stop, None]
            populations *= scale[touched]
        is_mine = (touched >= rows.start) & (touched < rows.stop)
        self._touched, self._populations = touched[is_mine] - rows.start, populations[:, is_mine]
        self._reach = np.linalg.norm(populations, axis=1)

    def at(self, task: Task) -> "Reader":
        """The same for a task with other points."""
        other = copy(self)
        other.task = task
        return other

    def populations(self, block: np.ndarray) -> np.ndarray:
        """Those that the sizes need, with a row for each column of this rank's rows."""
        return self._team.sum(self._populations @ block[self._touched]).T

    def sizes(self, populations: np.ndarray, errors: np.ndarray | float = 0) -> np.ndarray:
        """For rows of populations of vectors with these errors, which must not pass for a size."""
        roots = np.sqrt(np.maximum(populations - np.multiply.outer(errors, self._reach), 0))
        found = np.zeros((len(roots), len(self.task.readout.measured)))
        for index, coupling in self._couplings.items():
            found[:, index] = np.einsum("pn,pn->p", roots @ coupling, roots)
        return found

    def read(
        self,
        table: StateTable,
        points: np.ndarray,
        vectors: np.ndarray,
        coordinates: np.ndarray,
        readouts: np.ndarray | None = None,
        errors: np.ndarray | None = None,
    ) -> None:
        """From rows of coordinates along orthonormal vectors, whose `readouts` may be known.

        The states' `errors` follow from the table, unless they are given.
        """
        readouts = self._team.sum(self.functionals.T @ vectors) if readouts is None else readouts
        table.readouts[points] = coordinates @ readouts.T
        table.norm[points] = np.linalg.norm(coordinates, axis=1)
        if errors is None:
            errors = table.state_errors(self.task.liouvillian.damping, points)
        table.sizes[points] = self.sizes(coordinates @ self.populations(vectors), errors)
        if self.needs_vectors:
            for point, row, error in zip(points, coordinates, errors, strict=True):
                self.keep(table, point, vectors @ row, error)

    def read_one(
        self, table: StateTable, point: int, state: np.ndarray, error: np.ndarray | None = None
    ) -> None:
        norm = self._team.norms(state[:, None])
        self.read(table, np.array([point]), state[:, None] / norm, norm[None], None, error)

    @property
    def needs_vectors(self) -> bool:
        return self.task.keeps_vectors or self.task.holds_states or bool(self.task.readout.spectral)

    def keep(
        self, table: StateTable, point: int, vector: np.ndarray, errors: np.ndarray | float
    ) -> None:
        """Store a vector and its functions, given the error of each entry or of all."""
        task, scale = self.task, 1 if self._scale is None else self._scale
        if task.holds_states:
            table.states[int(point)] = vector
        if task.keeps_vectors or task.readout.spectral:
            whole, norm = self._team.concatenate(vector), max(float(np.linalg.norm(errors)), 1e-300)
            whole, errors = whole * scale, (errors + 4 * EPS * np.abs(whole)) * scale
        if task.keeps_vectors:
            table.vectors[point], table.is_entrywise[point] = whole, self.basis.sector.is_entrywise
        if task.readout.spectral:  # one rank of a group has room for the dense matrix
            found = self._group.on_first(lambda: self._functions(point, whole, errors, norm))
            table.spectral[point] = found

    def _functions(self, point: int, vector: np.ndarray, errors: Any, norm: float) -> list[Any]:
        """Each real function's value, and its error over the state's, which has that `norm`."""
        task, found = self.task, list[Any]()
        whole = cache(partial(self.basis.to_matrix, vector))
        for kind in task.readout.spectral:
            if isinstance(kind, Entropy):
                entropy, gradient = kind.of(*(spectrum := self.basis.eigenvalues(vector)))
                found.append([entropy, gradient + 10 * EPS * spectrum[1].sum() / norm])
                continue
            if isinstance(kind, LeastEigenvalue):
                found.append([np.linalg.eigvalsh(whole())[0], 1])
                continue
            if isinstance(kind, Truncation):
                last = 2 * max(task.liouvillian.model._drives) / (1 + 2 * task.liouvillian.highest)
                found.append([np.linalg.norm(vector[-round(last * len(vector)) :]), 1])
                continue
            if isinstance(kind, Purity):
                weights = self.basis.frobenius_weights()
                error = 2 * np.linalg.norm(weights * vector * errors) + np.max(weights * errors**2)
                found.append([weights @ vector**2, error / norm])
                continue
            at = {name: task.grid.values[name][point] for name in kind.parameters}
            matrices, model = (whole(), self._perturbed(whole(), errors)), task.liouvillian.model
            value, other = (of_state(kind, model, matrix, at) for matrix in matrices)
            error = abs(other - value) + 4 * EPS * abs(value)
            found += [value.real, error / norm], [value.imag, 0]
        return found

    def _perturbed(self, state: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """A density matrix whose entries differ from the state's by about their errors."""
        spread = np.full(len(state), errors.max())
        if self.basis.sector.is_entrywise:
            spread = self.basis.to_matrix(errors).diagonal().real
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(state)))
        ket = 2 * np.sqrt(spread) * phases
        # The trace is rounded too, which shows in a function that subtracts it.
        return (state + np.outer(ket, ket.conj())) * ((1 + 16 * EPS) / (1 + 4 * spread.sum()))


def measured_errors(
    task: Task,
    table: StateTable,
    points: np.ndarray | slice,
    readouts: np.ndarray,
    state: np.ndarray,
) -> np.ndarray:
    """The errors of what is measured, from those of the `readouts` and of the `state`."""
    found = task.readout.by_observable(readouts)
    for index, kind in enumerate(task.readout.measured):
        if kind in task.readout.spectral:
            found[:, index] = table.spectral[points, task.readout.spectral[kind].start, 1] * state
        elif isinstance(kind, Purity):
            found[:, index] = 2 * table.norm[points] * state
    return found


def bound_errors(reader: Reader, table: StateTable, errors: np.ndarray) -> None:
    """Finish a table whose whole states have these errors."""
    readouts = np.outer(errors, np.linalg.norm(reader.functionals, axis=0))
    table.errors[:] = measured_errors(reader.task, table, slice(None), readouts, errors)
    table.pending[:] = False


def read_sampled(reader: Reader, table: StateTable, state: Sampled) -> StateTable:
    """Fill the one row of a table from a vector with an error for each entry."""
    errors = state.entry_errors()
    table.readouts[0] = state.vector @ reader.functionals
    table.norm[0] = np.linalg.norm(state.vector)
    table.sizes[0] = reader.sizes(reader.populations(state.vector[:, None]))
    table.anchor[0], table.pending[0] = True, False
    table.stage[0] = Stage.AT_ROUNDING if state.is_at_rounding else Stage.GIVEN_UP
    if reader.needs_vectors:
        reader.keep(table, 0, state.vector, errors)
    readouts = state.errors(reader.functionals.T)[None]
    whole = np.array([np.linalg.norm(errors)])
    table.errors[:] = measured_errors(reader.task, table, slice(None), readouts, whole)
    return table
