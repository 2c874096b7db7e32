"""Choosing the solver, the rank layout and the basis size, and refusing what cannot fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ..errors import InputError, TooLargeError
from ..linalg import engine
from ..linalg.blocks.no_jump import NoJumpSolver
from ..linalg.ilu import IluSolver
from ..linalg.null_vectors import LEAST_BATCH
from ..linalg.solvers import DirectSolver, Solver
from ..machine import format_size, matrix_bytes, node_memory, require_memory
from ..models.liouvillian import Family
from ..parallel import Team
from ..representations import Forms, is_auto
from ..representations.costs import INTERPRETER_BYTES, Costs, SparseCosts
from ..representations.protocol import Sector
from ..variational.covering import Budget
from ..variational.eigensolvers import KRYLOV_VECTORS
from ..variational.series import Order
from .options import Options
from .workload import Workload

_MAX_RANKS_FOR_SPEED = 8
"""Block Jacobi needs twice the iterations with 8 blocks, so only memory justifies more."""
_ANCHOR_SECONDS, _POINT_SECONDS = 3e-3, 1e-4
"""What a sparse solve costs beside its factors, and a point in a reduced basis."""
_POINTS_WORTH_A_GROUP = 200
_QUICK_SECONDS = 0.05
"""No solve in blocks is much faster, so finding them would be wasted."""
_MAX_BANDED, _IDLE_POINTS = 2000, 7
_LONG_ROW = 300
_REFINING = 1.5
"""Small values can make a sparse sweep several times dearer, and cost a batch nothing."""
_POINTS_AN_ANCHOR_COSTS = 6
"""With derivatives, where solves are direct."""


@dataclass(frozen=True)
class Resources:
    """The ranks and their memory. With `any_indices`, PETSc's are taken to be wide enough.

    A caller that `may_start_again` is told if ILU stalls, and then says that it `has_stalled`.
    """

    ranks: int
    ranks_a_node: int
    memory_a_node: int
    any_indices: bool = False
    may_start_again: bool = False
    has_stalled: bool = False

    @classmethod
    def of(cls, team: Team) -> "Resources":
        """Those of the node where a rank has the least memory."""
        with team.on_node() as node:
            nodes = team.gather(cls(team.size, node.size, node_memory(node.size)))
        return min(nodes, key=lambda found: found.memory_a_node / found.ranks_a_node)

    def require_matrices(self, dims: Sequence[int], count: int, what: str = "keep_states") -> None:
        """Refuse a result with `count` whole matrices, if the ranks cannot each hold it twice."""
        size, ranks = matrix_bytes(dims, 2 * count) * self.ranks_a_node, self.ranks_a_node
        require_memory(size, what, "Use fewer points, or ask for observables instead.", ranks)


@dataclass(frozen=True)
class Plan:
    """How some work is done. `memory` is a rank's expected peak, and `memory_limit` what it has.

    Work that `is_banded` solves every point of a small model in full, many at a time.
    """

    method: str
    linear: str
    order: Order
    budget: Budget
    groups: int
    memory: float
    memory_limit: int
    spare_vectors: int
    is_banded: bool = False
    hands_over: bool = False

    @property
    def is_direct(self) -> bool:
        return self.linear == "lu"

    def solver(self, operator: Any, heartbeat: Callable[[], None] = lambda: None) -> Solver:
        if self.is_direct:
            return DirectSolver(operator, heartbeat)
        if self.linear == "ilu":
            return IluSolver(operator, heartbeat, self.spare_vectors, self.hands_over)
        return NoJumpSolver(operator, heartbeat, self.spare_vectors)

    def has_room(self, planned: Costs, other: Costs, ranks: int) -> bool:
        """Whether another operator fits in place of the planned one, with a copy to scale from."""
        extra = other.solver_bytes(self.linear, ranks) - planned.solver_bytes(self.linear, ranks)
        extra += 48 * other.nonzeros / ranks + 80 * other.unknowns
        return self.memory + extra <= self.memory_limit


def with_cheapest_derivatives(options: Options, linear: str, anchors: int, points: int) -> Options:
    """Solve every point if that many anchors cost more, and the choice is open."""
    is_open = options.method == "auto" and options.order is None
    if is_open and linear == "lu" and _POINTS_AN_ANCHOR_COSTS * anchors > points:
        return replace(options, method="pointwise", linear=linear)
    return options


class Choice(NamedTuple):
    """A sector in the form that is to be solved, with its work and the plan for that."""

    sector: Sector
    costs: Costs
    work: Workload
    plan: Plan


def choose(
    forms: Forms,
    family: Family,
    work_in: Callable[[Sector, Costs], Workload],
    options: Options,
    resources: Resources,
) -> Choice:
    """The faster of a sector's two forms that fits. The second is only made if it may be that."""
    obstacle = ""
    if engine().has_options("pc_"):
        obstacle = "A pc_ option of PETSC_OPTIONS needs a matrix"
    if any(term.is_superoperator for term in family.terms):
        obstacle = "A superoperator has no no-jump part"
    if family.highest:
        obstacle = "A periodic drive has no no-jump solver"
    if options.linear == "no_jump" and obstacle:
        raise InputError(f'{obstacle}. Use linear = "ilu".')
    is_open = options.linear == "auto" and not obstacle
    makers = [lambda: forms.sparse] * (options.linear != "no_jump")
    makers += [forms.matrix_free] * (options.linear == "no_jump" or is_open)
    found: list[Choice] = []
    refusals = []
    for make in makers:
        if found and not resources.has_stalled and _will_do(found[0]):
            break
        try:
            sector = make()
            work = work_in(sector, costs := sector.costs(family))
            plan = make_plan(sector, costs, work, options, resources)
            hands_over = is_open and resources.may_start_again and not resources.has_stalled
            found.append(Choice(sector, costs, work, replace(plan, hands_over=hands_over)))
        except TooLargeError as error:
            refusals.append(error)
    if not found:
        raise min(refusals, key=lambda error: error.needs)
    if resources.has_stalled and not found[0].work.follows_modes:
        return found[-1]
    return min(found, key=partial(_seconds, resources.ranks))


def _will_do(choice: Choice) -> bool:
    """Whether sparse matrices are surely best. For gaps they are, unless their rows are long."""
    _, costs, work, plan = choice
    if work.follows_modes:
        return costs.nonzeros < _LONG_ROW * max(costs.unknowns, 20_000)
    is_small = costs.seconds(plan.linear) < _QUICK_SECONDS
    return (
        plan.is_banded or is_small
    ) and work.takes_spectra * work.points * costs.spectrum_seconds < 1


def _seconds(ranks: int, choice: Choice) -> float:
    """Roughly, and without the reduced solves, which any form has."""
    _, costs, work, plan = choice
    anchors = work.points if plan.method == "pointwise" else min(work.points, 12**work.directions)
    each = costs.seconds(plan.linear) * (1 if plan.is_direct else work.repeats)
    if plan.linear == "ilu":  # block Jacobi takes 2.5 times the iterations on eight ranks
        each *= (ranks / plan.groups) ** 0.44
    if plan.is_direct:  # the series of one anchor is worth a few iterative ones
        anchors = max(1, anchors // 2)
    spectra = work.takes_spectra * work.points * costs.spectrum_seconds
    return costs.build_seconds + anchors * each + spectra


def make_plan(
    sector: Sector, costs: Costs, work: Workload, options: Options, resources: Resources
) -> Plan:
    limit = resources.memory_a_node // resources.ranks_a_node
    limit = min(limit, options.memory or limit)
    if (options.ranks_per_group or 1) > resources.ranks:
        raise InputError(
            f"ranks_per_group is {options.ranks_per_group}, but there are only {resources.ranks} "
            "ranks. Lower it, or start more with mpirun."
        )
    held = work.points * work.point_bytes + work.rank_bytes + work.spread_bytes / resources.ranks
    if isinstance(costs, SparseCosts) and _prefers_batches(costs, work, options):
        memory = INTERPRETER_BYTES + 24 * LEAST_BATCH * costs.unknowns * costs.bandwidth
        if (memory := memory + held + work.group_bytes) <= limit:
            budget = Budget(1, 1, 0)
            return Plan("pointwise", "lu", 0, budget, resources.ranks, memory, limit, 0, True)

    needs = []
    for linear in _solvers_to_try(costs, work, options):
        method, is_direct = _method(work, options, linear), linear == "lu"
        order = work.order(costs, options.order, method, is_direct)
        for ranks in _group_sizes(costs, work, options, linear, resources.ranks):
            vector = costs.vector_bytes(ranks)
            fixed = costs.solver_bytes(linear, ranks) + work.vectors * vector + held
            fixed += costs.node_bytes / resources.ranks_a_node
            fixed += work.group_bytes / min(ranks, resources.ranks_a_node)
            room = int(max(limit - fixed, 0) / vector)
            budget, least, usual = work.budget(method, order, is_direct, room)
            if room >= least and fixed <= limit:
                sector.check_size()
                _check_indices(costs, work, ranks, resources.any_indices)
                groups, memory = resources.ranks // ranks, fixed + usual * vector
                return Plan(method, linear, order, budget, groups, memory, limit, room - usual)
            needs.append((fixed + least * vector, ranks, linear))
    memory, ranks, linear = min(needs)
    remedy = 'Use linear = "auto"' if options.linear == "lu" else "Use more nodes"
    remedy = remedy if is_auto(options.symmetry) else 'Use symmetry = "auto"'
    raise TooLargeError(
        f"{costs.unknowns:,} unknowns need {format_size(memory)} a rank with {linear.upper()} on "
        f"{ranks} rank(s), and the limit is {format_size(limit)} a rank. "
        f"{work.remedy}{remedy}, more memory, or a smaller model or grid.",
        memory,
    )


def _method(work: Workload, options: Options, linear: str) -> str:
    if work.derivatives:  # a series needs about five anchors a direction before it covers anything
        anchors = 5 ** min(work.directions, 3)
        options = with_cheapest_derivatives(options, linear, anchors, work.points)
    if options.method != "auto":
        return options.method
    return "pointwise" if work.points == 1 and options.order is None else "multipoint"


def _prefers_batches(costs: SparseCosts, work: Workload, options: Options) -> bool:
    """Whether banded solves at every point beat the sparse solver, with or without a basis."""
    is_open = options.order is None and (options.ranks_per_group or 1) == 1
    is_open &= options.linear in ("auto", "lu")
    if not work.may_be_banded or not is_open or options.method not in ("auto", "pointwise"):
        return False
    anchor = _ANCHOR_SECONDS + costs.seconds("lu")
    others = work.points * anchor
    if options.method == "auto":
        anchors = 10 * 4 ** min(work.directions, 3)
        others = min(others, anchors * anchor + work.points * _POINT_SECONDS)
    own = (work.points + _IDLE_POINTS) * costs.banded_seconds
    return costs.unknowns <= _MAX_BANDED and own < _REFINING * others


def _solvers_to_try(costs: Costs, work: Workload, options: Options) -> list[str]:
    if len(costs.solvers) == 1:
        return list(costs.solvers)
    if not work.inverts:
        return ["ilu"]  # which builds no factors until it solves
    if options.linear == "lu" and not engine().has_lu:
        raise InputError('This PETSc has no MUMPS. Use linear = "ilu", or a PETSc built with it.')
    if options.linear != "auto":
        return [options.linear]
    # The series of one LU anchor is worth a few iterative anchors, each cheaper than a cold solve.
    is_cheap = costs.seconds("lu") < max(0.01, 2 * work.repeats * costs.seconds("ilu"))
    return ["lu", "ilu"] if is_cheap and engine().has_lu else ["ilu"]


def _group_sizes(
    costs: Costs, work: Workload, options: Options, linear: str, ranks: int
) -> list[int]:
    """The fastest size first, then larger ones, which need less memory a rank."""
    if options.ranks_per_group:
        return [options.ranks_per_group]
    useful = costs.useful_ranks(linear)
    # Each group pays for its own anchors, so a large matrix is better shared than the grid.
    shared = {"lu": 1, "ilu": min(useful, _MAX_RANKS_FOR_SPEED)}.get(linear, useful)
    if linear == "no_jump" and work.directions > 1:  # the parts of a map share few anchors
        shared = min(shared, max(1, ranks // max(1, work.points // _POINTS_WORTH_A_GROUP)))
    sizes = [min(ranks, max(shared, min(useful, ranks // work.points)))]
    while sizes[-1] < ranks:
        sizes.append(min(ranks, 2 * sizes[-1]))
    return [ranks // (ranks // size) for size in sizes]


def _check_indices(costs: Costs, work: Workload, ranks: int, any_indices: bool) -> None:
    entries = (
        max(
            costs.nonzeros * isinstance(costs, SparseCosts),
            work.follows_modes * KRYLOV_VECTORS * costs.unknowns,
        )
        / ranks
    )
    largest = engine().largest_index
    if not any_indices and max(costs.unknowns, entries) > largest:
        other = "" if costs.unknowns > largest else ", or more ranks in a group"
        raise TooLargeError(
            f"{costs.unknowns:,} unknowns with {entries:.3g} entries a rank "
            f"overflow this PETSc's largest index, {largest:,}. Use a PETSc configured with "
            f"--with-64-bit-indices{other}."
        )
