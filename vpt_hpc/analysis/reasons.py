"""Why a point is flagged, as its user reads it."""

SEVERAL = "several steady states"
NO_DAMPING = f"{SEVERAL}: nothing is damped here. Give a rate above zero, or an initial_state"
NOT_UNIQUE = (
    f"{SEVERAL}, or a gap too small to tell from zero. "
    "Damp what is conserved, or give an initial_state"
)
UNVERIFIED = (
    f"{SEVERAL}, or a gap too small for ILU to resolve. "
    'Damp what is conserved, give an initial_state, or use linear = "lu"'
)
NO_GAP = (
    "ill-conditioned: the steady state is unique, but its gap is too small to resolve. "
    'Damp the slowest mode, or use linear = "lu" if this was ILU'
)
UNSETTLED = "the initial state relaxes too slowly for its limit to be resolved. Damp its slow modes"


def ill_conditioned(gap: float, error: float) -> str:
    return (
        f"ill-conditioned: the gap is only about {gap:.0e} of the damping, so double precision "
        f"leaves an error of about {error:.0e} in the state. Damp the slowest mode"
    )


def above_tol(residual: float, cause: str, remedy: str) -> str:
    return f"the residual {residual:.1e} is above tol because of {cause}. {remedy}"
