"""The right sides of a response, made from steady states, and its probes."""

import numpy as np
import scipy.sparse as sp

from symmetry.frame import Frame
from symmetry.local import LocalSum
from symmetry.sector import Orbits

from ...parallel import Team
from ...variational.error_control import EPS
from ...variational.scaling import Sampled
from ..readout import functional, trace_functional
from .blocks import has_trace
from .derived_plan import Question

_WEAK_SOURCE = 30
"""A source far below its usual size is solved to this many times `tol`, relative to itself."""


class Sources:
    """Sρ − Tr(Sρ)ρ for each S of a question, in this rank's rows of a frame."""

    def __init__(self, question: Question, frame: Frame, steady: Orbits, team: Team) -> None:
        self._team = team
        rows, orbits = team.share(frame.size), frame.orbits
        own = frame.orbit_rows(rows)

        def block(local: LocalSum) -> sp.csr_array:
            real, imaginary = (
                {
                    s: sp.csr_array(part(m), copy=True)
                    for s, m in local.items()
                    if part(m).data.any()
                }
                for part in (lambda m: m.real, lambda m: m.imag)
            )
            return orbits.block(real, own, steady) + 1j * orbits.block(imaginary, own, steady)

        maps = [source.superoperator(orbits.sector.units) for source in question.sources]
        blocks = list(map(block, maps))
        self._matrices = [frame.read(matrix, rows) for matrix in blocks]
        self._means: list[np.ndarray] = []
        if has_trace(orbits.sector):
            identity = block({(0,): sp.csr_array(sp.eye_array(steady.sector.dims[0] ** 2))})
            self._identities = [frame.read(phase * identity, rows) for phase in (1, 1j)]
            # A doubled frame can split an orbit between two ranks, and it must count once.
            shared = (rows.start % 2) if frame.is_doubled else 0
            trace = trace_functional(orbits).toarray()[0, own.start : own.stop]
            trace[:shared] = 0
            self._means = [team.sum(matrix.T @ trace) for matrix in blocks]
        self._usual = np.sqrt(
            [sum(np.vdot(m.data, m.data).real / m.shape[0] for m in s.values()) for s in maps]
        )

    def _times_means(self, states: np.ndarray, others: np.ndarray) -> np.ndarray | float:
        """Tr(S σ) ρ for each S, and each column ρ of `states` and σ of `others`."""
        if not self._means:
            return 0
        real, imaginary = (identity @ states for identity in self._identities)
        return np.array(
            [real * (m.real @ others) + imaginary * (m.imag @ others) for m in self._means]
        )

    def of(self, states: np.ndarray) -> np.ndarray:
        """For states in columns, with the shape (sources, rows, states)."""
        return np.array([m @ states for m in self._matrices]) - self._times_means(states, states)

    def with_scales(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the shape (states, sources, rows), and the size that `tol` applies to for each."""
        columns = self.of(states)
        norms = np.column_stack([self._team.norms(column) for column in columns])
        scales = np.maximum(np.minimum(self._usual, _WEAK_SOURCE * norms), 1e-300)
        # What rounding leaves of a source that vanishes is not worth resolving.
        return columns.transpose(2, 0, 1), self._team.broadcast(
            np.maximum(scales, 1e-6 * self._usual)
        )

    def gains(self, norms: np.ndarray) -> np.ndarray:
        """What a unit error of states with these norms does to each source."""
        means = [np.linalg.norm(mean) for mean in self._means] or np.zeros(len(self._usual))
        return self._usual + np.outer(norms, means)

    def deviations(self, state: Sampled) -> np.ndarray:
        """Those of the sources, from those of a state, with the shape (sources, rows, samples)."""
        noise = np.random.default_rng(0).standard_normal(state.deviations.shape)
        noise[:, 0] = 0
        changes, vector = (
            state.deviations + EPS * np.abs(state.vector)[:, None] * noise,
            state.vector[:, None],
        )
        found = np.array([matrix @ changes for matrix in self._matrices])
        return found - self._times_means(changes, vector) - self._times_means(vector, changes)


def probe_functionals(frame: Frame, probes: list[LocalSum]) -> np.ndarray:
    """The real and the imaginary part of each Tr(Ox), as columns."""
    every = range(frame.orbits.size)
    columns = [frame.functional(functional(frame.orbits, probe, every)) for probe in probes]
    return np.column_stack(columns).astype(complex).view(float)
