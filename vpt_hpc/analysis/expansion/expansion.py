"""The perturbation series of a steady state as an object."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from ...errors import InputError, unknown_name
from ...machine import require_matrices
from ...models.model import Model
from ...runtime.driver import on_ranks, one_blas_thread
from ...runtime.grid import Parameters
from ...runtime.options import make_options
from ...runtime.result import refuse_clashes
from ...variational import error_control, reduced
from ...variational.subspace import Subspace
from .corrections import Corrections, Neighbourhood, find_corrections
from .points import Points, warn_of_cutoffs

_METHODS = "vpt", "pt"


class Expansion:
    """ρ(ε) ∝ Σ c_α(ε) ρ⁽ᵅ⁾, as made by `expand`. Its methods are not collective."""

    def __init__(self, family: Neighbourhood, parts: list[Corrections], tol: float) -> None:
        self._family, self._parts, self._tol = family, parts, tol

    @property
    def variables(self) -> tuple[str, ...]:
        """What the series is in: the varied parameters if the model is linear in them."""
        return self._family.variables.names

    def __repr__(self) -> str:
        terms = sum(len(part.powers) for part in self._parts)
        return f"Expansion(variables={self.variables}, points={len(self._parts)}, terms={terms})"

    def correction(self, powers: Mapping[str, int]) -> np.ndarray:
        """ρ⁽ᵅ⁾ = −L₀⁺ Σ_k L_k ρ⁽ᵅ⁻ᵉᵏ⁾, the operator that multiplies Π ε_k^α_k.

        `powers` maps variables to α, and those left out have 0. So `{}` gives the steady state,
        with unit trace. The other corrections are orthogonal to it, and not traceless.
        """
        part, variables = self._single("corrections"), self._family.variables
        is_whole = isinstance(powers, Mapping)
        if not is_whole or not all(isinstance(power, Integral) for power in powers.values()):
            raise InputError(f"Give whole powers by name, such as {{{self.variables[0]!r}: 1}}.")
        for name in powers:
            if name in variables.vary and variables.non_linear:
                raise InputError(
                    f"{variables.non_linear[0]} is not linear in the varied parameters, so the "
                    f"series is not in {name} but in the coefficients {list(self.variables)}. "
                    "Give powers of those."
                )
            if name not in self.variables:
                raise unknown_name("variable", name, self.variables)
        is_wanted = (part.powers == [powers.get(name, 0) for name in self.variables]).all(axis=1)
        if not is_wanted.any():
            raise InputError(f"The series has no term {dict(powers)}. Expand to a higher order.")
        sector, column = self._family.task.sector, is_wanted.argmax()
        require_matrices(self._family.model._factors, "A correction")
        vector = part.terms[:, column] / part.scales()[column]
        return sector.basis.to_matrix(vector)

    def evaluate(
        self,
        parameters: Parameters,
        *,
        method: str = "vpt",
        observables: Sequence[str] | Mapping[str, Any] | None = None,
        keep_states: bool = False,
        keep_coefficients: bool = False,
    ) -> xr.Dataset:
        """The state with c_α ∝ εᵅ (`"pt"`), or with the c_α that solve Lρ = 0 best (`"vpt"`).

        `parameters` are as in `sweep`, and those left out keep their values. Nothing is solved in
        full: where `converged` is false, the values are what the series gives, and not accurate.
        """
        if not isinstance(method, str) or method not in _METHODS:
            raise unknown_name("method", method, _METHODS)
        points = Points(self._family, parameters, observables, keep_states)
        sensitivity = max(part.sensitivity for part in self._parts)
        allowed_at = partial(error_control.allowed_residual, self._tol)
        allowed = points.damping * allowed_at(np.ones(1), np.array(sensitivity))
        with one_blas_thread():
            if method == "pt":
                space, states, coefficients = self._summed(points)
            else:
                # As in sweeps: in a multipoint basis Galerkin meets spurious poles.
                is_single = len(self._parts) == 1
                solve = reduced.galerkin_first if is_single else reduced.least_squares_first
                space, states = self._space, solve(self._space, points.weights, allowed)
                if keep_coefficients:
                    coefficients = self._fitted(states.coordinates)
            allowed = np.minimum(allowed, allowed_at(points.damping, states.sensitivities[:, 0]))
            converged = (states.residuals <= allowed) & (allowed > 0)
            data = points.dataset(space, states, converged, sensitivity)
        data.attrs |= {"method": method, "tol": self._tol, "basis_size": space.size}
        if keep_coefficients:
            self._add_coefficients(data, points, coefficients)
        return data

    def merge(self, *others: "Expansion") -> "Expansion":
        """The multipoint expansion ρ = Σ_i Σ_α c_iα ρ⁽ᵅ⁾(θ_i), with the least `tol` of all."""
        for other in others:
            if not isinstance(other, Expansion):
                raise InputError(f"merge takes expansions, not {type(other).__name__}.")
            theirs = other._family.identity()
            for what, own in self._family.identity().items():
                if own != theirs[what]:
                    raise InputError(
                        f"These expansions differ in their {what}. Merge those that differ only "
                        "in the values of the varied parameters, order and solver."
                    )
        everyone = [self, *others]
        parts = [part for expansion in everyone for part in expansion._parts]
        return Expansion(self._family, parts, min(expansion._tol for expansion in everyone))

    def _single(self, what: str) -> Corrections:
        if len(self._parts) > 1:
            raise InputError(f"A merged expansion has no {what} of its own. Ask one of its parts.")
        return self._parts[0]

    @cached_property
    def _space(self) -> Subspace:
        return self._family.subspace([part.span for part in self._parts])

    @cached_property
    def _plain(self) -> tuple[Subspace, np.ndarray]:
        """The span of the terms as rounding has left them, and their coordinates in it."""
        terms = self._single("power series").terms
        space = self._family.subspace([terms])
        return space, space.basis.overlaps(terms)

    def _summed(self, points: Points) -> tuple[Subspace, reduced.ReducedStates, np.ndarray]:
        (space, terms), part = self._plain, self._parts[0]
        with np.errstate(all="ignore"):
            monomials = np.prod((points.steps / part.units)[:, None, :] ** part.powers, axis=2)
            monomials /= (monomials @ (space.readouts[0] @ terms))[:, None]
            coordinates = monomials @ terms.T
        return space, reduced.given_states(space, points.weights, coordinates), monomials

    def _fitted(self, coordinates: np.ndarray) -> np.ndarray:
        """The factors of the terms that add up to each state, or NaN if rounding leaves none."""
        terms = np.hstack([self._space.basis.overlaps(part.terms) for part in self._parts])
        norms = np.linalg.norm(terms, axis=0)
        norms[norms == 0] = 1
        factors = scipy.linalg.lstsq(terms / norms, coordinates.T, cond=1e-14)[0].T / norms
        misses = np.linalg.norm(factors @ terms.T - coordinates, axis=1)
        factors[~(misses < error_control.RESOLVABLE * np.linalg.norm(coordinates, axis=1))] = np.nan
        return factors

    def _add_coefficients(self, data: xr.Dataset, points: Points, factors: np.ndarray) -> None:
        powers = np.vstack([part.powers for part in self._parts])
        labels = {f"{name}_power": powers[:, k] for k, name in enumerate(self.variables)}
        counts = [len(part.powers) for part in self._parts]
        labels["expansion"] = np.repeat(np.arange(len(counts)), counts)
        refuse_clashes({"coefficient", "term", *labels}, data.variables)
        scales = np.concatenate([part.scales() for part in self._parts])
        data["coefficient"] = points.grid.shaped(factors * scales, "term")
        data.coords.update({name: ("term", column) for name, column in labels.items()})


def expand(
    model: Model,
    point: Mapping[str, float],
    *,
    vary: str | Sequence[str],
    order: int | Sequence[int],
    comm: Any = None,
    **solver: Any,
) -> Expansion:
    """Solve L₀ρ⁽⁰⁾ = 0 and L₀ρ⁽ᵅ⁾ = −Σ_k L_k ρ⁽ᵅ⁻ᵉᵏ⁾ at `point`, where L = L₀ + Σ_k ε_k L_k.

    ε are the steps of the parameters in `vary`. If a coefficient is not linear in those, ε are
    the steps of the coefficients instead. `order` bounds the total degree, or that of each ε.

    >>> from vpt_hpc import models
    >>> point = {"Delta": 0, "K": 10, "F": 10, "kappa": 1}
    >>> series = expand(models.kerr(30), point, vary="Delta", order=20)
    >>> data = series.evaluate({"Delta": [0, 1, -60]})
    >>> data.converged.values, data.n.values[0].round(6).item()
    (array([ True,  True, False]), 1.181315)
    """
    with on_ranks(comm) as context:
        with context.world.agreeing():
            options = make_options(solver | {"order": order}, without=("method",))
            if options.order is None:
                raise InputError("order must be a whole number, or one for each varied parameter.")
            family = Neighbourhood(model, point, vary, options, context.resources)
        corrections = find_corrections(family, options.order, context)
    warn_of_cutoffs(family, corrections.terms[:, 0])
    return Expansion(family, [corrections], options.tol)
