"""Perturbation series, their bases, the reduced problem, and covering a grid with them."""
