"""The self-consistent state of a cluster: L(h)ρ = 0 with h = K⟨O⟩, and whether it is stable.

The fields follow dh/dτ = K⟨O⟩ − h by implicit steps. Those grow into Newton's, but stay short of
any real eigenvalue that would turn them towards an unstable fixed point.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import SolveError
from ..linalg.solvers import Solver
from ..variational import reduced
from ..variational.error_control import EPS
from ..variational.subspace import Subspace
from .stability import MARGINAL, Linearised, Stability

BASIS = 120
_STEPS, _ROUNDS, _KICKS, _POLISHES = 100, 40, 4, 8
_NEWTON = 1e12
_ROUGH, _KICK = 1e-3, 0.3


class Response(NamedTuple):
    """A state at some fields, and its derivatives in them, as the columns of `vectors`."""

    vectors: np.ndarray
    means: np.ndarray


class FixedPoint(NamedTuple):
    """A state, its residual in its own fields, its `error`, and its slowest `rate` of return."""

    fields: np.ndarray
    state: np.ndarray
    residual: float
    error: float
    rate: float
    is_anchor: bool


class SelfConsistency:
    """Finds fixed points one after another, in a recycled basis if it `recycles`. Collective.

    The operator's last terms are those of the fields. `functionals` are the trace and each ⟨O⟩.
    """

    def __init__(
        self, solver: Solver, functionals: np.ndarray, count: int, tol: float, recycles: bool
    ) -> None:
        self._solver, self._operator, self._team = solver, solver.operator, solver.operator.team
        self._functionals, self._trace, self._tol = functionals, functionals[:, 0], tol
        self._terms = list(range(self._operator.term_count))[self._operator.term_count - count :]
        self._space = Subspace(self._operator, functionals) if recycles else None
        self.stability = Stability(solver, self._trace)
        self._latest = np.zeros((len(functionals), 1 + count))
        self._latest[:, 0] = self._trace / self._team.norms(self._trace) ** 2
        self._source = self._operator.apply(
            np.zeros(self._operator.term_count), self._latest[:, :1]
        )

    def _at(self, fields: np.ndarray) -> np.ndarray:
        weights = self._weights.copy()
        weights[self._terms] = fields
        return weights

    def _kicks(self, state: np.ndarray) -> np.ndarray:
        each = [self._operator.apply_term(k, state) for k in self._terms]
        return np.reshape(each, (len(each), len(state))).T

    def _state(self, fields: np.ndarray, guess: np.ndarray, target: float) -> np.ndarray:
        self._solver.heartbeat()
        self._solver.move_to(self._at(fields))
        found = self._solver.solve(self._source, target, guess=guess[:, None])
        if not found.residuals[0] <= self._allowed:
            raise SolveError(
                f"the cluster has no one steady state to be found, because of "
                f"{found.failure}. Damp what is conserved, or raise tol"
            )
        self._is_anchor = True
        return found.vectors[:, 0] / self._team.sum(self._trace @ found.vectors[:, 0])

    def _in_full(self, fields: np.ndarray, target: float = 0) -> Response:
        state = self._state(fields, self._latest[:, 0], target or self._allowed / 200)
        kicks, changes = self._kicks(state), self._latest[:, 1:]
        if self._terms:  # rough derivatives are enough for Newton's steps
            changes = self._solver.solve(
                -kicks, _ROUGH * self._team.norms(kicks) + EPS, guess=changes
            ).vectors
        self._latest = np.c_[state, changes]
        return Response(self._latest, self._team.sum(self._functionals.T @ self._latest))

    def _in_subspace(self, space: Subspace, fields: np.ndarray) -> Response:
        """By least squares at unit trace."""
        weights, trace = self._at(fields), space.readouts[0] / np.linalg.norm(space.readouts[0])
        self._solver.counts["reduced_solves"] += 1
        # No residual is formed, as only the settled state needs one.
        state = reduced.solve(space, weights[None], trace[None, None], trace=trace).coordinates[
            0, 0
        ]
        state = np.nan_to_num(state / (state @ space.readouts[0]))
        sources = -np.einsum(
            "j,jkmn,n->km", weights, space.gram()[:, self._terms], state, optimize=True
        )
        changes = reduced.solve(
            space, weights[None], sources[None], trace=trace, ridge=EPS
        ).coordinates[0]
        vectors = np.c_[state, np.nan_to_num(changes).T]
        return Response(vectors, space.readouts @ vectors)

    def _iterate(
        self, respond: Callable[[np.ndarray], Response], fields: np.ndarray, is_guarded: bool
    ) -> tuple[np.ndarray, Response, bool]:
        step, one = 0.5 if is_guarded else _NEWTON, np.eye(len(fields))
        for _ in range(_STEPS):
            found = respond(fields)
            own = self._team.broadcast(self._couplings @ found.means)
            drift, jacobian = own[:, 0] - fields, own[:, 1:] - one
            if not np.isfinite(own).all():
                break
            if np.linalg.norm(drift) <= self._allowed / 5:
                return fields, found, True
            values = np.linalg.eigvals(jacobian)
            growth = values.real[np.abs(values.imag) <= np.abs(values.real)].max(initial=0)
            step = min(4 * step, 0.6 / growth if growth > 0 and is_guarded else _NEWTON)
            change = np.linalg.lstsq(one / step - jacobian, drift, rcond=None)[0]
            reach = max(np.linalg.norm(fields) / 2, _KICK * self._damping)
            if (length := np.linalg.norm(change)) > reach:
                change, step = change * reach / length, step / 8
            fields = fields + change
        return fields, found, False

    def _settle(self, fields: np.ndarray, is_guarded: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """The fields and the state."""
        if self._space is None:
            fields, found, is_settled = self._iterate(self._in_full, fields, is_guarded)
            return (fields, found.vectors[:, 0]) if is_settled else None
        for attempt in range(_ROUNDS):
            if self._space.size > BASIS:
                self._space = Subspace(self._operator, self._functionals)
            if not self._space.size or attempt % 8 == 7:
                self._space.extend(self._in_full(fields).vectors)
            respond = partial(self._in_subspace, self._space)
            fields, found, is_settled = self._iterate(respond, fields, is_guarded)
            state = self._space.basis.combine(found.vectors[:, 0])
            if is_settled and self._residual(state) <= self._allowed:
                return fields, state
            self._latest[:, 0] = self._state(fields, state, self._allowed / 10)
            self._space.extend(self._latest[:, :1])
        return None

    def _fields(self, state: np.ndarray) -> np.ndarray:
        return self._team.broadcast(self._couplings @ self._team.sum(state @ self._functionals))

    def _residual(self, state: np.ndarray) -> float:
        """In the state's own fields, with the rounding error that it cannot show."""
        weights = self._at(self._fields(state))
        image = self._operator.apply(weights, state, border=False)
        rounding = EPS * self._operator.row_norm(weights)
        return self._team.broadcast(float(self._team.norms(image)) + rounding)

    def _judged(self, fields: np.ndarray, state: np.ndarray, rate: float) -> FixedPoint:
        residual, damping = self._residual(state), self._damping
        # At a transition the order parameter goes as the cube root of the residual.
        error = min(10 * residual / np.clip(rate, 1e-300, damping), np.cbrt(residual / damping))
        return FixedPoint(fields, state, residual, error, rate, self._is_anchor)

    def solve(
        self,
        weights: np.ndarray,
        couplings: np.ndarray,
        damping: float,
        fields: np.ndarray,
        must_survey: bool,
    ) -> FixedPoint:
        """A stable one, from some `fields`. Raises `SolveError` if there is none to be found."""
        self._weights, self._couplings, self._damping = weights, couplings, damping
        self._allowed, self._is_anchor, mode = self._tol * damping, False, None
        for _ in range(_KICKS):
            # The steps can circle a fixed point that the lattice itself would reach.
            found = self._settle(fields, True) or (not mode and self._settle(0 * fields, False))
            if not found:
                break
            fields, state = found
            feedback = self._kicks(state), couplings @ self._functionals.T
            operator = Linearised(self._operator, self._at(fields), *feedback)
            mode = self.stability.leading(operator, state, damping, must_survey)
            if mode.eigenvalue.real < MARGINAL * damping:
                return self._judged(fields, state, -mode.eigenvalue.real)
            parts = np.column_stack([mode.vector.real, mode.vector.imag])
            if self._space is not None:
                self._space.extend(np.c_[parts, self._in_full(fields).vectors])
            kick = self._fields(parts.sum(axis=1))
            fields = fields + _KICK * damping * kick / max(np.linalg.norm(kick), 1e-300)
        if mode is None:
            raise SolveError(
                "the mean fields do not settle. The lattice may oscillate here, or order with a "
                "longer period: try another cluster"
            )
        growth = mode.eigenvalue / damping
        raise SolveError(
            f"the only fixed point found is unstable. It grows at {growth.real:.2g} times the "
            f"damping, with the frequency {abs(growth.imag):.2g}. The lattice may oscillate here"
        )

    def polished(self, found: FixedPoint) -> FixedPoint:
        """The latest, after Newton's steps as far as rounding allows."""
        fields, self._latest[:, 0], previous = found.fields, found.state, np.inf
        for _ in range(_POLISHES):
            response = self._in_full(fields, EPS * self._damping)
            closer = self._judged(fields, response.vectors[:, 0].copy(), found.rate)
            if closer.residual < found.residual:
                found = closer
            if closer.residual > previous / 2:
                break
            own, previous = self._team.broadcast(self._couplings @ response.means), closer.residual
            matrix = np.eye(len(fields)) - own[:, 1:]
            fields = fields + np.linalg.lstsq(matrix, own[:, 0] - fields, rcond=1e-10)[0]
        return found
