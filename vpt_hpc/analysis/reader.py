"""Reading the sizes of observables, and functions of the density matrix, off states."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from symmetry.basis import to_operator
from symmetry.sector import Orbits

from ..models.formulas import of_state
from ..models.observables import Entropy, Purity
from ..parallel import Team
from ..variational.error_control import EPS
from ..variational.scaling import Sampled
from .readout import population_functionals
from .table import Stage, Table
from .task import Task

_DENSE_LEVELS = 100


class Reader:
    """Writes what a table holds of states that are `scale` times vectors of `orbits`. Collective.

    An observable that changes sign has the size Σ |O_mn| √(p_m p_n), summed over its terms: the
    most that the populations p of their sites allow.
    """

    def __init__(
        self, task: Task, orbits: Orbits, team: Team, scale: np.ndarray | None = None
    ) -> None:
        self.task, self._orbits, self._team, self._scale = task, orbits, team, scale
        rows = team.share(orbits.size)
        self.functionals = task.readout.functionals(orbits, rows)
        self.needs_vectors = task.keeps_vectors or bool(task.readout.spectral)
        signed = [kind for kind in task.readout.columns if not kind.is_nonnegative]
        terms = {kind: kind.operator.total() for kind in signed}
        # Sites that a symmetry relates have the same populations, which are found once.
        group = orbits.sector.group
        firsts = {
            s: min(map(tuple, group[:, s].tolist())) for local in terms.values() for s in local
        }
        blocks = {
            sites: population_functionals(orbits, sites) for sites in sorted(set(firsts.values()))
        }
        stacked = sp.csr_array(sp.vstack([sp.csr_array((0, orbits.size)), *blocks.values()], "csr"))
        starts = dict(
            zip(blocks, np.cumsum([0, *(b.shape[0] for b in blocks.values())]), strict=False)
        )
        self._couplings = {}
        for kind, local in terms.items():
            coupling = np.zeros((stacked.shape[0],) * 2)
            for sites, matrix in local.items():
                levels = slice(start := starts[firsts[sites]], start + matrix.shape[0])
                coupling[levels, levels] += np.abs(matrix.toarray())
            is_large = len(coupling) > _DENSE_LEVELS
            self._couplings[task.readout.measured.index(kind)] = (
                sp.csr_array(coupling) if is_large else coupling
            )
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
        other.task, other.needs_vectors = task, task.keeps_vectors or bool(task.readout.spectral)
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

    def keep(
        self, table: Table, point: int, vector: np.ndarray, errors: np.ndarray | float
    ) -> None:
        """Store a whole vector and its functions, given the error of each entry or of all.

        A function's gradient norm is its error over that of the state.
        """
        task, scale = self.task, 1 if self._scale is None else self._scale
        norm = max(float(np.linalg.norm(errors)), 1e-300)
        vector, errors = vector * scale, (errors + 4 * EPS * np.abs(vector)) * scale
        if task.keeps_vectors:
            table.vectors[point], table.in_units[point] = vector, self._orbits.sector.units
        state = self._orbits.to_operator(vector) if task.readout.spectral else np.zeros(0)
        for kind, rows in task.readout.spectral.items():
            if isinstance(kind, Entropy):
                table.spectral[point, rows] = kind.of(state)
                continue
            at = {name: task.grid.values[name][point] for name in kind.parameters}
            value, other = (
                of_state(kind, task.liouvillian.model, matrix, at)
                for matrix in (state, self._perturbed(state, errors))
            )
            slope = (abs(other - value) + 4 * EPS * abs(value)) / norm
            table.spectral[point, rows] = [value.real, slope], [value.imag, 0]

    def _perturbed(self, state: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """A density matrix whose entries differ from the state's by about their errors."""
        orbits, spread = self._orbits, np.full(len(state), errors.max())
        if orbits.sector.units:
            spread = to_operator(orbits.embed(errors), orbits.sector.dims, True).diagonal().real
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(state)))
        ket = 2 * np.sqrt(spread) * phases
        # The trace is rounded too, which shows in a function that subtracts it.
        return (state + np.outer(ket, ket.conj())) * ((1 + 16 * EPS) / (1 + 4 * spread.sum()))


def measured_errors(
    task: Task, table: Table, points: np.ndarray | slice, readouts: np.ndarray, state: np.ndarray
) -> np.ndarray:
    """The errors of what is measured, from those of the `readouts` and of the `state`."""
    found = task.readout.by_observable(readouts)
    for index, kind in enumerate(task.readout.measured):
        if isinstance(kind, Purity):
            found[:, index] = 2 * table.norm[points] * state
        elif kind in task.readout.spectral:
            found[:, index] = table.spectral[points, task.readout.spectral[kind].start, 1] * state
    return found


def read_bounded(
    reader: Reader, table: Table, basis: np.ndarray, errors: np.ndarray, coordinates: np.ndarray
) -> None:
    """Fill a table from rows of coordinates along whole orthonormal vectors, with these errors."""
    every, populations = np.arange(len(errors)), coordinates @ reader.populations(basis)
    table.readouts[:] = coordinates @ (basis.T @ reader.functionals)
    table.norm[:], table.pending[:] = np.linalg.norm(coordinates, axis=1), False
    table.sizes[:] = reader.sizes(populations, errors)
    for point in every if reader.needs_vectors else ():
        reader.keep(table, point, basis @ coordinates[point], errors[point])
    readouts = np.outer(errors, np.linalg.norm(reader.functionals, axis=0))
    table.errors[:] = measured_errors(reader.task, table, every, readouts, errors)


def read_sampled(reader: Reader, table: Table, state: Sampled) -> Table:
    """Fill the one row of a table from a vector with an error for each entry."""
    errors = state.entry_errors()
    table.readouts[0], table.norm[0] = (
        state.vector @ reader.functionals,
        np.linalg.norm(state.vector),
    )
    table.sizes[0] = reader.sizes(reader.populations(state.vector[:, None]))
    table.anchor[0], table.pending[0] = True, False
    table.stage[0] = Stage.AT_ROUNDING if state.is_at_rounding else Stage.GIVEN_UP
    if reader.needs_vectors:
        reader.keep(table, 0, state.vector, errors)
    readouts, whole = (
        state.errors(reader.functionals.T)[None],
        np.array([np.linalg.norm(errors)]),
    )
    table.errors[:] = measured_errors(reader.task, table, slice(None), readouts, whole)
    return table
