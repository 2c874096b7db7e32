"""A sweep that has been checked and planned. Nothing large is allocated until it runs."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from symmetry.local import LocalSum

from ...errors import InputError, unknown_name
from ...machine import matrix_bytes, require_matrices, require_memory
from ...models.formulas import trial
from ...models.liouvillian import Liouvillian
from ...models.model import Model, needed_parameters, select_observables
from ...models.observables import (
    Entropy,
    Formula,
    Listed,
    Observable,
    StateFunction,
    Susceptibility,
    leaves_of,
    parameters_of,
    walk,
)
from ...models.partials import Partials
from ...representations import Forms, is_auto, steady_forms
from ...representations.costs import Costs
from ...representations.protocol import Sector
from ...runtime.grid import Grid, make_grid
from ...runtime.options import Options
from ...runtime.plan import Plan, Resources, choose
from ...runtime.result import RESERVED_NAMES, refuse_clashes
from ...runtime.workload import Workload
from .initial_state import InitialState, Product, checked_state, lies_in
from .readout import Readout
from .uniqueness import hides_steady_states

SOURCE_AIM = 1e-3
"""A state that serves many frequencies or times is solved further, as its error is in them all."""


@dataclass(frozen=True)
class Task:
    """Steady states to find and what to read off them, with their derivatives if it has `partials`.

    It `keeps_vectors` for the result, or `holds_states` for later solves. Iterative solves `aim` at
    this share of `tol`, where what follows needs more than it.
    """

    grid: Grid
    liouvillian: Liouvillian
    partials: Partials | None
    sector: Sector
    readout: Readout
    options: Options
    costs: Costs
    workload: Workload
    plan: Plan
    keeps_vectors: bool
    holds_states: bool
    initial_state: InitialState | None
    aim: float = 1.0

    @cached_property
    def factors(self) -> dict[Any, np.ndarray]:
        """The value at each point of those observables' factors that have one."""
        values, count = self.grid.values, self.grid.count
        return {kind: kind.factor.at(values, count) for kind in self.readout.columns if kind.factor}

    def table(self) -> Any:
        """An empty one for its points."""
        return self.readout.table(self.grid.count, self.sector.size * self.keeps_vectors)

    def measuring(self, observables: Mapping[str, Observable], grid: Grid | None = None) -> "Task":
        """The same with other observables, at other points if given, and keeping no vectors."""
        _require_matrices_for(observables, self.liouvillian.model, self.costs)
        readout = Readout(self.liouvillian.model, self.sector, observables)
        return replace(self, grid=grid or self.grid, readout=readout, keeps_vectors=False)

    def at(self, points: np.ndarray) -> "Task":
        if partials := copy(self.partials):
            partials.weights = partials.weights[points]
        liouvillian = self.liouvillian.at(points)
        return replace(self, grid=self.grid.at(points), liouvillian=liouvillian, partials=partials)

    def entrywise(self) -> "Task":
        """The same in a basis that can hold small entries. Later solves do not take its states."""
        liouvillian, partials = self.liouvillian.entrywise(), self.partials
        task = replace(self, liouvillian=liouvillian, partials=partials and partials.entrywise())
        return replace(task, sector=self.sector.entrywise(), holds_states=False)

    def has_room(self, ranks: int) -> bool:
        """Whether its entrywise form fits where the planned one did."""
        return self.plan.has_room(self.costs, self.sector.costs(self.liouvillian), ranks)


def prepare(
    model: Model,
    parameters: Any,
    observables: Any,
    options: Options,
    resources: Resources,
    *,
    wrt: Sequence[str] = (),
    keep_vectors: bool = False,
    hold_states: bool = False,
    initial_state: Any = None,
    may_be_banded: bool = False,
    fields: Sequence[LocalSum] = (),
    family: Callable[..., Liouvillian] = Liouvillian,
    vectors: int = 0,
    **work_besides: Any,
) -> Task:
    """Check every input and make the plan, for a response to the `fields`. Not collective.

    An analysis may have its own `family`, hold more `vectors`, and set more of the `Workload`.
    """
    selected = select_observables(checked_model(model), observables, derived=True)
    grid = grid_for(model, parameters, selected)
    for name in wrt:
        if name not in grid.values:
            raise unknown_name("parameter", name, grid.values)
    liouvillian = family(model, grid.values, grid.count)
    partials = Partials(liouvillian, grid.values, wrt) if wrt else None
    # A derivative has only the symmetry that ∂L shares with L.
    families = [liouvillian, *filter(None, [partials])]
    if initial_state is not None:
        initial_state = checked_state(initial_state, model)
    _require_matrices_for(selected, model, None)
    forms = _forms(families, grid, options, fields, initial_state)
    readout = Readout(model, forms.sparse, selected)
    for kind in selected.values():  # so that a mistake shows before anything is solved
        if any(isinstance(part, Formula | StateFunction) for part in walk([kind])):
            trial(kind, model, grid.at(np.zeros(1, int)).values)
    hold_states |= any(isinstance(leaf, Susceptibility) for leaf in leaves_of(selected.values()))
    terms = len(partials.mixing) if partials else 0
    kinds = 1 + max(terms, len(wrt))

    def work_in(sector: Sector, costs: Costs) -> Workload:
        return Workload(
            grid.count,
            liouvillian.directions,
            # The matrices of ∂L count as vectors.
            vectors
            + readout.count
            + bool(wrt) * (int(1.5 * costs.nonzeros / costs.unknowns) + 6 * kinds),
            200 + kinds * (64 * readout.count + 16 * sector.size * keep_vectors),
            group_bytes=_require_matrices_for(selected, model, costs),
            spread_bytes=16 * sector.size * grid.count * hold_states,
            derivatives=len(wrt),
            partial_terms=terms,
            may_be_banded=may_be_banded and initial_state is None and not hold_states,
            takes_spectra=any(isinstance(kind, Entropy) for kind in readout.spectral),
            **work_besides,
        )

    # Whoever gives an initial state expects degenerate points, and only a full solve sees them all.
    is_open = options.method == "auto" and options.order is None
    needs_full = is_open and initial_state is not None and not liouvillian.surely_unique.all()
    planned = replace(options, method="pointwise") if needs_full else options
    sector, costs, work, plan = choose(forms, liouvillian, work_in, planned, resources)
    kept = keep_vectors, hold_states, initial_state
    return Task(grid, liouvillian, partials, sector, readout, options, costs, work, plan, *kept)


def _forms(
    families: list[Any], grid: Grid, options: Options, fields: Sequence[LocalSum], state: Any
) -> Forms:
    """With the symmetry that an initial `state` has too, and that hides no second steady state."""
    liouvillian, model = families[0], families[0].model
    is_plain = model._lattice is None and not model._superoperators
    own = Product([state]) if is_plain and state is not None else state
    families = families + [own] * isinstance(own, Product)
    # Only as a family does a state tell which coherences between charges it has.
    uses_charges = own is None or isinstance(own, Product)
    forms = steady_forms(families, options.symmetry, fields, uses_charges)
    is_cut = forms.sparse.size < model._side**2 or options.linear == "no_jump"
    if is_auto(options.symmetry) and is_cut and hides_steady_states(liouvillian, grid):
        return steady_forms(families, "none", fields)
    if not isinstance(state, np.ndarray) or lies_in(forms.sparse, state):
        return forms
    if not is_auto(options.symmetry):
        raise InputError('initial_state breaks the symmetry asked for. Use symmetry = "auto".')
    return steady_forms(families, "none", fields)


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"The model must be a vpt.Model, not {type(model).__name__}.")
    return model


def grid_for(model: Model, parameters: Any, observables: Mapping[str, Observable]) -> Grid:
    """The points, with a value for each parameter that the model and the observables take."""
    needed = needed_parameters(checked_model(model), observables.values())
    try:
        grid = make_grid({} if parameters is None else parameters, needed, model.parameters)
    except InputError as error:
        own = set(parameters_of(observables.values())) - set(needed_parameters(model))
        if not own or not isinstance(parameters, Mapping) or own <= set(parameters):
            raise
        hint = "A function's argument is a parameter unless it names an observable."
        raise InputError(f"{error} {hint}") from error
    check_result_names(observables, grid)
    return grid


def _require_matrices_for(
    observables: Mapping[str, Observable], model: Model, costs: Costs | None
) -> float:
    """The most bytes that a function of the density matrix takes. Entropy counts with `costs`."""
    most = 0.0
    for name, kind in observables.items():
        for leaf in leaves_of([kind]):
            if isinstance(leaf, StateFunction):
                require_matrices(model._factors, f"Observable {name!r}")
                most = max(most, matrix_bytes(model._factors))
            elif isinstance(leaf, Entropy) and costs:
                remedy = 'Use linear = "no_jump", which finds it block by block, or leave it out.'
                require_memory(costs.spectrum_bytes, f"Observable {name!r}", remedy)
                most = max(most, costs.spectrum_bytes)
    return most


def check_result_names(observables: Mapping[str, Any], grid: Grid) -> None:
    """Each name must be a valid netCDF name, and stand for one thing in the result."""
    taken = set(RESERVED_NAMES) | {f"{name}_error" for name in observables}
    taken |= {f"{n}_index" for n, kind in observables.items() if isinstance(kind, Listed | Formula)}
    for kind, names in (("Parameter", grid.values), ("Observable", observables)):
        for name in names:
            if not (isinstance(name, str) and name.strip() and name.isprintable()) or "/" in name:
                raise InputError(f"{kind} {name!r} needs a name of printable text, without '/'.")
            refuse_clashes(taken, [name], f"{kind} ")
            taken.add(name)
