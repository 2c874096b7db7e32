"""Derivatives of steady states with respect to parameters."""
