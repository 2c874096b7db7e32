"""exp(tL)x by rational Krylov bases, in windows of time that grow geometrically.

Each window has the Arnoldi basis of (σ − L)⁻¹ on the state at its start, with σ near one over its
length. Modes that have decayed leave the state, so late windows need a few vectors, however long.
An oscillation needs vectors for each period, so a small system takes the dense exponential instead.
"""

from collections.abc import Iterator
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..errors import SolveError
from ..linalg.solvers import Solver
from .basis import Basis, padded
from .error_control import EPS
from .transposed import traceless

KRYLOV_VECTORS = 100
_CHECKS = 3, 5, 8, 12, 17, 23, 30, 38, 48, 60, 76, KRYLOV_VECTORS - 1
_FIRST_SPAN, _SHIFT, _MAX_WINDOWS = 20, 15, 500
_DECAYED, _PADE_STEP, _LOST = 36, 0.15, 1e-3
_ALWAYS_DENSE, NEVER_DENSE, _PATIENCE = 40, 450, 4
DRIFT = 3
"""Errors of earlier windows decay or stay, but in this norm they may grow a little first."""


def _pade() -> tuple[np.ndarray, np.ndarray]:
    """The poles above the axis, and their residues, of the (3, 4) approximant of exp."""
    numerator, denominator = (
        np.polynomial.Polynomial(
            [
                sign**j * factorial(7 - j) / factorial(j) / factorial(n - j) * factorial(n)
                for j in range(n + 1)
            ]
        )
        for n, sign in ((3, 1), (4, -1))
    )
    poles = (roots := denominator.roots())[roots.imag > 0]
    return poles, numerator(poles) / denominator.deriv()(poles)


_POLES, _RESIDUES = _pade()


def _first_columns(hessenberg: np.ndarray, shift: float, times: np.ndarray) -> np.ndarray:
    """Those of exp(t(σ − H⁻¹)), in rows.

    H is nearly singular where L is stiff, so it is never inverted. The approximant vanishes at
    infinity, and its steps need resolve only the modes that have not decayed.
    """
    with np.errstate(all="ignore"):
        rates = np.outer(times, np.nan_to_num(shift - 1 / np.linalg.eigvals(hessenberg)))
        is_alive = np.abs(rates.real) < _DECAYED
        reach = np.maximum(
            np.abs(rates * is_alive).max(axis=1), np.abs(rates).max(axis=1).clip(0, _DECAYED)
        )
        squarings = np.ceil(np.log2(np.maximum(reach / _PADE_STEP, 1))).clip(0, 60)
        steps, one = (times / 2**squarings)[:, None, None], np.eye(len(hessenberg))
        found = np.zeros((len(times), *one.shape))
        for pole, residue in zip(_POLES, _RESIDUES, strict=True):
            pencil = (steps * shift - pole) * hessenberg - steps * one
            found += (
                2
                * (
                    residue * np.linalg.solve(pencil, np.broadcast_to(hessenberg, pencil.shape))
                ).real
            )
        for done in range(int(squarings.max())):
            own = found[squarings > done]
            found[squarings > done] = own @ own
    return np.nan_to_num(found[:, :, 0], nan=1e100).clip(-1e100, 1e100)


def _dephasing(hessenberg: np.ndarray, shift: float, times: np.ndarray) -> np.ndarray:
    """The error from rounding H, which moves a mode by ε|λ|²/σ. A fast one may have decayed."""
    with np.errstate(all="ignore"):
        values, vectors = np.linalg.eig(hessenberg)
        shares = np.abs(np.linalg.lstsq(vectors, np.eye(len(values))[0], rcond=None)[0]).clip(0, 1)
        rates = np.nan_to_num(shift - 1 / values)
        moves = 30 * EPS * np.abs(rates) ** 2 / shift
        decays = np.exp(np.outer(times, np.minimum(rates.real, 0)))
        return np.nan_to_num(np.minimum(np.outer(times, moves), 1) * decays) @ shares


class Window(NamedTuple):
    """The states at the `times` of these numbers, with their `errors`, and some others."""

    times: np.ndarray
    vectors: np.ndarray
    coordinates: np.ndarray
    errors: np.ndarray
    samples: np.ndarray


class Propagator:
    """Evolves under the operator of a solver, whose last term is the identity. Collective.

    Each window adds an error of `tol` at most, beside the state's norm. `traces` are the rows that
    the operator conserves.
    """

    def __init__(self, solver: Solver, weights: np.ndarray, traces: np.ndarray, tol: float) -> None:
        self._solver, self._operator, self._team = solver, solver.operator, solver.operator.team
        self._weights, self._traces, self._tol, self._shift = weights, traces, tol, 0.0
        self._norm = self._team.broadcast(self._operator.row_norm(np.append(weights, 0))) or 1.0

    def windows(
        self, state: np.ndarray, error: float, times: np.ndarray, samples: int
    ) -> Iterator[Window]:
        """From a state with some error, to ascending `times`. Raises `SolveError` if it cannot.

        The `samples` of a window gather at its start, where its fast modes are.
        """
        now, span, done = 0.0, _FIRST_SPAN / self._norm, int(np.count_nonzero(times == 0))
        cut_short = 0
        yield self._held(state, error, np.arange(done))
        for _ in range(_MAX_WINDOWS):
            if done == len(times) or not (size := self._size(state)):
                break
            if (rest := self._settled(state, size, times[-1] - now)) is not None:
                error += rest
                break
            is_last = times[-1] - now <= 1.5 * span
            span = times[-1] - now if is_last else span
            if not 0.4 < self._shift * span / _SHIFT < 2.5:
                self._shift = _SHIFT / span
                self._solver.move_to(np.append(self._weights, -self._shift))
            is_dense = self._operator.size <= (
                NEVER_DENSE if cut_short > _PATIENCE else _ALWAYS_DENSE
            )
            window = self._dense_window if is_dense else self._window
            vectors, evolved, reach, is_easy = window(state / size, span)
            cut_short += reach < span
            end = (
                len(times)
                if is_last and reach == span
                else int(np.searchsorted(times, now + reach, "right"))
            )
            asked = np.r_[times[done:end] - now, reach * np.linspace(0, 1, samples + 1)[1:] ** 2]
            coordinates, errors = (size * part for part in self._team.broadcast(evolved(asked)))
            own = slice(end - done)
            yield Window(
                np.arange(done, end),
                vectors,
                coordinates[own],
                error + errors[own],
                coordinates[end - done :],
            )
            state, now, done, error = (
                vectors @ coordinates[-1],
                now + reach,
                end,
                error + DRIFT * errors[-1],
            )
            span = (
                1.5 * reach
                if reach < span
                else span * (300 if is_easy else 6 if vectors.shape[1] < 50 else 2)
            )
        else:
            raise SolveError(
                f"the state still oscillates after {_MAX_WINDOWS} windows of time. Move to a "
                "rotating frame, or ask for earlier times"
            )
        yield self._held(state, error, np.arange(done, len(times)))

    def _size(self, vector: np.ndarray) -> float:
        return self._team.broadcast(float(self._team.norms(vector)))

    def _held(self, state: np.ndarray, error: float, times: np.ndarray) -> Window:
        size = self._size(state) or 1.0
        coordinates, errors = (
            np.full((len(times), 1), size),
            np.full(len(times), error + EPS * size),
        )
        return Window(times, state[:, None] / size, coordinates, errors, np.full((1, 1), size))

    def _resolvent(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        self._solver.heartbeat()
        found = self._solver.solve(-vector[:, None], self._tol / 30)
        if not (residual := self._team.broadcast(float(found.residuals[0]))) < 1e-3:
            remedy = self._solver.remedy(found.failure).replace(
                "Raise tol", "Ask for earlier times"
            )
            raise SolveError(f"a step in time failed because of {found.failure}. {remedy}")
        return found.vectors, residual

    def _settled(self, state: np.ndarray, size: float, left: float) -> float | None:
        """How far a state can still move, if it is steady and rounding would soon move it more."""
        if not self._shift or EPS * self._norm * left < self._tol:
            return None
        rate = self._size(self._operator.apply(np.append(self._weights, 0), state))
        if rate > self._tol * size * self._shift + 100 * EPS * self._norm * size:
            return None
        probe = self._operator.noise()
        for _ in range(2):  # the slowest mode dominates what the resolvent makes of noise
            for trace in self._traces:
                probe = traceless(self._team, probe, trace)
            if not (norm := self._size(probe)):
                return 0.0
            probe = self._resolvent(probe / norm)[0][:, 0]
        lifetime = 10 * self._size(probe)
        return lifetime * (rate + EPS * self._norm * size) if lifetime * self._shift < 0.1 else None

    @cached_property
    def _matrix(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's rows of the identity, and the whole operator."""
        operator = self._operator
        identity = np.eye(len(operator.rows), operator.size, operator.rows.start)
        return identity, self._team.concatenate(
            operator.apply(np.append(self._weights, 0), identity)
        )

    def _dense_window(self, start: np.ndarray, span: float) -> tuple:
        (identity, matrix), whole = self._matrix, self._team.concatenate(start)
        norm = np.linalg.norm(matrix, 1)
        if EPS * norm * span > _LOST:
            raise SolveError("rounding error grows too large by this time. Ask for earlier times")

        def evolved(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = [scipy.linalg.expm(time * matrix) @ whole for time in times]
            return np.array(found), 4 * EPS * (10 + norm * times)

        return identity, evolved, span, True

    def _window(self, start: np.ndarray, span: float) -> tuple:
        """A basis, a function from times to coordinates and errors, and how far that holds.

        Probes go down to the shortest time of all, as a fast oscillation that the basis does not
        resolve looks decayed at any later one.
        """
        decades = int(np.clip(np.log10(span * self._norm) + 1, 2, 16))
        probes = span * np.r_[10.0 ** np.arange(-decades, -1), 0.03, 0.1, 0.2, 0.35, 0.5, 0.75, 1]
        basis, hessenberg = Basis(self._operator, _CHECKS[3]), np.zeros((KRYLOV_VECTORS,) * 2)
        basis.append(start[:, None])
        count, noise, size, found = 0, 0.0, 0, np.zeros((len(probes), 0))
        for check in _CHECKS:
            while count < min(check, basis.size):
                image, residual = self._resolvent(basis.vectors[:, count])
                column = basis.extend(image)[:, 0]
                hessenberg[: len(column), count], count, noise = (
                    column,
                    count + 1,
                    max(noise, residual),
                )
            before, earlier, size = found, size, count
            found = _first_columns(hessenberg[:size, :size], self._shift, probes)
            is_exact, changes = (
                basis.size == size,
                np.linalg.norm(found - padded(before, *found.shape), axis=1),
            )
            is_good = is_exact | (np.maximum.accumulate(changes) <= max(self._tol, 10 * noise))
            is_good = self._team.broadcast(is_good)
            if is_good.all():
                break
        is_good &= self._team.broadcast(
            _dephasing(hessenberg[:size, :size], self._shift, probes) <= self._tol
        )
        if not is_good.any():
            raise SolveError("no step in time converges. Raise tol")

        def evolved(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            parts = np.array_split(times, 1 + len(times) // 64)
            ours, rough = (
                np.vstack([_first_columns(hessenberg[:n, :n], self._shift, part) for part in parts])
                for n in (size, size if is_exact else earlier)
            )
            changes = np.linalg.norm(ours - padded(rough, *ours.shape), axis=1)
            rounding = EPS * (1e4 + self._norm * times) + noise * (1 + self._shift * times)
            return ours, changes + rounding + _dephasing(
                hessenberg[:size, :size], self._shift, times
            )

        return basis.vectors[:, :size], evolved, probes[is_good][-1], size <= _CHECKS[2]
