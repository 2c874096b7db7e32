"""Full eigenvalue solves at one point: for the slowest decay, and for the smallest modulus."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..errors import SolveError
from ..linalg.eigen import Action, Search, dominant
from ..linalg.exponential import Exponential, extent
from ..linalg.solvers import Solver
from .ritz import Leader, leader, leading_span, slowest_turning
from .subspace import Subspace

Level = tuple[float, int, int]

ALWAYS_DENSE, NEVER_DENSE = 400, 2600
_TRACKED, _HARVEST = 6, 80
"""A survey keeps this many modes, and finds them among this many of its Krylov vectors."""
_ESCALATION: list[Level] = [(1.5, 20, 5), (2, 56, 3), (8, 64, 4), (40, 80, 6), (300, 80, 8)]
"""The time of the exponential, in damping times, the Krylov vectors, and the restarts."""
_POLISHING_TIME, _POLISHING_WIDTH = 1.0, 8
_SHARPENING = 0.8
"""The damping times in which the error of a recycled mode falls by a factor e, roughly."""
_RESOLVED_DECAY = 9
"""Modes that decay by more than e to this power drown in the polynomial's error."""
WORK_VECTORS = _ESCALATION[-1][1] + 5 * _HARVEST


class Finder(ABC):
    """`trace` is a unit vector in the steady state's sector, and None in the others.

    Traceless operators are invariant and hold every mode but the steady state, so staying among
    them removes exactly one zero eigenvalue. The solver also lends its counts and heartbeat.
    """

    def __init__(self, solver: Solver, trace: np.ndarray | None) -> None:
        self.solver, self.operator, self.team = solver, solver.operator, solver.operator.team
        self._trace = trace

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

    def sharpen(
        self, weights: np.ndarray, damping: float, vector: np.ndarray, factor: float
    ) -> np.ndarray | None:
        """Real vectors for a mode with errors about `factor` smaller, if that is cheap."""
        return None

    def _is_sound(self, found: Leader) -> bool:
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
        if self._trace is None:
            return block
        return block - np.multiply.outer(self._trace, self.team.sum(self._trace @ block))

    def survey(
        self, weights: np.ndarray, damping: float, allowed: float
    ) -> tuple[Leader, np.ndarray]:
        """A solve from noise, with a span that also has the rough modes behind the leader."""
        images: deque[np.ndarray] = deque(maxlen=_HARVEST)
        found, span = self.converge(weights, damping, allowed, None, images.append)
        space = self.subspace(_HARVEST + span.shape[1])
        space.extend(span)
        space.extend(np.column_stack(images))
        parts = np.column_stack([found.vector.real, found.vector.imag])
        return found, np.c_[parts, leading_span(space, weights, self.rank, damping, _TRACKED)]

    def converge(
        self,
        weights: np.ndarray,
        damping: float,
        allowed: float,
        guess: Leader | None,
        on_image: Callable[[np.ndarray], None] = lambda image: None,
    ) -> tuple[Leader, np.ndarray]:
        """The leader with a residual that is `allowed`, and the span of the converged modes."""
        tolerance = allowed / damping / 20
        for _ in range(3):
            found, span = self._search(weights, damping, tolerance, guess, on_image)
            if found.residual <= allowed:
                return found, span
            guess, tolerance = found, max(tolerance * allowed / found.residual / 10, 1e-15)
        reached = found.residual / damping
        raise SolveError(f"the eigen-residual stays at {reached:.1e}, above tol. Raise tol")

    def _search(
        self,
        weights: np.ndarray,
        damping: float,
        tolerance: float,
        guess: Leader | None,
        on_image: Callable[[np.ndarray], None],
    ) -> tuple[Leader, np.ndarray]:
        self.solver.counts["eigen_solves"] += 1
        start, levels, failure = self.operator.noise(), _ESCALATION, None
        if guess is not None:
            # A Krylov basis has to tell the leader from each mode that is close behind it.
            width = min(_POLISHING_WIDTH + 2 * guess.crowd, _ESCALATION[1][1])
            start = guess.vector.real + guess.vector.imag
            levels = [(_POLISHING_TIME, width, 8), *_ESCALATION[1:]]

        def watched(action: Action, vector: np.ndarray) -> np.ndarray:
            on_image(image := action(vector))
            return image.copy()

        for action, width, restarts in self._transforms(weights, damping, tolerance, levels):
            search = Search(min(width, self.operator.size - 2), tolerance, restarts)
            vectors, failure = dominant(
                self.operator, partial(watched, action), self.traceless(start), search
            )
            if failure is None:
                space = self.subspace()
                parts = self.traceless(np.hstack([vectors.real, vectors.imag]))
                space.extend(parts[:, self.team.norms(parts) > 1e-12])
                found = leader(space, weights, self.rank, damping, tolerance * damping)
                if self._is_sound(found):
                    return found, space.basis.vectors[:, len(space.readouts) :]
            self.solver.counts["escalations"] += 1
        raise SolveError(
            f"the eigenvalue solver did not converge ({failure or 'no sound polynomial'}), as "
            "many modes decay almost equally slowly. Use a smaller model or a larger tol"
        )

    def dense(self, weights: np.ndarray, allowed: float) -> Leader:
        """By LAPACK, on the team's first rank."""
        self.solver.counts["eigen_solves"] += 1
        rows, size = self.operator.rows, self.operator.size
        identity = np.eye(len(rows), size, rows.start)
        matrix = self.team.concatenate(self.operator.apply(weights, identity, border=False))
        trace = None if self._trace is None else self.team.concatenate(self._trace)

        def solve() -> tuple[complex, np.ndarray]:
            if trace is None:
                values, vectors = np.linalg.eig(matrix)
            else:
                traceless = np.linalg.qr(trace[:, None], "complete")[0][:, 1:]
                values, vectors = np.linalg.eig(traceless.T @ matrix @ traceless)
            best = slowest_turning(values, self.rank(values), allowed)
            return values[best], vectors[:, best] if trace is None else traceless @ vectors[:, best]

        value, vector = self.team.on_first(solve)
        residual = self.team.broadcast(float(np.linalg.norm(matrix @ vector - value * vector)))
        if residual > allowed:
            raise SolveError("rounding error keeps the eigen-residual above tol. Raise tol")
        return Leader(complex(value), vector[rows.start : rows.stop], residual)


class SlowestDecay(Finder):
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

    def sharpen(
        self, weights: np.ndarray, damping: float, vector: np.ndarray, factor: float
    ) -> np.ndarray | None:
        """Evolve it. The slow errors that this leaves lie along modes that the subspace has."""
        time = float(np.clip(_SHARPENING * np.log(factor), 2, 12)) / damping
        polynomial = Exponential.covering(*self._spectral_box(weights, damping), time)
        parts = (part for part in (vector.real, vector.imag) if self.team.norms(part) > 1e-6)
        return np.column_stack([self._propagate(weights, polynomial, part) for part in parts])

    def _propagate(self, weights: np.ndarray, polynomial: Exponential, v: np.ndarray) -> np.ndarray:
        scaled = partial(self.operator.apply, weights / polynomial.radius, border=False)
        for _ in range(polynomial.repeats):
            self.solver.heartbeat()
            v = self.traceless(polynomial.step(scaled, v))
        self.solver.counts["products"] += polynomial.products
        return v

    def _is_sound(self, found: Leader) -> bool:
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


class SmallestModulus(Finder):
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
        solution = self.solver.solve(self.traceless(vector)[:, None], tolerance * norm)
        if not solution.residuals[0] <= max(tolerance, 1e-6) * norm:
            raise SolveError(f'inverting failed because of {solution.failure}. Try linear = "lu"')
        return self.traceless(solution.vectors[:, 0])
