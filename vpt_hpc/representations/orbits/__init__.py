"""The orbit basis: sparse real matrices on strings of Hermitian operators."""
