"""Lattices, their symmetry groups, and the blocks these cut a Liouvillian into.

Internal to vpt-hpc. Knows nothing of PETSc, MPI or `vpt_hpc`.
"""
