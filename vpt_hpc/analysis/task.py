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
from ..models.liouvillian import Liouvillian
from ..models.model import Model, split_observables
from ..models.observables import Expectation
from ..models.symmetries import steady_sector
from ..parallel import Team
from .audit import hides_steady_states
from .costs import Costs
from .grid import Grid, make_grid
from .limit import place_initial_state
from .options import Options
from .plan import Plan, Resources, Workload, make_plan
from .readout import Readout, trace_functional
from .spectra.derived_plan import DerivedPlan, plan_derived

RESERVED_NAMES = "residual", "converged", "anchor", "reason", "state", "point", "row", "column"


@dataclass(frozen=True)
class Task:
    """`factors` has the value at each point of those observables' factors that have one."""

    grid: Grid
    liouvillian: Liouvillian
    sector: Sector
    readout: Readout
    factors: dict[str, np.ndarray]
    options: Options
    costs: Costs
    plan: Plan
    keeps_vectors: bool
    initial_state: np.ndarray | None
    derived: DerivedPlan = field(default_factory=DerivedPlan)
    returns_states: bool = False


def prepare(
    model: Model,
    parameters: Any,
    observables: Any,
    options: Options,
    resources: Resources,
    *,
    keep_vectors: bool = False,
    initial_state: Any = None,
) -> Task:
    """Check every input and make the plan. Not collective."""
    if not isinstance(model, Model):
        raise InputError(f"The model must be a vpt.Model, not {type(model).__name__}.")
    selected, beyond = split_observables(model, observables)
    grid = make_grid(parameters, model.parameters)
    check_result_names(selected | beyond, grid)
    liouvillian = Liouvillian(model, grid.values, grid.count)
    sector = steady_sector(liouvillian, options.symmetry)
    is_auto = isinstance(options.symmetry, str) and options.symmetry == "auto"
    if is_auto and hides_steady_states(sector, liouvillian, grid.places):
        sector = steady_sector(liouvillian, "none")
    if initial_state is not None:
        sector, initial_state = place_initial_state(initial_state, sector, is_auto)
    readout = Readout(model, sector, selected)
    for name in readout.spectral:
        require_density_matrices(sector, 8, f"Observable {name!r}")
    factors = {
        name: observable.factor.at(grid.values, grid.count)
        for name, observable in selected.items()
        if isinstance(observable, Expectation) and observable.factor
    }
    derived = plan_derived(beyond, liouvillian, grid, sector, options, resources)
    derived.check_names([*grid.values, *selected, *beyond])
    returns_states, keep_vectors = keep_vectors, keep_vectors or derived.response is not None
    costs = Costs.of(sector, liouvillian.terms, liouvillian.weights)
    point_bytes = 200 + 64 * readout.count + 16 * sector.size * keep_vectors
    work = Workload(
        grid.count, len(liouvillian.terms) - 1, readout.count, point_bytes, has_lanes=True
    )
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
        factors,
        options,
        costs,
        plan,
        keep_vectors,
        initial_state,
        derived,
        returns_states,
    )


def require_density_matrices(sector: Sector, count: int, what: str) -> None:
    """Refuse if `count` dense matrices of the whole system do not fit. Making one takes 8."""
    remedy = "Ask for expectation values or reduced density matrices instead."
    require_memory(16 * count * prod(sector.dims) ** 2, what, remedy)


def check_result_names(observables: Mapping[str, Any], grid: Grid) -> None:
    """Each name must be a valid netCDF name, and stand for one thing in the result."""
    taken = set(RESERVED_NAMES) | {f"{name}_error" for name in observables}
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
