"""The numerical figures of Melo, Beugnot and Minganti (arXiv:2504.00085), one module each.

A module has `compute()`, which returns a Dataset, and `draw` and `describe`, which take it.
"""

NAMES = "kerr_1d", "kerr_2d", "regions", "cat_fit", "xyz", "xyz_krylov"
COLOURS = {"pt": "#e69f00", "vpt": "#0072b2", "multipoint": "#cc3311"}
LABELS = {"pt": "PT", "vpt": "VPT", "multipoint": "multipoint VPT"}
