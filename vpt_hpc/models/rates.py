"""The matrix of rates of a correlated jump, as independent channels."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from .operators import HERMITIAN

_ROUNDING = 4 * np.finfo(float).eps


def channels_of(given: Any, count: int) -> np.ndarray:
    """V with rates = VᵀV̄, a row a channel. Sites that the rates keep apart share none."""
    try:
        rates = np.array(given.toarray() if hasattr(given, "toarray") else given, complex)
    except (TypeError, ValueError):
        rates = np.zeros(0)
    if rates.shape != (count, count) or not np.isfinite(rates).all():
        raise InputError(
            f"rates must be a {count}×{count} matrix of finite numbers. For sin r/r, set the "
            "diagonal to 1."
        )
    if np.abs(rates - rates.conj().T).max() > HERMITIAN * np.abs(rates).max():
        raise InputError("rates must be Hermitian: make rates[j][i] the conjugate of rates[i][j].")
    found, parts = [np.zeros((0, count))], connected_components(rates != 0, directed=False)[1]
    for sites in (np.flatnonzero(parts == part) for part in np.unique(parts)):
        own = rates[np.ix_(sites, sites)]
        values, vectors = np.linalg.eigh(own if own.imag.any() else own.real)
        if values[0] < -HERMITIAN * np.abs(values).max():
            raise InputError(
                f"rates must be positive, and has the eigenvalue {values[0]:.3g}. Raise its "
                "diagonal, or give all its entries to more digits."
            )
        is_kept = values > _ROUNDING * np.sqrt(len(sites)) * values[-1]
        found.append(np.zeros((is_kept.sum(), count), vectors.dtype))
        found[-1][:, sites] = (vectors[:, is_kept] * np.sqrt(values[is_kept])).T
    return np.vstack(found)
