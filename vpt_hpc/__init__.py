"""Steady states of open quantum systems over whole parameter grids.

The names in `__all__` are the public interface. Everything else may change.
"""

from . import models
from .analysis.correlation import correlation
from .analysis.counting import counting
from .analysis.evolve import evolve
from .analysis.expansion.expansion import Expansion, expand
from .analysis.fitting.fit import fit
from .analysis.gaps import gaps
from .analysis.gradient import gradient
from .analysis.mean_field import mean_field
from .analysis.response import response, spectrum
from .analysis.sectors import sectors
from .analysis.state import State, steady_state
from .analysis.sweep import sweep
from .errors import AccuracyWarning, Error, InputError, SolveError
from .models.lattice import Lattice
from .models.model import Model

__all__ = [
    "AccuracyWarning",
    "Error",
    "Expansion",
    "InputError",
    "Lattice",
    "Model",
    "SolveError",
    "State",
    "correlation",
    "counting",
    "evolve",
    "expand",
    "fit",
    "gaps",
    "gradient",
    "mean_field",
    "models",
    "response",
    "sectors",
    "spectrum",
    "steady_state",
    "sweep",
]
