"""Lρ = 0 with Tr ρ = 1, and observables to a relative tolerance."""
