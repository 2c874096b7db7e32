"""How ρ becomes a real vector. Other packages use these names and `protocol` alone.

Sectors start as orbits, which count and build nothing, and `in_blocks` gives the other form.
"""

from .blocks.sector import in_blocks
from .orbits.blocks import Block, all_sectors
from .orbits.sector import steady_sector, with_charges

__all__ = ["Block", "all_sectors", "in_blocks", "steady_sector", "with_charges"]
