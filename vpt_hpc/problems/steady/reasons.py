"""Why a steady state is flagged."""

from ...linalg.solvers import Failure
from ...runtime.table import Cause, Reason


def _several(detail: str) -> Reason:
    return Reason(f"several steady states{detail}", Cause.SEVERAL_STATES)


NO_DAMPING = _several(": nothing is damped here. Give a rate above zero, or an initial_state")
NOT_UNIQUE = _several(
    ", or a gap too small to tell from zero. Damp what is conserved, or give an initial_state"
)
UNVERIFIED = _several(
    ", or a gap too small for an iteration to resolve. "
    'Damp what is conserved, give an initial_state, or use linear = "lu"'
)
NO_GAP = Reason(
    "ill-conditioned: the steady state is unique, but its gap is too small to resolve. "
    'Damp the slowest mode, or use linear = "lu" if this was iterated'
)
UNSETTLED = Reason(
    "the initial state relaxes too slowly for its limit to be resolved. Damp its slow modes"
)


def ill_conditioned(gap: float, error: float) -> Reason:
    return Reason(
        f"ill-conditioned: the gap is only about {gap:.0e} of the damping, so double precision "
        f"leaves an error of about {error:.0e} in the state. Damp the slowest mode"
    )


def above_tol(residual: float, failure: Failure | None, remedy: str, of: str = "") -> Reason:
    return Reason(f"the {of}residual {residual:.1e} is above tol because of {failure}. {remedy}")
