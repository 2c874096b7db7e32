"""The slow end of the Liouvillian's spectrum, in each sector and overall."""

import warnings
from collections.abc import Mapping, Sequence
from math import prod
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from symmetry.basis import to_operator
from symmetry.momenta import Momentum
from symmetry.sector import Orbits

from ...errors import AccuracyWarning, InputError
from ...linalg import engine, team_of
from ...machine import require_memory
from ...models.model import Model
from ..dataset import FORMAT_VERSION, unsolved_warnings, versions
from ..grid import Grid
from ..options import make_options
from ..plan import Resources
from ..solve import Journal
from ..task import RESERVED_NAMES
from .derived_plan import plan_gaps, refuse_clashes
from .modes import COUNTS, Modes, ModeSearch, find_modes
from .sectors import liouvillian_on

_ESTIMATED = (
    *("gap", "sector_gaps", "smallest_modulus", "sector_moduli"),
    *("frequency", "sector_frequencies"),
)
_OWN_COUNTS = "linear_solves", "reduced_solves", "left_solves"
_NAMES = (
    *_ESTIMATED,
    *(f"{name}_error" for name in _ESTIMATED),
    *("slowest_sector", "sector", "mode", "eigenvalue", "sector_residuals", *RESERVED_NAMES),
)


def gaps(
    model: Model,
    parameters: Mapping[str, Any] | Sequence[Mapping[str, float]] | None = None,
    *,
    modulus: bool = True,
    keep_modes: bool = False,
    progress: bool = True,
    comm: Any = None,
    **solver: Any,
) -> xr.Dataset:
    """Of the eigenvalues Lv = λv but the steady state's: `gap` = min −Re λ, and min |λ|.

    `frequency` is |Im λ| of the slowest mode. `sector_gaps`, `sector_frequencies` and
    `sector_moduli` have the same for each sector. `modulus=False` skips min |λ|, which costs
    linear solves. `keep_modes` adds each sector's slowest `mode` and its `eigenvalue`. A mode is
    accepted when ‖Lv − λv‖ ≤ tol × the damping scale, with ‖v‖ = 1, and refined until its rate is
    right to `rtol` of itself. Each quantity has an absolute `<name>_error`.

    >>> from vpt_hpc import models
    >>> data = gaps(models.kerr(10), {"Delta": 3, "K": 0, "F": 0, "kappa": 1})
    >>> [round(data[name].item(), 6) for name in ("gap", "frequency", "smallest_modulus")]
    [0.5, 3.0, 1.0]
    """
    world, started = team_of(comm), perf_counter()
    resources = Resources.of(world)
    with world.agreeing():
        options = make_options(solver, without=("order",) if modulus else ("order", "linear"))
        if options.method in ("pt", "vpt"):
            raise InputError('gaps has no series. Use method = "multipoint" or "pointwise".')
        grid, liouvillian = liouvillian_on(model, parameters)
        refuse_clashes(_NAMES, grid.values)
        plan = plan_gaps(liouvillian, grid, options, resources, inverts=modulus)
        if keep_modes:
            count = (8 + 2 * grid.count * len(plan.momenta)) * resources.ranks_a_node
            require_memory(16 * count * prod(model.dims) ** 2, "keep_modes", "Use fewer points.")
    points = np.arange(grid.count)
    search = ModeSearch(
        liouvillian, grid.places, points, plan, options.tol, options.rtol, modulus, keep_modes
    )
    modes = find_modes(search, world, Journal(), progress)
    data = _dataset(search, grid, modes)
    lines = unsolved_warnings(grid, modes.reasons) + modes.warnings(grid)
    data.attrs = {
        "format_version": FORMAT_VERSION,
        "engine": engine().name,
        "ranks": world.size,
        "groups": plan.plan.groups,
        "tol": options.tol,
        "rtol": options.rtol,
        "warnings": "\n".join(lines),
        **{f"{name}_version": number for name, number in versions().items()},
        **{name: modes.counts[name] for name in (*COUNTS, *_OWN_COUNTS)},
        "solve_seconds": world.broadcast(perf_counter() - started),
    }
    for line in data.attrs["warnings"].splitlines():
        warnings.warn(line, AccuracyWarning, stacklevel=2)
    return data


def _dataset(search: ModeSearch, grid: Grid, modes: Modes) -> xr.Dataset:
    momenta, points = search.gaps.momenta, np.arange(grid.count)
    labels = np.array([momentum.label for momentum in momenta], object)
    reasons = np.array([modes.reasons.get(point, "") for point in points], object)
    solved = reasons == ""
    found = modes.estimates()
    rates, frequencies = modes.rates, np.abs(modes.slowest.imag)
    slack = search.tol * search.liouvillian.damping * search.liouvillian.unit
    gap, gap_error = found["gap"].values, found["gap"].errors
    blur = (search.rtol * gap + 2 * gap_error)[:, None] + 2 * modes.errors
    ties = rates <= gap[:, None] + np.minimum(slack[:, None], blur)
    slowest = np.where(ties, frequencies, np.inf).argmin(axis=1)
    variables = {
        "gap": grid.shaped(gap),
        "gap_error": grid.shaped(gap_error),
        "frequency": grid.shaped(frequencies[points, slowest]),
        "frequency_error": grid.shaped(modes.errors[points, slowest]),
        "slowest_sector": grid.shaped(np.where(solved, labels[slowest], "")),
        "sector_gaps": grid.shaped(rates, "sector"),
        "sector_gaps_error": grid.shaped(modes.errors, "sector"),
        "sector_frequencies": grid.shaped(frequencies, "sector"),
        "sector_frequencies_error": grid.shaped(modes.errors.copy(), "sector"),
    }
    if search.finds_modulus:
        variables["smallest_modulus"] = grid.shaped(modes.modulus.min(axis=1))
        variables["smallest_modulus_error"] = grid.shaped(found["smallest_modulus"].errors)
        variables["sector_moduli"] = grid.shaped(modes.modulus, "sector")
        variables["sector_moduli_error"] = grid.shaped(modes.modulus_errors, "sector")
    if search.keeps_vectors:
        operators = _operators(momenta, modes, solved)
        variables["mode"] = grid.shaped(operators, "sector", "row", "column")
        variables["eigenvalue"] = grid.shaped(modes.slowest, "sector")
    variables |= {
        "sector_residuals": grid.shaped(modes.residual, "sector"),
        "residual": grid.shaped(modes.residual.max(axis=1)),
        "converged": grid.shaped(solved),
        "reason": grid.shaped(reasons),
    }
    return xr.Dataset(variables, {**grid.coordinates, "sector": labels})


def _operators(momenta: list[Momentum], modes: Modes, solved: np.ndarray) -> np.ndarray:
    """Each mode as a matrix. Those of a related sector are the images of the solved ones."""
    dims = momenta[0].sector.dims
    operators = np.full((len(solved), len(momenta), prod(dims), prod(dims)), np.nan, complex)
    for index, momentum in enumerate(momenta):
        orbits = Orbits(momentum.sector) if momentum.origin == index else None
        sites = np.argsort(momentum.permutation)
        for point in np.flatnonzero(solved).tolist():
            if orbits is not None:
                mode = to_operator(orbits.embed(modes.vectors[point, index]), dims)
            else:
                tensor = operators[point, momentum.origin].reshape(dims * 2)
                mode = tensor.transpose([*sites, *sites + len(dims)]).reshape(prod(dims), -1)
            operators[point, index] = mode.conj().T if momentum.is_conjugate else mode
    return operators
