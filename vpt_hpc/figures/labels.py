"""Names of parameters and observables as a physicist would typeset them."""

import re
from numbers import Real

_GREEK = (
    "alpha|beta|gamma|delta|epsilon|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega"
    "|Gamma|Delta|Theta|Lambda|Phi|Omega"
)
_SYMBOL = re.compile(rf"(?:({_GREEK})|([A-Za-z]))(?:_([A-Za-z0-9]+)|([xyz]{{1,2}}|[0-9]+))?")
_OBSERVABLES = {
    "sxx": r"$\langle \sigma^x_i \sigma^x_j \rangle$",
    "purity": r"purity $\mathrm{Tr}\,\rho^2$",
    "sector_gaps": "gap of each sector",
    "susceptibility_tensor": "susceptibility tensor",
    "a": r"$\langle a \rangle$",
}


def label(name: object) -> str:
    r"""A name for Matplotlib. One that is not a symbol with a subscript stays as it is.

    >>> print(label("Jx"), label("Delta_a"), label("drive"))
    $J_{x}$ $\Delta_{a}$ drive
    """
    text = str(name)
    if text in _OBSERVABLES:
        return _OBSERVABLES[text]
    if text.endswith("_index"):
        return "index"
    if not (match := _SYMBOL.fullmatch(text)):
        return _verbatim(text)
    symbol, subscript = f"\\{match[1]}" if match[1] else match[2], match[3] or match[4]
    if subscript and len(subscript) > 2:
        subscript = rf"\mathrm{{{subscript}}}"
    return f"${symbol}_{{{subscript}}}$" if subscript else f"${symbol}$"


def setting(name: object, value: object) -> str:
    """A parameter with its value. A value that is text speaks for itself."""
    if isinstance(value, Real):
        return f"{label(name)} = " + f"{float(value):g}".replace("-", "−")
    return _verbatim(str(value))


def _verbatim(text: str) -> str:
    return text.replace("$", r"\$")
