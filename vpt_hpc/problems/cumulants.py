"""The first three cumulants of a count of jumps, solved together with the steady state.

With J_p = Σ weightᵖ × rate × J·J† over the jumps, L + Σ sᵖJ_p/p! has the eigenvalue Σ sⁿc_n/n! and
the eigenvector Σ sⁿρ_n/n!. Order by order, for traceless ρ_n with n > 0,

    L ρ_n = −Σ_p C(n, p) (J_p − c_p) ρ_{n−p},    c_n = Σ_p C(n, p) Tr J_p ρ_{n−p}.
"""

from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..linalg.solvers import ROUNDING, Solver
from ..models.extended import Extended
from ..representations.protocol import Basis
from ..runtime.driver import Run
from ..runtime.table import Reason, Stage
from ..variational.error_control import EPS, error_ratios
from ..variational.problem import Anchor, Attempt
from ..variational.reduced import given_states
from ..variational.scaling import Componentwise
from ..variational.subspace import Subspace
from .steady.problem import Guess, SteadyProblem
from .steady.reasons import above_tol
from .steady.table import StateTable
from .steady.task import Task

ORDERS = 3
_REACH = 3000
"""A point that misses `rtol` by more is refined, rather than solved to a smaller residual."""


class CountTable(StateTable):
    """The `cumulants`, in the Liouvillian's unit. `doubts` are their errors over a sensitivity."""

    name = "counting"

    def __init__(self, task: Task) -> None:
        super().__init__(task.grid.count, task.readout.count, task.readout.spectral_count, 0)
        self.cumulants = self.column("cumulants", np.nan, ORDERS)
        self.doubts = self.column("doubts", np.nan, ORDERS)
        self.refined_errors = self.column("refined_errors", np.nan, ORDERS)
        self._damping = task.liouvillian.damping

    def cumulant_errors(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # flagged points have infinite sensitivities
            gains = self.state_sensitivities(self._damping, points)
            return np.fmin(gains[:, None] * self.doubts[points], self.refined_errors[points])


def jump_weights(liouvillian: Any, counts: np.ndarray) -> np.ndarray:
    """Those of J_p at [point, p − 1], where each further group of terms has one of the `counts`."""
    assert isinstance(liouvillian, Extended)
    powers = np.append(counts, 0)[liouvillian.owners] ** np.arange(1, ORDERS + 1)[:, None]
    return liouvillian.extra[:, None] * powers


def recurrence(
    state: np.ndarray,
    jump: Callable[[int, np.ndarray], np.ndarray],
    trace: Callable[[np.ndarray], np.ndarray],
    solve: Callable[[np.ndarray], np.ndarray],
) -> tuple[list[np.ndarray], np.ndarray]:
    """ρ₀ to ρ₂, and the cumulants, for vectors in rows. `jump(p − 1, x)` is J_p x."""
    vectors, cumulants = [state], list[np.ndarray]()
    for n in range(1, ORDERS + 1):
        image: Any = sum(comb(n, p) * jump(p - 1, vectors[n - p]) for p in range(1, n + 1))
        cumulants.append(trace(image))
        if n < ORDERS:
            lower = (
                comb(n, p) * cumulants[p - 1][..., None] * vectors[n - p] for p in range(1, n + 1)
            )
            found = solve(sum(lower) - image)
            vectors.append(found - trace(found)[..., None] * state)
    return vectors, np.stack(cumulants, axis=-1)


class CountingProblem(SteadyProblem):
    """ρ₀, ρ₁ and ρ₂ in one recycled basis. A point passes once all three do, in the full space."""

    table: CountTable
    sought = ORDERS

    def __init__(
        self, task: Task, basis: Basis, solver: Solver, table: CountTable, counts: np.ndarray
    ) -> None:
        super().__init__(task, basis, solver, table)
        self._jumps = jump_weights(task.liouvillian, counts)
        terms = range(self.operator.term_count)
        # Tr J_p x is a row of these times x.
        self._rates = np.array([self.operator.apply_term(k, self._trace, True) for k in terms])
        self._metric = self.team.sum(self._rates @ self._rates.T)

    def _record(
        self, points: np.ndarray, cumulants: np.ndarray, norms: np.ndarray, residuals: np.ndarray
    ) -> np.ndarray:
        """Returns by what factor each point misses `rtol`, where that is within reach."""
        table, jumps = self.table, self._jumps[points]
        gains = np.sqrt(np.abs(np.sum(jumps @ self._metric * jumps, axis=2)))
        # Each vector inherits the relative error of those before it.
        errors = norms * np.cumsum(residuals / np.maximum(norms, 1e-300) + 10 * EPS, axis=1)
        for n in range(1, ORDERS + 1):
            each = (comb(n, p) * gains[:, p - 1] * errors[:, n - p] for p in range(1, n + 1))
            table.doubts[points, n - 1] = sum(each)
        table.cumulants[points] = cumulants
        ratios = error_ratios(
            table.cumulant_errors(points), np.abs(cumulants), self.task.options.rtol
        )
        limits = (
            _REACH
            * residuals.max(axis=1, keepdims=True)
            / (self.task.options.tol * self.damping[points, None])
        )
        return self.team.broadcast(np.max(ratios * (ratios <= limits), axis=1))

    def attempt(self, space: Subspace, points: np.ndarray, centre: Anchor | None = None) -> Attempt:
        parts = np.array_split(points, 1 + len(points) * space.size**2 // (1 << 20))
        found = [self._attempt(space, part) for part in parts if len(part)]
        return Attempt(*map(np.concatenate, zip(*found, strict=True)))

    def _attempt(self, space: Subspace, points: np.ndarray) -> Attempt:
        """By Galerkin, with one factorisation for all three vectors."""
        self.solver.heartbeat()
        weights, jumps, trace, terms = (
            self.weights[points],
            self._jumps[points],
            space.readouts[0],
            space.projected(),
        )
        rates, counted = (
            self.team.sum(self._rates @ space.basis.vectors),
            np.flatnonzero(jumps.any(axis=(0, 1))),
        )
        unit = trace / np.linalg.norm(trace)
        matrices = np.tensordot(weights, terms, 1) - np.outer(unit, unit)
        factors = [lapack.dgetrf(matrix.T, overwrite_a=True)[:2] for matrix in matrices]

        def solve(rows: np.ndarray, trans: int = 1) -> np.ndarray:
            return np.array(
                [
                    lapack.dgetrs(*own, row[: space.size], trans)[0]
                    for own, row in zip(factors, rows, strict=True)
                ]
            )

        def jump(p: int, rows: np.ndarray) -> np.ndarray:
            """Its trace is kept apart, in a last entry, as the subspace does not hold all of it."""
            own = np.concatenate([terms[counted], rates[counted, None]], axis=1)
            return np.einsum("pk,kpn->pn", jumps[:, p, counted], rows[:, :-1] @ own.swapaxes(1, 2))

        def with_trace(rows: np.ndarray) -> np.ndarray:
            return np.c_[rows, rows @ trace]

        with np.errstate(all="ignore"):
            states = given_states(space, weights, solve(np.tile(unit, (len(points), 1))))
            norms = np.linalg.norm(states.coordinates, axis=1)
            adjoints = solve(states.coordinates / norms[:, None], 0)
            gains = np.linalg.norm(adjoints - np.outer(adjoints @ unit, unit), axis=1)
            found = recurrence(
                with_trace(states.coordinates),
                jump,
                lambda rows: rows[:, -1],
                lambda rows: with_trace(solve(rows)),
            )
            vectors, cumulants, gains = self.team.broadcast(
                (np.nan_to_num(found[0]).clip(-1e100, 1e100)[..., :-1], found[1], gains)
            )
            residuals = np.c_[
                states.residuals,
                *(self._residuals(space, points, vectors, cumulants, n) for n in (1, 2)),
            ]
            norms = np.linalg.norm(vectors, axis=2).T
            states.sensitivities[:, 0] = np.where(np.isnan(gains), np.inf, gains)
            states.residuals[:] = self.team.broadcast(
                np.nan_to_num((residuals / np.maximum(norms, 1)).max(axis=1), nan=np.inf)
            )
        was_pending = self.pending[points]
        ratios = self._accept(space, points, states)
        if len(rows := np.flatnonzero(was_pending & ~self.pending[points])):
            misses = self._record(points[rows], cumulants[rows], norms[rows], residuals[rows])
            ratios[rows], self.pending[points[rows]] = np.maximum(ratios[rows], misses), misses > 1
        return Attempt(vectors.swapaxes(0, 1), ratios)

    def _residuals(
        self,
        space: Subspace,
        points: np.ndarray,
        vectors: np.ndarray,
        cumulants: np.ndarray,
        n: int,
    ) -> np.ndarray:
        lower = [(comb(n, p) * vectors[n - p], p - 1) for p in range(1, n + 1)]
        images = sum(rows[:, :, None] * self._jumps[points, p, None] for rows, p in lower)
        images = images + vectors[n][:, :, None] * self.weights[points, None]
        own = sum(rows * cumulants[:, p, None] for rows, p in lower)
        residuals = images.reshape(len(points), -1) @ space.images - own @ space.basis.vectors.T
        return self.team.norms(residuals.T)

    def _expanded(self, point: int, answer: np.ndarray) -> Anchor:
        return Anchor(point, answer)

    def _solve(self, point: int, guess: Guess, margin: float) -> np.ndarray | Reason:
        if isinstance(answer := super()._solve(point, guess, margin / 30), Reason):
            return answer
        team, allowed, residuals = (
            self.team,
            float(self._allowed(point)),
            [self.table.residual[point]],
        )

        def solve(source: np.ndarray) -> np.ndarray:
            target = (
                margin
                / 30
                * allowed
                * max(team.norms(source) / (1 + self.operator.row_norm(self.weights[point])), 1e-6)
            )
            solution = self.solver.solve(source[:, None], target)
            residuals.append(solution.residuals[0])
            return solution.vectors[:, 0]

        def jump(p: int, vector: np.ndarray) -> np.ndarray:
            return self.operator.apply(self._jumps[point, p], vector, border=False)

        vectors, cumulants = recurrence(
            answer[:, 0], jump, lambda x: team.sum(self._trace @ x), solve
        )
        norms = team.norms(found := np.column_stack(vectors))
        if (
            not (worst := np.max(residuals / np.maximum(norms, 1)) / self.damping[point])
            <= self.task.options.tol
        ):
            return above_tol(worst, ROUNDING, "Raise tol", "count's ")
        self._record(np.array([point]), cumulants[None], norms[None], np.array([residuals]))
        return np.where(norms > 0, found, answer)


def refine(
    task: Task, table: CountTable, counts: np.ndarray, points: np.ndarray, basis: Basis, run: Run
) -> None:
    """Solve some points again, with each entry right to its own digits. Within the group."""
    table.changed[points], team = True, run.team
    if not task.has_room(team.size):
        table.stage[points] = Stage.NO_ROOM
        return
    liouvillian = task.liouvillian.entrywise()
    family, jumps = basis.entrywise().scalable(liouvillian, team), jump_weights(liouvillian, counts)

    # The first row is the vector, and the others are the same with samples of its error.
    def samples(found: Any) -> np.ndarray:
        if found is None:
            raise ArithmeticError
        noise = np.random.default_rng(0).standard_normal(found.deviations.shape)
        return (
            found.vector
            + np.c_[0 * found.vector, found.deviations + EPS * found.vector[:, None] * noise].T
        )

    def jump(p: int, rows: np.ndarray) -> np.ndarray:
        return np.array([team.concatenate(family.images(row) @ jumps[point, p]) for row in rows])

    def solve(rows: np.ndarray) -> np.ndarray:
        own = rows[:, family.own]
        return samples(solver.solve(liouvillian.weights[point], own[0], (own[1:] - own[0]).T))

    with Componentwise(family, run.solver) as solver:
        for point in points:
            run.heartbeat()
            try:
                state = samples(solver.solve(liouvillian.weights[point]))
                cumulants = recurrence(state, jump, lambda rows: rows @ family.traces[0], solve)[1]
            except ArithmeticError:
                table.stage[point] = Stage.GIVEN_UP
                continue
            activity = np.abs(family.traces[0, family.own]) @ family.magnitudes(
                jumps[point], np.outer(state[0], np.ones(ORDERS))
            )
            errors = 3 * np.abs(cumulants[1:] - cumulants[0]).max(axis=0) + 4 * EPS * team.sum(
                activity
            )
            table.cumulants[point], table.refined_errors[point] = cumulants[0], errors
            table.stage[point], table.anchor[point], table.changed[point] = (
                Stage.AT_ROUNDING,
                True,
                True,
            )
