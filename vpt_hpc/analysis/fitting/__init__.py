"""Fitting parameters to measured steady states."""
