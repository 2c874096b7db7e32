"""Dense blocks of ρ, one for each charge and irreducible representation."""
