"""How ρ becomes a real vector. Other packages use these names, `protocol` and `costs` alone."""

from .forms import Forms, all_sectors, outline, reduced_sectors, sector_forms, steady_forms
from .hilbert import model_states
from .orbits.blocks import Block
from .orbits.symmetries import is_auto

__all__ = [
    "Block",
    "Forms",
    "all_sectors",
    "is_auto",
    "model_states",
    "outline",
    "reduced_sectors",
    "sector_forms",
    "steady_forms",
]
