"""Full eigenvalue solves at one point: for the slowest decay, and for the smallest modulus."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Self, cast

import numpy as np

from ..errors import SolveError
from ..linalg import engine
from ..linalg.exponential import Exponential, extent
from ..linalg.operator import Action, Operator, Search
from ..linalg.solvers import Solver
from .eigenvalue_errors import corrected
from .error_control import EPS
from .ritz import (
    Ranking,
    RitzPair,
    leading_pair,
    leading_span,
    nearest_to,
    ritz_error,
    slowest_turning,
)
from .subspace import Subspace
from .transposed import Transposed, traceless

Level = tuple[float, int, int]

ALWAYS_DENSE, NEVER_DENSE = 400, 2600
_TRACKED, _HARVEST = 6, 80
"""A random-start solve keeps this many modes, found among this many of its Krylov vectors."""
_FIRST_IMAGES = 50
ESCALATION: list[Level] = [(1.5, 20, 5), (2, 56, 3), (8, 64, 4), (40, 80, 6), (300, 80, 8)]
"""The time of the exponential, in damping times, the Krylov vectors, and the restarts."""
_POLISHING_TIME, _POLISHING_WIDTH = 1.0, 8
_FILTER_TIME = 0.8
"""The damping times in which the error of a recycled mode falls by a factor e, roughly."""
_RESOLVED_DECAY = 9
"""Modes that decay by more than e to this power drown in the polynomial's error."""
_TIGHTEST = 1e-15
OTHER_MODE = 1e-3
"""Eigenvalues closer than this much of the damping share the transform's error: a *cluster*."""
ZERO_WITHIN = 4
"""A rate within this many rounding errors of zero is zero."""
_ZERO_CONDITION = 1e5
"""A rate that drowns in more rounding errors than this is unknown, rather than zero."""
LEFT_VECTORS = 30
KRYLOV_VECTORS = ESCALATION[-1][1] + 1
WORK_VECTORS = KRYLOV_VECTORS + 5 * _HARVEST + 4 * LEFT_VECTORS


class _Images(list[np.ndarray]):
    """The last Krylov vectors, and the first, which hold the modes that restarts purge."""

    def add(self, image: np.ndarray) -> None:
        self.append(image)
        if len(self) > _HARVEST:
            del self[_FIRST_IMAGES]


class Eigensolver(ABC):
    """A search for one mode. `trace` is a unit vector in the steady state's sector, else None.

    Traceless operators are invariant and hold every mode but the steady state, so staying among
    them removes exactly one zero eigenvalue. The solver also lends its counts and heartbeat.
    """

    def __init__(self, solver: Solver, trace: np.ndarray | None) -> None:
        self.solver, self.operator, self.team = solver, solver.operator, solver.operator.team
        self._trace, self._is_transposed = trace, False

    def transposed(self) -> Self:
        """The eigensolver of the left eigenvectors."""
        other = type(self)(self.solver, self._trace)
        other.operator = cast(Operator, Transposed(self.operator, self._trace))
        other._is_transposed = True
        return other

    @staticmethod
    @abstractmethod
    def rank(values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def prefers_dense(self, weights: np.ndarray, damping: float) -> bool: ...

    @abstractmethod
    def _transforms(
        self, weights: np.ndarray, damping: float, tolerance: float, levels: list[Level]
    ) -> Iterator[tuple[Action, int, int]]:
        """Ever stronger maps whose dominant mode leads, each with its width and restarts."""

    def filtered(
        self, weights: np.ndarray, damping: float, vector: np.ndarray, factor: float
    ) -> np.ndarray | None:
        """A polynomial filter, if one is cheap: real vectors with errors about `factor` smaller."""
        return None

    def _is_sound(self, found: RitzPair) -> bool:
        """Whether the latest transform can be trusted to rank this mode."""
        return True

    def subspace(self, capacity: int = 0) -> Subspace:
        """The trace comes first, or rounding would let the steady state creep into the basis."""
        if self._trace is None:
            return Subspace(self.operator, np.zeros((len(self.operator.rows), 0)), capacity)
        space = Subspace(self.operator, self._trace[:, None], capacity)
        space.extend(self._trace[:, None])
        return space

    def traceless(self, block: np.ndarray) -> np.ndarray:
        return traceless(self.team, block, self._trace)

    def real_span(self, vector: np.ndarray) -> np.ndarray:
        parts = self.traceless(np.column_stack([vector.real, vector.imag]))
        return parts[:, self.team.broadcast(self.team.norms(parts)) > 1e-12]

    def is_zero(self, value: complex, error: float, weights: np.ndarray, damping: float) -> bool:
        """Whether the rate is zero, given that its `error` is all from rounding."""
        limit = _ZERO_CONDITION * EPS * (self.operator.row_norm(weights) + damping)
        return self.team.broadcast(bool(self.rank(np.array(value)) <= ZERO_WITHIN * error <= limit))

    def from_random_start(
        self, weights: np.ndarray, damping: float, allowed: float
    ) -> tuple[RitzPair, Subspace]:
        """A random-start solve, and the space of its Krylov vectors, which shows its error."""
        images = _Images()
        found, span = self.converge(weights, damping, allowed, None, images.add)
        space = self._harvest(span, images)
        # The transform ranks modes only to its own accuracy.
        contenders = leading_pair(space, weights, self.rank, damping, allowed).contenders
        error = ritz_error(space, weights, damping, found)
        return replace(found, contenders=contenders, error=error), space

    def _harvest(self, span: np.ndarray, images: _Images) -> Subspace:
        space = self.subspace(_HARVEST + span.shape[1])
        space.extend(span)
        space.extend(np.column_stack(images))
        return space

    def leading_modes(
        self, weights: np.ndarray, damping: float, allowed: float
    ) -> tuple[RitzPair, np.ndarray]:
        """A random-start solve, with a span that also has the rough modes behind the first."""
        found, space = self.from_random_start(weights, damping, allowed)
        parts = np.column_stack([found.vector.real, found.vector.imag])
        return found, np.c_[parts, leading_span(space, weights, self.rank, damping, _TRACKED)]

    def converge(
        self,
        weights: np.ndarray,
        damping: float,
        allowed: float,
        guess: RitzPair | None,
        on_image: Callable[[np.ndarray], None] = lambda image: None,
    ) -> tuple[RitzPair, np.ndarray]:
        """The leading mode with a residual that is `allowed`, and the span of all converged."""
        tolerance = allowed / damping / 20
        for _ in range(3):
            found, span = self._search(weights, damping, tolerance, guess, on_image)
            if found.residual <= allowed:
                return found, span
            guess, tolerance = found, max(tolerance * allowed / found.residual / 10, _TIGHTEST)
        reached = found.residual / damping
        raise SolveError(f"the eigen-residual stays at {reached:.1e}, above tol. Raise tol")

    def cluster_rank(self, value: complex, damping: float) -> Ranking:
        """Puts the leading mode of this eigenvalue's cluster first."""
        distance = nearest_to(value)
        return lambda v: self.rank(v) + 2 * np.maximum(distance(v) - OTHER_MODE * damping, 0)

    def tighten(
        self, weights: np.ndarray, damping: float, target: float, mode: RitzPair
    ) -> RitzPair:
        """The same mode, or the first of its cluster, with a residual as near `target` as it gets.

        That may be `mode` itself. It is for the caller to report what falls short.
        """
        distance = nearest_to(mode.eigenvalue)
        rank = distance if self._is_transposed else self.cluster_rank(mode.eigenvalue, damping)
        tolerance = target / damping / 20
        for _ in range(3):
            if mode.residual <= target:
                break
            images = _Images()
            try:
                tolerance = max(tolerance, _TIGHTEST)
                found, span = self._search(weights, damping, tolerance, mode, images.add)
            except SolveError:
                break
            if distance(np.array(found.eigenvalue)) > OTHER_MODE * damping:
                found = leading_pair(self._harvest(span, images), weights, rank, damping, target)
            if found.residual > mode.residual / 2:
                break
            mode = found
            if tolerance <= _TIGHTEST:
                break
            tolerance *= target / max(found.residual, target) / 10
        return mode

    def _search(
        self,
        weights: np.ndarray,
        damping: float,
        tolerance: float,
        guess: RitzPair | None,
        on_image: Callable[[np.ndarray], None],
    ) -> tuple[RitzPair, np.ndarray]:
        self.solver.counts["eigen_solves"] += 1
        start, levels, failure = self.operator.noise(), ESCALATION, None
        if guess is not None:
            # A Krylov basis has to tell the leading mode from each mode that is close behind it.
            width = min(_POLISHING_WIDTH + 2 * guess.cluster_size, ESCALATION[1][1])
            start = guess.vector.real + guess.vector.imag
            levels = [(_POLISHING_TIME, width, 8), *ESCALATION[1:]]

        def watched(action: Action, vector: np.ndarray) -> np.ndarray:
            on_image(image := action(vector))
            return image.copy()

        for action, width, restarts in self._transforms(weights, damping, tolerance, levels):
            search = Search(min(width, self.operator.size - 2), tolerance, restarts)
            vectors, failure = engine().dominant(
                self.solver.operator, partial(watched, action), self.traceless(start), search
            )
            if failure is None:
                space = self.subspace()
                parts = self.traceless(np.hstack([vectors.real, vectors.imag]))
                space.extend(parts[:, self.team.norms(parts) > 1e-12])
                found = leading_pair(space, weights, self.rank, damping, tolerance * damping)
                if self._is_sound(found):
                    return found, space.basis.vectors[:, len(space.readouts) :]
            self.solver.counts["escalations"] += 1
        raise SolveError(
            f"the eigenvalue solver did not converge ({failure or 'no sound polynomial'}), as "
            "many modes decay almost equally slowly. Use a smaller model or a larger tol"
        )

    def dense(self, weights: np.ndarray, damping: float, allowed: float, rtol: float) -> RitzPair:
        """By LAPACK, on the team's first rank."""
        self.solver.counts["eigen_solves"] += 1
        rows, size = self.operator.rows, self.operator.size
        identity = np.eye(len(rows), size, rows.start)
        matrix = self.team.concatenate(self.operator.apply(weights, identity, border=False))
        trace = None if self._trace is None else self.team.concatenate(self._trace)

        def solve() -> tuple[complex, np.ndarray, float]:
            if trace is None:
                deflated, (values, vectors) = matrix, np.linalg.eig(matrix)
            else:
                traceless = np.linalg.qr(trace[:, None], "complete")[0][:, 1:]
                values, vectors = np.linalg.eig(traceless.T @ matrix @ traceless)
                deflated = matrix - (2 * np.abs(values).max() + damping) * np.outer(trace, trace)
            rates = self.rank(values)
            slack = rtol * abs(rates.min()) / 10 + EPS * np.abs(values).max()
            best = slowest_turning(values, rates, min(allowed, slack))
            vector = vectors[:, best] if trace is None else traceless @ vectors[:, best]
            separation = np.abs(np.delete(values, best) - values[best]).min(initial=np.inf)
            value, error = corrected(matrix, deflated, values[best], vector, separation, damping)
            return complex(value), vector, float(error + rates[best] - rates.min())

        value, vector, error = self.team.on_first(solve)
        residual = self.team.broadcast(float(np.linalg.norm(matrix @ vector - value * vector)))
        if residual > allowed:
            raise SolveError("rounding error keeps the eigen-residual above tol. Raise tol")
        is_zero = self.is_zero(value, error, weights, damping)
        own = vector[rows.start : rows.stop]
        return RitzPair(value, own, residual, error=error, is_zero=is_zero)


class SlowestDecay(Eigensolver):
    """The largest Re λ, as the dominant mode of exp(tL), however far up the imaginary axis."""

    @staticmethod
    def rank(values: np.ndarray) -> np.ndarray:
        return -values.real

    def prefers_dense(self, weights: np.ndarray, damping: float) -> bool:
        """The polynomial's degree follows ‖L‖ over the damping, so stiff blocks go to LAPACK."""
        stiffness = self.solver.operator.row_norm(weights) / damping
        size = self.operator.size
        return size <= ALWAYS_DENSE or (size <= NEVER_DENSE and size**3 < 1e7 * stiffness)

    def _transforms(
        self, weights: np.ndarray, damping: float, tolerance: float, levels: list[Level]
    ) -> Iterator[tuple[Action, int, int]]:
        self._box, self._pace = self._spectral_box(weights, damping), damping
        for time, width, restarts in levels:
            self._time = time / self._pace
            polynomial = Exponential.covering(*self._box, self._time)
            yield partial(self._propagate, weights, polynomial), width, restarts

    def _spectral_box(self, weights: np.ndarray, damping: float) -> tuple[float, float]:
        depth, height = extent(self.operator, partial(self.operator.apply, weights, border=False))
        return max(1.15 * depth, damping), 1.06 * height + 0.1 * damping

    def filtered(
        self, weights: np.ndarray, damping: float, vector: np.ndarray, factor: float
    ) -> np.ndarray | None:
        """Evolve it. The slow errors that this leaves lie along modes that the subspace has."""
        time = float(np.clip(_FILTER_TIME * np.log(factor), 2, 12)) / damping
        polynomial = Exponential.covering(*self._spectral_box(weights, damping), time)
        parts = (part for part in (vector.real, vector.imag) if self.team.norms(part) > 1e-6)
        return np.column_stack([self._propagate(weights, polynomial, part) for part in parts])

    def _propagate(self, weights: np.ndarray, polynomial: Exponential, v: np.ndarray) -> np.ndarray:
        scaled = self.operator.repeated(weights / polynomial.radius)
        for _ in range(polynomial.repeats):
            self.solver.heartbeat()
            v = self.traceless(polynomial.step(scaled, v))
        self.solver.counts["products"] += polynomial.products
        return v

    def _is_sound(self, found: RitzPair) -> bool:
        (depth, height), rate = self._box, -found.eigenvalue.real
        if rate > depth or abs(found.eigenvalue.imag) > height:
            self._box = 1.3 * max(depth, rate), 1.3 * max(height, abs(found.eigenvalue.imag))
            return False
        if rate * self._time > _RESOLVED_DECAY * self._repeats():
            self._pace = max(4 * self._pace, rate)
            return False
        return True

    def _repeats(self) -> int:
        return Exponential.covering(*self._box, self._time).repeats


class SmallestModulus(Eigensolver):
    """The smallest |λ|, as the dominant mode of L⁻¹, applied by LU or by ILU."""

    @staticmethod
    def rank(values: np.ndarray) -> np.ndarray:
        return np.abs(values)

    def prefers_dense(self, weights: np.ndarray, damping: float) -> bool:
        return self.operator.size <= ALWAYS_DENSE

    def _transforms(
        self, weights: np.ndarray, damping: float, tolerance: float, levels: list[Level]
    ) -> Iterator[tuple[Action, int, int]]:
        if not np.array_equal(self.solver.weights, weights):
            self.solver.move_to(weights)
        for _, width, restarts in levels[:3]:
            yield partial(self._invert, tolerance), width, restarts

    def _invert(self, tolerance: float, vector: np.ndarray) -> np.ndarray:
        self.solver.heartbeat()
        norm = self.team.norms(vector)
        column = self.traceless(vector)[:, None]
        solution = self.solver.solve(column, tolerance * norm, transpose=self._is_transposed)
        if not solution.residuals[0] <= max(tolerance, 1e-6) * norm:
            remedy = self.solver.remedy(solution.failure)
            raise SolveError(f"inverting failed because of {solution.failure}. {remedy}")
        return self.traceless(solution.vectors[:, 0])
