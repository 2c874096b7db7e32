"""Whether a minimum describes the data."""

from typing import NamedTuple

import numpy as np

from .calibration import Calibration
from .misfit import Evaluation

_LEAST_EXPLAINED, _LEAST_WITH_A_PATTERN, _PATTERN = 0.8, 0.99, 0.5
_MOST_CHI_SQUARED, _DEVIATIONS = 3, 5
POOR = "poor: "
"""Leads the `goodness` of such a fit."""


class Goodness(NamedTuple):
    """The measures of a fit. Each is NaN where the data cannot give it."""

    reduced_chi_squared: float
    variance_explained: float
    is_poor: bool

    def __str__(self) -> str:
        digits = int(np.clip(-np.log10(max(1e-9, 1 - self.variance_explained)), 1, 6))
        chi = [f"reduced chi-squared {self.reduced_chi_squared:,.2f}"]
        share = [f"{max(self.variance_explained, 0):.{digits}%} of the variance explained"]
        known = chi * bool(np.isfinite(self[0])) + share * bool(np.isfinite(self[1]))
        return ", ".join(known) or "too few different values to judge"


def rounded(value: float, error: float) -> str:
    """A value to the second digit of its error.

    >>> rounded(4.99312, 0.01234), rounded(6123456789.1, 2345), rounded(2, float("inf"))
    ('4.993 +/- 0.012', '(6.1234568 +/- 0.0000023)e+09', '2 +/- inf')
    """
    if not 1e-12 * abs(value) < error < np.inf:
        return f"{value:.{6 if error > abs(value) else 12}g} +/- {error:.2g}"
    last = int(f"{error:.1e}".split("e")[1]) - 1
    first = int(np.floor(np.log10(max(abs(value), error))))
    if -4 <= first < 6:
        return " +/- ".join(f"{round(n, -last):z.{max(-last, 0)}f}" for n in (value, error))
    return "({:z.{n}f} +/- {:.{n}f})e{:+03}".format(
        value / 10.0**first, error / 10.0**first, first, n=max(first - last, 0)
    )


def judge(calibration: Calibration, best: Evaluation, has_sigma: bool) -> Goodness:
    """Only with known standard deviations does the cost itself say anything.

    Otherwise a fit is poor if it leaves much, or leaves a little that is not noise: neighbouring
    residuals then resemble each other.
    """
    measured, cost, spread, likeness = calibration.measured, best.cost, 0.0, 0.0
    for name, instrument in best.instruments.items():
        used, roots, data = measured.rows(name)
        if not len(data):
            continue
        # A cable's phase would otherwise count as variance that the model explains.
        plain = (data - instrument.offset) / instrument.phase(calibration.x[used])
        spread += np.sum(np.abs(roots * (plain - np.average(plain, weights=roots**2))) ** 2)
        order = np.lexsort([0 * roots, *(measured.values[axis][used] for axis in measured.axes)])
        left = (roots * (data - best.predictions[name][used]))[order]
        likeness += np.vdot(left[1:], left[:-1]).real
    count, rounding = len(best.residuals), 1e-7 * np.linalg.norm(measured.target)
    freedom = count - best.whole_jacobian.shape[1]
    chi_squared = cost / freedom if measured.is_weighted and freedom else np.nan
    explained = 1 - cost / spread if spread > rounding**2 else np.nan
    has_pattern = likeness > cost * max(_PATTERN, 3 / np.sqrt(count))
    is_poor = has_pattern and explained < _LEAST_WITH_A_PATTERN
    if has_sigma and freedom:
        is_poor |= chi_squared > max(_MOST_CHI_SQUARED, 1 + _DEVIATIONS * np.sqrt(2 / freedom))
    else:
        is_poor |= not explained >= _LEAST_EXPLAINED
    is_poor &= np.sqrt(cost) > 10 * (best.noise + rounding)
    return Goodness(float(chi_squared), float(explained), bool(is_poor))


def poor_fit(goodness: Goodness, calibration: Calibration, conjugate_cost: float) -> str:
    """The warning. `conjugate_cost` is that of the conjugate data, as a share of this fit's."""
    verdict = f"The fit is poor ({goodness}), so do not trust its values."
    if conjugate_cost < 0.25:
        return (
            f"{verdict} The conjugate data fit far better: their phase has the engineers' sign. "
            "Put conjugate = true in [data], or in Python conjugate the data."
        )
    measured, keys = calibration.measured, {"gain": "true", "offset": "true"}
    if measured.axes and any(map(measured.is_complex, measured.data)):
        keys["delay"] = f'"{measured.axes[0]}"'
    unused = [f"{key} = {value}" for key, value in keys.items() if key not in calibration.free]
    raw = f" For raw data, add to [fit] or pass to fit: {', then '.join(unused)}." * bool(unused)
    return f"{verdict}{raw} Check the guess, the units and the model."
