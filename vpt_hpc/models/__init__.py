"""What the user describes. Public here: the built-in models."""

from .builtin import bose_hubbard, cat, ising, kerr, xyz

__all__ = ["bose_hubbard", "cat", "ising", "kerr", "xyz"]
