"""(L + iω) x = Sρ, for sources S that act on the steady state."""
