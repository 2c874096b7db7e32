"""Identical sites: dense blocks of the reduced space, whose size is a power of their number."""
