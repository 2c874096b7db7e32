"""What `vpt-hpc plan` says about a job. Nothing is solved, and no orbit is listed."""

import os
from collections.abc import Iterator
from dataclasses import replace
from math import prod

from ..analysis.grid import make_grid
from ..analysis.plan import Resources
from ..analysis.task import Task, prepare
from ..errors import TooLargeError
from ..machine import format_size, node_memory
from ..models.liouvillian import Liouvillian
from ..models.symmetries import steady_sector
from .job import Job


def assumed_resources(ranks: int, memory: int | None) -> Resources:
    """Nodes like this one with a rank on each core, unless `memory` gives the bytes of a rank."""
    ranks_a_node = min(ranks, os.cpu_count() or 1)
    return Resources(ranks, ranks_a_node, memory * ranks_a_node if memory else node_memory())


def forecast(job: Job, resources: Resources) -> Iterator[tuple[str, str]]:
    """Topics and their text. A job that does not fit raises once its sizes are given."""
    grid = make_grid(job.parameters, job.model.parameters)
    axes = " x ".join(f"{size} {name}" for name, size in grid.sizes.items())
    yield "points", f"{grid.count:,} ({axes})" if axes else "1"
    sector = steady_sector(Liouvillian(job.model, grid.values, grid.count), job.options.symmetry)
    yield "full Liouvillian", f"{prod(sector.dims) ** 2:,}"
    parity = ", and parity" * (sector.odd is not None)
    yield "symmetry", f"site permutations of order {len(sector.group):,}{parity}"
    yield "unknowns", f"{sector.size:,} in the steady-state sector"

    def planned(on: Resources) -> Task:
        return prepare(job.model, job.parameters, job.observables, job.options, on)

    task = planned(replace(resources, any_indices=True))
    plan = task.plan
    yield "non-zeros", f"about {task.costs.nonzeros:.2g}"
    solver = f"{plan.linear.upper()}, method {plan.method}"
    yield "solver", solver if plan.method == "pointwise" else f"{solver}, order {plan.order}"
    least, most = resources.ranks // plan.groups, -(-resources.ranks // plan.groups)
    members = f"{least:,}" if least == most else f"{least:,} or {most:,}"
    yield "layout", f"{resources.ranks:,} rank(s) in {plan.groups:,} group(s) of {members}"
    yield "memory a rank", f"{format_size(plan.memory)} (limit {format_size(plan.memory_limit)})"
    try:
        planned(resources)
    except TooLargeError as error:
        yield "note", str(error)
