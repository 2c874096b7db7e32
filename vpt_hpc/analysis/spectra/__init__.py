"""The other sectors: their blocks, slow modes and linear response."""
