"""The units in a heading, and those that a value can be converted from."""

import re
import unicodedata

import numpy as np

HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12, "rad/s": 1 / (2 * np.pi)}
_RADIANS = dict.fromkeys(["rad", "radian", "radians"], 1.0)
_RADIANS |= dict.fromkeys(["deg", "deg.", "degree", "degrees", "°", "º"], np.pi / 180)
_RADIANS |= dict.fromkeys(["pi", "π"], np.pi)
_DECIBELS = "db", "dbm", "dbv", "dbc", "dbfs"
_BARE = "|".join(map(re.escape, [*HERTZ, *_RADIANS, *_DECIBELS]))
_ENDINGS = r"\s*\(([^()]*)\)", r"\s*\[([^][]*)\]", rf"(?:\s+in\s+|[\s_,]+)({_BARE})", r"\s*/\s*(.+)"


def split(heading: str) -> tuple[str, str]:
    """A heading without its unit, and that unit or nothing.

    >>> split("Delta/2π (MHz)"), split("phase_deg"), split("F / kappa"), split("n")
    (('Delta', 'MHz'), ('phase', 'deg'), ('F', 'kappa'), ('n', ''))
    """
    heading = unicodedata.normalize("NFKC", heading.replace("º", "°"))
    for ending in _ENDINGS:
        if found := re.fullmatch(f"(.+?){ending}", heading, re.IGNORECASE):
            return re.sub(r"\s*/\s*\(?2\s*(π|pi)\)?$", "", found[1]), _plain(found[2])
    return heading, ""


def _plain(unit: str) -> str:
    """Without a factor 2π, which the job's numbers are taken to share."""
    return re.sub(r"^\(?2\s*(π|pi)\)?\s*[/*×·]?\s*(?=\w*hz)", "", unit.strip(), flags=re.IGNORECASE)


def is_frequency(unit: str) -> bool:
    return "hz" in unit.lower() or "rad/s" in unit.lower()


def hertz(unit: str) -> float | None:
    if unit == "mHz":
        return 1e-3
    return next((size for name, size in HERTZ.items() if name.lower() == unit.lower()), None)


def radians(unit: str) -> float | None:
    return _RADIANS.get(unit.lower())


def is_decibel(unit: str) -> bool:
    """Of any reference, such as dBm or dB re 1 V."""
    return unit.lower().replace(" ", "").startswith(("db", "decibel"))


def is_known(unit: str) -> bool:
    return bool(hertz(unit) or radians(unit) or is_decibel(unit))
