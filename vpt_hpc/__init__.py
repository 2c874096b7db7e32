"""Steady states of open quantum systems over whole parameter grids.

The names in `__init__.pyi` are the public interface. Everything else may change. They load on
first use, so that the command can take Ctrl-C while NumPy and the rest are being imported.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
