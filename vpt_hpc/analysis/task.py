"""A sweep that has been checked and planned. Nothing large is allocated until it is opened."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from symmetry.sector import Orbits, Sector

from ..errors import InputError
from ..linalg import engine
from ..linalg.operator import Operator, identity_rows
from ..machine import require_memory
from ..models.formulas import trial
from ..models.liouvillian import Liouvillian
from ..models.model import Model, needed_parameters, select_observables
from ..models.observables import (
    Derived,
    Formula,
    Listed,
    Observable,
    OfMatrix,
    StateFunction,
    leaves_of,
    parameters_of,
    walk,
)
from ..models.symmetries import steady_sector
from ..parallel import Team
from .costs import Costs
from .grid import Grid, make_grid
from .limit import place_initial_state
from .options import Options
from .plan import Plan, Resources, Workload, make_plan
from .readout import Readout, trace_functional
from .spectra.derived_plan import DerivedPlan, plan_derived
from .table import Table
from .uniqueness import hides_steady_states

RESERVED_NAMES = "residual", "converged", "anchor", "reason", "state", "point", "row", "column"


@dataclass(frozen=True)
class Task:
    """`factors` has the value at each point of those observables' factors that have one.

    Iterative solves `aim` at this share of `tol`, where what follows needs more than it.
    """

    grid: Grid
    liouvillian: Liouvillian
    sector: Sector
    readout: Readout
    factors: dict[Any, np.ndarray]
    options: Options
    costs: Costs
    plan: Plan
    keeps_vectors: bool
    initial_state: np.ndarray | None
    derived: DerivedPlan = field(default_factory=DerivedPlan)
    returns_states: bool = False
    aim: float = 1.0

    def table(self) -> Table:
        """An empty one for its points."""
        return self.readout.table(self.grid.count, self.sector.size * self.keeps_vectors)

    def measuring(self, observables: Mapping[str, Observable], grid: Grid | None = None) -> "Task":
        """The same with other observables, at other points if given, and keeping no vectors."""
        require_matrices_for(observables, self.sector)
        readout, grid = Readout(self.liouvillian.model, self.sector, observables), grid or self.grid
        return replace(
            self, grid=grid, readout=readout, factors=_factors(readout, grid), keeps_vectors=False
        )


def _factors(readout: Readout, grid: Grid) -> dict[Any, np.ndarray]:
    return {k: k.factor.at(grid.values, grid.count) for k in readout.columns if k.factor}


def prepare(
    model: Model,
    parameters: Any,
    observables: Any,
    options: Options,
    resources: Resources,
    *,
    keep_vectors: bool = False,
    initial_state: Any = None,
    has_batches: bool = False,
) -> Task:
    """Check every input and make the plan. Not collective.

    With `has_batches`, the caller takes states in either basis and needs no sparse solver.
    """
    if not isinstance(model, Model):
        raise InputError(f"The model must be a vpt.Model, not {type(model).__name__}.")
    selected = select_observables(model, observables, derived=True)
    grid = grid_for(model, parameters, selected)
    liouvillian = Liouvillian(model, grid.values, grid.count)
    sector = steady_sector(liouvillian, options.symmetry)
    is_auto = isinstance(options.symmetry, str) and options.symmetry == "auto"
    if is_auto and hides_steady_states(sector, liouvillian, grid):
        sector = steady_sector(liouvillian, "none")
    if initial_state is not None:
        sector, initial_state = place_initial_state(initial_state, sector, is_auto)
    readout = Readout(model, sector, selected)
    require_matrices_for(selected, sector)
    check_functions(model, selected, grid)
    beyond = [kind for kind in leaves_of(selected.values()) if isinstance(kind, Derived)]
    derived = plan_derived(beyond, liouvillian, grid, sector, options, resources)
    derived.check_names([*grid.values, *selected])
    returns_states, keep_vectors = keep_vectors, keep_vectors or derived.response is not None
    costs = Costs.of(sector, liouvillian.terms, liouvillian.weights)
    point_bytes = 200 + 64 * readout.count + 16 * sector.size * keep_vectors
    has_batches &= initial_state is None and derived.response is None
    directions = len(liouvillian.terms) - 1
    work = Workload(grid.count, directions, readout.count, point_bytes, True, has_batches)
    # Whoever gives an initial state expects degenerate points, and only a full solve sees them all.
    is_open = options.method == "auto" and options.order is None
    needs_full = is_open and initial_state is not None and not liouvillian.surely_unique.all()
    planned = replace(options, method="pointwise") if needs_full else options
    plan = make_plan(sector, costs, work, planned, resources)
    return Task(
        grid,
        liouvillian,
        sector,
        readout,
        _factors(readout, grid),
        options,
        costs,
        plan,
        keep_vectors,
        initial_state,
        derived,
        returns_states,
    )


def grid_for(model: Model, parameters: Any, observables: Mapping[str, Observable]) -> Grid:
    """The points, with a value for each parameter that the model and the observables take."""
    try:
        grid = make_grid(
            parameters, needed_parameters(model, observables.values()), model.parameters
        )
    except InputError as error:
        own = set(parameters_of(observables.values())) - set(needed_parameters(model))
        if not own or not isinstance(parameters, Mapping) or own <= set(parameters):
            raise
        hint = (
            "An argument of an observable's function is a parameter unless it names an observable."
        )
        raise InputError(f"{error} {hint}") from error
    check_result_names(observables, grid)
    return grid


def check_functions(model: Model, observables: Mapping[str, Observable], grid: Grid) -> None:
    """Try the user's functions, so that a mistake in one shows before anything is solved."""
    first = {name: column[:1] for name, column in grid.values.items()}
    for kind in observables.values():
        if any(isinstance(part, Formula | StateFunction) for part in walk([kind])):
            trial(kind, model, first)


def require_matrices_for(observables: Mapping[str, Observable], sector: Sector) -> None:
    for name, kind in observables.items():
        if any(isinstance(leaf, OfMatrix) for leaf in leaves_of([kind])):
            require_density_matrices(sector, 8, f"Observable {name!r}")


def require_density_matrices(sector: Sector, count: int, what: str) -> None:
    """Refuse if `count` dense matrices of the whole system do not fit. Making one takes 8."""
    remedy = "Ask for expectation values or reduced density matrices instead."
    require_memory(16 * count * prod(sector.dims) ** 2, what, remedy)


def check_result_names(observables: Mapping[str, Any], grid: Grid) -> None:
    """Each name must be a valid netCDF name, and stand for one thing in the result."""
    taken = set(RESERVED_NAMES) | {f"{name}_error" for name in observables}
    taken |= {f"{n}_index" for n, kind in observables.items() if isinstance(kind, Listed | Formula)}
    for kind, names in (("Parameter", grid.values), ("Observable", observables)):
        for name in names:
            if (
                not isinstance(name, str)
                or not name.strip()
                or "/" in name
                or not name.isprintable()
            ):
                raise InputError(f"{kind} {name!r} needs a name of printable text, without '/'.")
            if name in taken:
                raise InputError(
                    f"{kind} {name!r} clashes with another name in the result. Rename it."
                )
            taken.add(name)


@contextmanager
def shared_orbits(sector: Sector, team: Team) -> Iterator[Orbits]:
    """A sector's basis, with its table held once a node."""
    with ExitStack() as cleanup:
        yield Orbits(sector, partial(team.shared_array, cleanup))


def one_blas_thread() -> Any:
    """Ranks must not compete for cores, and the reduced problems are too small for threads."""
    return threadpool_limits(1, user_api="blas")


def steady_operator(liouvillian: Liouvillian, orbits: Orbits, team: Team) -> Operator:
    """L with the trace subtracted from row 0, which turns its zero eigenvalue into −1."""
    rows, trace = team.share(orbits.size), trace_functional(orbits)
    first_row = identity_rows(rows, orbits.size)[:, :1]
    border = sp.csr_array(first_row @ trace / -trace[0, 0])
    border.sort_indices()
    terms = (orbits.block(term, rows) for term in liouvillian.terms)
    return engine().operator(team, orbits.size, terms, border)
