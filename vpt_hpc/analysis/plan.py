"""Choosing the solver, the rank layout and the basis size, and refusing what cannot fit."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from symmetry.kernels import MAX_STRINGS
from symmetry.sector import Sector

from ..errors import InputError, TooLargeError
from ..linalg import engine
from ..linalg.null_vectors import LEAST_BATCH
from ..machine import format_size, node_memory
from ..parallel import Team
from ..variational.covering import Budget
from ..variational.series import Order, series_size
from .costs import INTERPRETER_BYTES, Costs
from .options import Options

_ROWS_WORTH_A_RANK = 40_000
_MAX_RANKS_FOR_SPEED = 8
"""Block Jacobi needs twice the iterations with 8 blocks, so only memory justifies more."""
_MAX_SERIES = 2000
_SNAPSHOT_BASIS = 140
_SERIES_IN_A_BASIS, _LEAST_SERIES_BASIS = 6, 190
USUAL_SERIES = 45
_ANCHOR_SECONDS, _POINT_SECONDS = 3e-3, 1e-4
"""What a sparse solve costs beside its factors, and a point in a reduced basis."""
_MAX_BANDED, _IDLE_POINTS = 2000, 7
_REFINING = 1.5
"""Small values can make a sparse sweep several times dearer, and cost a batch nothing."""
_LANES = 8, 4, 2
_ROWS_WORTH_LANES = 10_000
"""On smaller matrices lanes save less than a run that has to compile their kernels loses."""


@dataclass(frozen=True)
class Resources:
    """With `any_indices`, the plan is for a PETSc whose indices are as wide as it needs."""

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
class Workload:
    """`directions` counts the terms that vary. `point_bytes` is what each point's answer takes.

    `has_lanes` marks work whose anchors can be iterated several at once, and `has_batches` work
    that small models can do in batches.
    """

    points: int
    directions: int
    functionals: int
    point_bytes: int
    has_lanes: bool = False
    has_batches: bool = False


@dataclass(frozen=True)
class Plan:
    """`memory` is the expected peak of one rank, and `memory_limit` what it may use, in bytes."""

    method: str
    linear: str
    order: Order
    budget: Budget
    groups: int
    memory: float
    memory_limit: int
    spare_vectors: int
    directions: int = 0
    is_batched: bool = False


def make_plan(
    sector: Sector, costs: Costs, work: Workload, options: Options, resources: Resources
) -> Plan:
    limit = resources.memory_a_node // resources.ranks_a_node
    limit = min(limit, options.memory or limit)
    method = "multipoint" if options.method == "auto" else options.method
    if options.method == "auto" and work.points == 1 and options.order is None:
        method = "pointwise"
    if (options.ranks_per_group or 1) > resources.ranks:
        raise InputError(
            f"ranks_per_group is {options.ranks_per_group}, but there are only {resources.ranks} "
            "ranks. Lower it, or start more with mpirun."
        )
    if _prefers_batches(costs, work, options):
        memory: float = (
            INTERPRETER_BYTES
            + 24 * LEAST_BATCH * costs.unknowns * costs.bandwidth
            + work.points * work.point_bytes
        )
        if memory <= limit:
            budget = Budget(1, 1, 0)
            return Plan(
                "pointwise", "lu", 0, budget, resources.ranks, memory, limit, 0, is_batched=True
            )

    needs = []
    for linear in _solvers_to_try(costs, work, options):
        order = _order(costs, work, options, method, linear)
        for ranks in _group_sizes(costs, work, options, linear, resources.ranks):
            fixed = costs.solver_bytes(linear, ranks) + work.functionals * costs.vector_bytes(ranks)
            fixed += work.points * work.point_bytes + 16 * costs.unknowns / resources.ranks_a_node
            room = int(max(limit - fixed, 0) / costs.vector_bytes(ranks))
            budget, least, usual = _budget(method, series_size(order, work.directions), work, room)
            if room >= least and fixed <= limit:
                _check_indices(sector, costs, ranks, resources.any_indices)
                memory = fixed + usual * costs.vector_bytes(ranks)
                if (method, linear, budget.series) == ("multipoint", "ilu", 1):
                    lanes = _lanes(costs, work, (room - usual) // costs.lane_vectors(ranks))
                    taken = costs.lane_vectors(ranks) * (lanes - 1)
                    budget = replace(_budget(method, 1, work, room - taken)[0], lanes=lanes)
                    memory += taken * costs.vector_bytes(ranks)
                groups = resources.ranks // ranks
                return Plan(
                    method,
                    linear,
                    order,
                    budget,
                    groups,
                    memory,
                    limit,
                    room - usual,
                    work.directions,
                )
            needs.append((fixed + least * costs.vector_bytes(ranks), ranks, linear))
    memory, ranks, linear = min(needs)
    remedy = 'Use linear = "ilu"' if options.linear == "lu" else "Use more nodes"
    raise TooLargeError(
        f"{costs.unknowns:,} unknowns need {format_size(memory)} a rank with {linear.upper()} on "
        f"{ranks} rank(s), and the limit is {format_size(limit)} a rank. "
        f"{remedy}, more memory, or a smaller model or grid."
    )


def _prefers_batches(costs: Costs, work: Workload, options: Options) -> bool:
    """Whether banded solves at every point beat the sparse solver, with or without a basis."""
    is_open = (
        options.order is None and (options.ranks_per_group or 1) == 1 and options.linear != "ilu"
    )
    if not work.has_batches or not is_open or options.method not in ("auto", "pointwise"):
        return False
    anchor = _ANCHOR_SECONDS + costs.lu_seconds
    others = work.points * anchor
    if options.method == "auto":
        others = min(
            others, 10 * anchor * 4 ** min(work.directions, 3) + work.points * _POINT_SECONDS
        )
    own = (work.points + _IDLE_POINTS) * costs.banded_seconds
    return costs.unknowns <= _MAX_BANDED and own < _REFINING * others


def _solvers_to_try(costs: Costs, work: Workload, options: Options) -> list[str]:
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


def _order(costs: Costs, work: Workload, options: Options, method: str, linear: str) -> Order:
    if options.order is not None:
        if not isinstance(options.order, int) and len(options.order) != work.directions:
            raise InputError(
                f"order has {len(options.order)} entries, but the sweep varies the model in "
                f"{work.directions} direction(s). Give one for each, or a single number."
            )
        if (size := series_size(options.order, work.directions)) > _MAX_SERIES:
            raise TooLargeError(f"That order has {size:,} terms, past {_MAX_SERIES:,}. Lower it.")
        return options.order
    if method == "pointwise" or (method == "multipoint" and linear == "ilu"):
        # Each ILU vector costs a solve, and one at a new point spans more than a derivative.
        return 0
    solves_an_lu_costs = costs.factor_flops / (2 * costs.factor_entries)
    # Where an LU is cheap, many short series make a smaller multipoint basis than a few long ones.
    least = 21 if method == "multipoint" and work.directions > 1 else USUAL_SERIES
    wanted = (
        np.clip(3.2 * np.sqrt(solves_an_lu_costs), least, 170) if linear == "lu" else USUAL_SERIES
    )
    return max(n for n in range(31) if n < 2 or series_size(n, work.directions) <= wanted)


def _budget(method: str, series: int, work: Workload, room: int) -> tuple[Budget, int, int]:
    """The budget that fits in `room` vectors, and the vectors it needs at least and as a rule."""
    if method == "pointwise":
        return Budget(1, 1, 0), 0, 0
    copies = 3 + work.directions  # the anchor's own, the basis, and an image under each term
    if method != "multipoint":
        return Budget(series, series, 0), copies * series, copies * series
    least = min(max(2 * series, 8), work.points * series)
    wanted = (
        _SNAPSHOT_BASIS if series == 1 else max(_SERIES_IN_A_BASIS * series, _LEAST_SERIES_BASIS)
    )
    basis = max(least, min(wanted, room // copies))
    usual = min(basis, work.points * series, max(2 * series, 14 ** min(work.directions, 3)))
    return (
        Budget(series, basis, max(basis, room - (copies - 1) * basis)),
        copies * least,
        copies * usual,
    )


def _lanes(costs: Costs, work: Workload, spare: int) -> int:
    """How many anchors to iterate at once, with room for `spare` more lanes."""
    if not work.has_lanes or costs.unknowns <= _ROWS_WORTH_LANES:
        return 1
    most = min(1 + spare, 2 * work.points - 1)
    return next((lanes for lanes in _LANES if lanes <= most), 1)


def _check_indices(sector: Sector, costs: Costs, ranks: int, any_indices: bool) -> None:
    if (strings := prod(sector.dims) ** 2) > MAX_STRINGS:
        raise TooLargeError(
            f"The full Liouvillian has size {strings:.3g}, and the limit is {MAX_STRINGS:.3g}, "
            "which is 25 spins. Use a smaller lattice."
        )
    largest = engine().largest_index
    if not any_indices and max(costs.unknowns, costs.nonzeros / ranks) > largest:
        other = "" if costs.unknowns > largest else ", or more ranks in a group"
        raise TooLargeError(
            f"{costs.unknowns:,} unknowns with {costs.nonzeros / ranks:.3g} non-zeros a rank "
            f"overflow this PETSc's largest index, {largest:,}. Use a PETSc configured with "
            f"--with-64-bit-indices{other}."
        )
