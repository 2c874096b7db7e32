"""The fitted model between the measured points, for drawing."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ...errors import InputError
from ...runtime.driver import Context, handing_over
from ...runtime.options import Options
from ..sweep import evaluate, prepare_sweep
from .calibration import Calibration, Instrument

MAX_CURVES, _POINTS = 8, 200
PREFIX = "curve_"
"""Leads the names of their dimensions."""


def smooth_curves(
    calibration: Calibration,
    fitted: Mapping[str, float],
    instruments: Mapping[str, Instrument],
    options: Options,
    context: Context,
) -> dict[str, xr.DataArray]:
    """`<name>_curve` for each observable, if the data lie along a few lines. Collective."""
    measured = calibration.measured
    swept = {axis: np.unique(measured.values[axis]) for axis in measured.axes}
    if len(swept) not in (1, 2) or any(len(own) > MAX_CURVES for own in [*swept.values()][1:]):
        return {}
    # Each gap is divided alike, which suits any spacing.
    along = swept[measured.axes[0]]
    parts, gaps = -(-_POINTS // len(along)), len(along) - 1
    swept[measured.axes[0]] = np.interp(np.arange(parts * gaps + 1) / parts, range(gaps + 1), along)
    grid = {name: column[0] for name, column in measured.values.items()} | swept | dict(fitted)

    def solved(context: Context) -> xr.Dataset:
        with context.world.agreeing():
            asked = measured.model, grid, measured.observables, options, context.resources
            planned = prepare_sweep(*asked)
        return evaluate(planned, context)

    try:
        data = handing_over(context, solved)
    except InputError:  # the model need not be defined between the points, as 1/F is not at 0
        return {}
    curves = {}
    for name, instrument in instruments.items():
        array = data[name].transpose(*swept)
        x = array[calibration.axis].broadcast_like(array).values if calibration.axis else 0
        values = instrument(measured.part_of(name, array.values), x - calibration.origin)
        curves[f"{name}_curve"] = xr.DataArray(values, [(PREFIX + n, v) for n, v in swept.items()])
    return curves
