"""What `vpt-hpc plan` says about a job. Nothing is solved, and no orbit is listed."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..analysis.sweep import Sweep, prepare_sweep
from ..errors import TooLargeError
from ..machine import format_count, format_size, node_memory
from ..models.liouvillian import Liouvillian
from ..models.model import select_observables
from ..problems.derivatives.solve import prepare_derivatives
from ..problems.steady.task import grid_for
from ..representations import outline
from ..runtime.plan import Plan, Resources
from .analyses import steady_task
from .job import Job

_CLUSTER_CORES = 64


def assumed_resources(ranks: int, ranks_a_node: int | None, memory: int | None) -> Resources:
    """This machine, or for more ranks than it has cores, a cluster with its memory a core."""
    cores = os.cpu_count() or 1
    ranks_a_node = min(ranks, ranks_a_node or max(cores, _CLUSTER_CORES))
    like_here = node_memory(cores) * max(ranks_a_node, cores) // cores
    return Resources(ranks, ranks_a_node, memory * ranks_a_node if memory else like_here)


def forecast(job: Job, resources: Resources, wrt: Sequence[str] = ()) -> Iterator[tuple[str, str]]:
    """Topics and their text, for a sweep or its gradient. One too large raises after its sizes."""
    observables = select_observables(job.model, job.observables, derived=True)
    grid = grid_for(job.model, job.parameters, observables)
    axes = " x ".join(f"{size} {name}" for name, size in grid.sizes.items())
    yield "points", f"{grid.count:,} ({axes})" if axes else "1"
    if job.analysis:
        yield "note", f"{job.analysis} may need more than the steady states that are planned here."
    periodic = steady_task(job, resources) if job.model._drives else None
    liouvillian = (
        periodic.liouvillian if periodic else Liouvillian(job.model, grid.values, grid.count)
    )
    yield "full Liouvillian", format_count(job.model._side**2)
    sector, momenta = outline(liouvillian, job.options.symmetry)
    yield "symmetry", sector.symmetry()
    yield "unknowns", f"{sector.size:,} in the steady-state sector"
    if len(momenta) > 1:
        yield "all sectors", f"{len(momenta)} by momentum and parity, for gaps and responses"
        for momentum in momenta:
            yield "", f"{momentum.label}: {momentum.sector.dimension:,}"
    nodes, memory = -(-resources.ranks // resources.ranks_a_node), resources.memory_a_node
    node = f"{resources.ranks_a_node} rank(s), {format_size(memory)}"
    yield "assuming", f"{nodes:,} node(s) of {node}"

    def planned(on: Resources) -> Sweep:
        if job.analysis:
            return Sweep(steady_task(job, on), None, None)
        if wrt:
            asked = job.model, job.parameters, wrt, job.observables, job.options, on
            return Sweep(prepare_derivatives(*asked), None, None)
        return prepare_sweep(job.model, job.parameters, job.observables, job.options, on)

    sweep = planned(replace(resources, any_indices=True))
    task, plan = sweep.steady, sweep.steady.plan
    if task.sector.key != sector.key:
        yield "solved with", f"{task.sector.symmetry()}; {task.sector.size:,} unknowns"
    yield "non-zeros", f"about {task.costs.nonzeros:.2g}"
    solver = f"{plan.linear.upper()}, method {plan.method}" + ", in batches" * plan.is_banded
    yield "solver", solver if plan.method == "pointwise" else f"{solver}, order {plan.order}"
    yield "layout", _layout(plan, resources.ranks)
    yield "memory a rank", f"{format_size(plan.memory)} (limit {format_size(plan.memory_limit)})"
    for topic, later in (("then response", sweep.response), ("then gaps", sweep.modes)):
        if later is not None:
            layout = _layout(later.plan, resources.ranks)
            yield topic, f"{layout}, {format_size(later.plan.memory)} a rank"
    try:
        planned(resources)
    except TooLargeError as error:
        yield "note", str(error)


def _layout(plan: Plan, ranks: int) -> str:
    least, most = ranks // plan.groups, -(-ranks // plan.groups)
    members = f"{least:,}" if least == most else f"{least:,} or {most:,}"
    return f"{ranks:,} rank(s) in {plan.groups:,} group(s) of {members}"
