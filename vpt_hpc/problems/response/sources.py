"""The right sides of a response, made from steady states, and what is read off it."""

from dataclasses import replace

import numpy as np

from ...models.liouvillian import Source
from ...models.operators import identity_like
from ...parallel import Team
from ...representations.protocol import Basis
from ...variational.error_control import EPS
from ...variational.scaling import Sampled
from .task import Question

_WEAK_SOURCE = 30
"""A source far below its usual size is solved to this many times `tol`, relative to itself."""


class Sources:
    """The maps to Sρ − Tr(Sρ)ρ for each S of a question, in this rank's rows of a basis."""

    def __init__(self, question: Question, basis: Basis, steady: Basis, team: Team) -> None:
        self._team, rows = team, team.share(basis.sector.size)
        self._matrices = [basis.source(source, steady, rows) for source in question.sources]
        self._usual, self._means = np.array(list(map(usual_size, question.sources))), []
        if basis.sector.has_trace:
            one = identity_like(question.sources[0].operator)
            self._identities = [basis.source(Source(one, z, 0), steady, rows) for z in (1, 1j)]
            for source in question.sources:
                mean = steady.functional(source.operator.total(), range(steady.sector.size))
                self._means.append((source.left + source.right) * mean)

    def _times_means(self, states: np.ndarray, others: np.ndarray) -> np.ndarray | float:
        """Tr(S σ) ρ for each S, and each column ρ of `states` and σ of `others`."""
        if not self._means:
            return 0
        real, imaginary = (identity @ states for identity in self._identities)
        means = [mean @ others for mean in self._means]
        return np.array([real * mean.real + imaginary * mean.imag for mean in means])

    def of(self, states: np.ndarray) -> np.ndarray:
        """For states in columns, with the shape (sources, rows, states)."""
        return np.array([m @ states for m in self._matrices]) - self._times_means(states, states)

    def with_scales(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the shape (states, sources, rows), and the size that `tol` applies to for each."""
        columns = self.of(states)
        norms = np.column_stack([self._team.norms(column) for column in columns])
        scales = np.maximum(np.minimum(self._usual, _WEAK_SOURCE * norms), 1e-300)
        # What rounding leaves of a source that vanishes is not worth resolving.
        scales = self._team.broadcast(np.maximum(scales, 1e-6 * self._usual))
        return columns.transpose(2, 0, 1), scales

    def gains(self, norms: np.ndarray) -> np.ndarray:
        """What a unit error of states with these norms does to each source."""
        means = [np.linalg.norm(mean) for mean in self._means] or np.zeros(len(self._usual))
        return self._usual + np.outer(norms, means)

    def deviations(self, state: Sampled) -> np.ndarray:
        """Those of the sources, from those of a state, with the shape (sources, rows, samples)."""
        noise = np.random.default_rng(0).standard_normal(state.deviations.shape)
        noise[:, 0] = 0
        changes = state.deviations + EPS * np.abs(state.vector)[:, None] * noise
        vector = state.vector[:, None]
        found = np.array([matrix @ changes for matrix in self._matrices])
        return found - self._times_means(changes, vector) - self._times_means(vector, changes)


def usual_size(source: Source) -> float:
    """The root mean square of ‖Sρ‖ over operators of unit norm, term by term."""
    if source.partner is not None:
        return usual_size(replace(source, partner=None)) * usual_size(Source(source.partner, 0, 1))
    left, right, square = source.left, source.right, 0.0
    for matrix in source.operator.total().values():
        mean_square = np.linalg.norm(matrix.data) ** 2 / matrix.shape[0]
        square += (abs(left) ** 2 + abs(right) ** 2) * mean_square
        square += 2 * (np.conj(left) * right).real * abs(matrix.trace() / matrix.shape[0]) ** 2
    return np.sqrt(max(square, 0))


def functionals_of(basis: Basis, question: Question, rows: range) -> np.ndarray:
    """Some rows of the real and the imaginary part of each Tr(Ox), as columns."""
    return np.column_stack([basis.functional(o, rows) for o in question.observables]).view(float)
