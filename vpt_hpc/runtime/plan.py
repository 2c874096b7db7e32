"""Choosing the solver, the rank layout and the basis size, and refusing what cannot fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ..errors import InputError, TooLargeError
from ..linalg import engine
from ..linalg.iterative import IterativeSolver
from ..linalg.null_vectors import LEAST_BATCH
from ..linalg.operator import Operator
from ..linalg.solvers import DirectSolver, Solver
from ..machine import format_size, node_memory
from ..parallel import Team
from ..representations.costs import INTERPRETER_BYTES, Costs
from ..representations.protocol import Sector
from ..variational.covering import Budget
from ..variational.eigensolvers import KRYLOV_VECTORS
from ..variational.series import Order
from .options import Options
from .workload import Workload

_ROWS_WORTH_A_RANK = 40_000
_MAX_RANKS_FOR_SPEED = 8
"""Block Jacobi needs twice the iterations with 8 blocks, so only memory justifies more."""
_ANCHOR_SECONDS, _POINT_SECONDS = 3e-3, 1e-4
"""What a sparse solve costs beside its factors, and a point in a reduced basis."""
_MAX_BANDED, _IDLE_POINTS = 2000, 7
_REFINING = 1.5
"""Small values can make a sparse sweep several times dearer, and cost a batch nothing."""
_POINTS_AN_ANCHOR_COSTS = 6
"""With derivatives, where solves are direct."""
_BATCHES = 8, 4, 2
ROWS_WORTH_A_BATCH = 10_000
"""On smaller matrices batched iterations save less than compiling their kernels can lose."""


@dataclass(frozen=True)
class Resources:
    """The ranks and their memory. With `any_indices`, PETSc's are taken to be wide enough."""

    ranks: int
    ranks_a_node: int
    memory_a_node: int
    any_indices: bool = False

    @classmethod
    def of(cls, team: Team) -> "Resources":
        """Those of the node where a rank has the least memory."""
        with team.on_node() as node:
            nodes = team.gather(cls(team.size, node.size, node_memory()))
        return min(nodes, key=lambda found: found.memory_a_node / found.ranks_a_node)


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

    @property
    def is_direct(self) -> bool:
        return self.linear == "lu"

    def solver(self, operator: Operator, heartbeat: Callable[[], None] = lambda: None) -> Solver:
        if self.is_direct:
            return DirectSolver(operator, heartbeat)
        return IterativeSolver(operator, heartbeat, self.spare_vectors)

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
    if _prefers_batches(costs, work, options):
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
            fixed += 16 * costs.unknowns / resources.ranks_a_node
            fixed += work.group_bytes / min(ranks, resources.ranks_a_node)
            room = int(max(limit - fixed, 0) / vector)
            budget, least, usual = work.budget(method, order, is_direct, room)
            if room >= least and fixed <= limit:
                sector.check_size()
                _check_indices(costs, work, ranks, resources.any_indices)
                taken = 0
                if (method, is_direct, budget.series) == ("multipoint", False, 1):
                    batch = _batch(costs, work, (room - usual) // costs.batch_vectors(ranks))
                    taken = costs.batch_vectors(ranks) * (batch - 1)
                    budget = work.budget(method, order, False, room - taken)[0]
                    budget = replace(budget, batch=batch)
                groups, memory = resources.ranks // ranks, fixed + (usual + taken) * vector
                return Plan(method, linear, order, budget, groups, memory, limit, room - usual)
            needs.append((fixed + least * vector, ranks, linear))
    memory, ranks, linear = min(needs)
    remedy = 'Use linear = "ilu"' if options.linear == "lu" else "Use more nodes"
    raise TooLargeError(
        f"{costs.unknowns:,} unknowns need {format_size(memory)} a rank with {linear.upper()} on "
        f"{ranks} rank(s), and the limit is {format_size(limit)} a rank. "
        f"{work.remedy}{remedy}, more memory, or a smaller model or grid."
    )


def _method(work: Workload, options: Options, linear: str) -> str:
    if work.derivatives:  # a series needs about five anchors a direction before it covers anything
        anchors = 5 ** min(work.directions, 3)
        options = with_cheapest_derivatives(options, linear, anchors, work.points)
    if options.method != "auto":
        return options.method
    return "pointwise" if work.points == 1 and options.order is None else "multipoint"


def _prefers_batches(costs: Costs, work: Workload, options: Options) -> bool:
    """Whether banded solves at every point beat the sparse solver, with or without a basis."""
    is_open = options.order is None and (options.ranks_per_group or 1) == 1
    is_open &= options.linear in ("auto", "lu")
    if not work.may_be_banded or not is_open or options.method not in ("auto", "pointwise"):
        return False
    anchor = _ANCHOR_SECONDS + costs.lu_seconds
    others = work.points * anchor
    if options.method == "auto":
        anchors = 10 * 4 ** min(work.directions, 3)
        others = min(others, anchors * anchor + work.points * _POINT_SECONDS)
    own = (work.points + _IDLE_POINTS) * costs.banded_seconds
    return costs.unknowns <= _MAX_BANDED and own < _REFINING * others


def _solvers_to_try(costs: Costs, work: Workload, options: Options) -> list[str]:
    if not work.inverts:
        return ["ilu"]  # which builds no factors until it solves
    if options.linear == "lu" and not engine().has_lu:
        raise InputError('This PETSc has no MUMPS. Use linear = "ilu", or a PETSc built with it.')
    if options.linear != "auto":
        return [options.linear]
    # The series of one LU anchor is worth a few iterative anchors, each cheaper than a cold solve.
    is_cheap = costs.lu_seconds < max(0.01, 2 * costs.ilu_seconds)
    return ["lu", "ilu"] if is_cheap and engine().has_lu else ["ilu"]


def _group_sizes(
    costs: Costs, work: Workload, options: Options, linear: str, ranks: int
) -> list[int]:
    """The fastest size first, then larger ones, which need less memory a rank."""
    if options.ranks_per_group:
        return [options.ranks_per_group]
    useful = max(1, costs.unknowns // (_ROWS_WORTH_A_RANK if linear == "ilu" else 5000))
    # Each group pays for its own anchors, so a large matrix is better shared than the grid.
    shared = min(useful, _MAX_RANKS_FOR_SPEED) if linear == "ilu" else 1
    sizes = [min(ranks, max(shared, min(useful, ranks // work.points)))]
    while sizes[-1] < ranks:
        sizes.append(min(ranks, 2 * sizes[-1]))
    return [ranks // (ranks // size) for size in sizes]


def _batch(costs: Costs, work: Workload, spare: int) -> int:
    """How many anchors to iterate at once, with room for `spare` more than one."""
    if not work.is_steady or costs.unknowns <= ROWS_WORTH_A_BATCH:
        return 1
    most = min(1 + spare, 2 * work.points - 1)
    return next((batch for batch in _BATCHES if batch <= most), 1)


def _check_indices(costs: Costs, work: Workload, ranks: int, any_indices: bool) -> None:
    entries = max(costs.nonzeros, work.follows_modes * KRYLOV_VECTORS * costs.unknowns) / ranks
    largest = engine().largest_index
    if not any_indices and max(costs.unknowns, entries) > largest:
        other = "" if costs.unknowns > largest else ", or more ranks in a group"
        raise TooLargeError(
            f"{costs.unknowns:,} unknowns with {entries:.3g} entries a rank "
            f"overflow this PETSc's largest index, {largest:,}. Use a PETSc configured with "
            f"--with-64-bit-indices{other}."
        )
