"""Steady states, sweeps, and what is derived from them."""
