"""The Liouvillian in any sector, as an operator with a solver."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from symmetry.frame import Frame
from symmetry.sector import Sector

from ...linalg import engine
from ...linalg.iterative import IterativeSolver
from ...linalg.operator import Operator, identity_rows
from ...linalg.solvers import DirectSolver, Solver
from ...models.liouvillian import Liouvillian
from ...parallel import Team
from ..plan import Plan
from ..readout import trace_functional


def has_trace(sector: Sector) -> bool:
    """Whether the sector holds the identity, and so the steady state."""
    return sector.characters is None and sector.parity == 0


def block_operator(
    liouvillian: Liouvillian, frame: Frame, team: Team, *, with_frequency: bool = False
) -> Operator:
    """The terms of L, and then multiplication by i if wanted.

    A border makes the steady state's sector invertible. It vanishes on traceless vectors.
    """
    rows, border = team.share(frame.size), None
    if has_trace(frame.orbits.sector):
        identity = identity_rows(frame.orbit_rows(rows), frame.orbits.size)
        trace = trace_functional(frame.orbits)
        border = frame.convert(identity[:, :1] @ trace / -trace[0, 0], rows)
        border.sort_indices()
    return engine().operator(
        team, frame.size, block_terms(liouvillian, frame, rows, with_frequency), border
    )


def block_terms(
    liouvillian: Liouvillian, frame: Frame, rows: range, with_frequency: bool
) -> Iterator[sp.csr_array]:
    for term in liouvillian.terms:
        yield frame.block(term, rows)
    if with_frequency:
        yield frame.convert(1j * identity_rows(frame.orbit_rows(rows), frame.orbits.size), rows)


def unit_trace(frame: Frame, rows: range) -> np.ndarray | None:
    """Some rows of the normalised identity, in a real sector that holds it."""
    if not has_trace(frame.orbits.sector):
        return None
    trace = trace_functional(frame.orbits).toarray()[0]
    return trace[rows.start : rows.stop] / np.linalg.norm(trace)


def solver_for(plan: Plan, operator: Operator, heartbeat: Callable[[], None]) -> Solver:
    if plan.linear == "lu":
        return DirectSolver(operator, heartbeat)
    return IterativeSolver(operator, heartbeat, plan.spare_vectors)
