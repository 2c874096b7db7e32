"""How ρ becomes a real vector. Other packages use these names and `protocol` alone."""

from .orbits.blocks import Block, all_sectors
from .orbits.sector import steady_sector

__all__ = ["Block", "all_sectors", "steady_sector"]
