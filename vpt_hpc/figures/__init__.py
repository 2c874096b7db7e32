"""Matplotlib figures of results. Only `plot` is imported before one is asked for."""
