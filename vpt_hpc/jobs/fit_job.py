"""Fit jobs: a TOML file and a data file in, a result and its figure out."""

import hashlib
import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.fitting.fit import fit
from ..analysis.fitting.measurements import Measurements
from ..errors import AccuracyWarning, InputError
from ..models.model import Model, select_observables
from ..parallel import Team
from ..runtime.driver import Context
from ..runtime.options import make_options
from ..runtime.plan import Resources
from .checkpoint import Checkpoint, can_resume, discard, folder_of
from .files import check_writable, claimed
from .fingerprint import Fingerprint
from .job import (
    Job,
    Table,
    check_keys,
    check_number,
    read_model,
    read_observables,
    read_toml,
    section,
)
from .lab_data import LabData, Vocabulary, read_data
from .result import write_result

_SECTIONS = "observables", "model", "parameters", "fit", "data", "solver"
_FIT_KEYS = "optimizer", "max_iterations", "part"
_DATA_KEYS = "columns", "decimal"
_SUCCESS, _NOT_CONVERGED = 0, 3


def _read_fit(path: Path, data: Path, world: Team) -> tuple[Job, LabData, dict[str, Any]]:
    """The job with its known parameters, its data, and the other arguments of `fit`."""
    text, document = world.on_first(lambda: read_toml(path))
    with world.agreeing():
        check_keys(document, _SECTIONS, "the fit job")
        model_table = section(document, "model", required=True)
        known, guess, bounds = _parameters(section(document, "parameters"))
        settings, solver = section(document, "fit"), section(document, "solver")
        check_keys(settings, _FIT_KEYS, "[fit]")
        options, observables = make_options(solver), read_observables(document.get("observables"))
    model, sources = read_model(model_table, path, text, world)
    measured = world.on_first(lambda: _read(data, model, observables, section(document, "data")))
    job = Job(sources, model, known, observables or list(map(str, measured.data)), options)
    settings |= {"guess": guess, "bounds": bounds, "weights": measured.weights}
    return job, measured, settings | solver


def first_evaluation(path: Path, data: Path, world: Team) -> tuple[Job, list[str]]:
    """The sweep at a fit's guess, and the parameters that it has derivatives in. Collective."""
    job, measured, settings = _read_fit(path, data, world)
    guess, rest = settings["guess"], (job.observables, measured.weights, settings.get("part"))
    with world.agreeing():
        points = Measurements(job.model, measured.data, job.parameters, guess, *rest)
    return replace(job, parameters=points.at(guess), observables=points.observables), list(guess)


def run_fit(
    path: Path, data: Path, output: Path, overwrite: bool, world: Team, stop: Callable[[], bool]
) -> int:
    """Collective. Returns the exit status. Only the first rank reads and writes files."""
    job, measured, settings = _read_fit(path, data, world)
    figure, folder = output.with_suffix(".png") if output.name else output, folder_of(output)
    with claimed(output, world):
        world.on_first(lambda: _check_outputs(output, figure, [path, data], overwrite))
        identity = world.on_first(lambda: _identify(job, data, folder, overwrite))
        checkpoint = Checkpoint(folder, identity, "", world, stop)
        settings["comm"] = Context(world, Resources.of(world), True, checkpoint)
        try:
            with warnings.catch_warnings(), checkpoint.stoppable():
                warnings.simplefilter("ignore", AccuracyWarning)  # they are in the result
                asked = job.model, measured.data, job.parameters
                result = fit(*asked, observables=job.observables, **settings)
        finally:
            if world.rank == 0 and not can_resume(folder, identity):
                discard(folder)  # it is empty
        result.attrs |= job.sources | {"data_file": data.name}
        world.on_first(lambda: _report(result, measured, output, figure))
        world.on_first(lambda: discard(folder))
    return _SUCCESS if result.converged.item() else _NOT_CONVERGED


def _identify(job: Job, data: Path, folder: Path, overwrite: bool) -> Fingerprint:
    """A fit whose files have changed starts from its guesses, so its old checkpoint goes."""
    digest = hashlib.sha256("".join(job.sources.values()).encode() + data.read_bytes()).hexdigest()
    identity = Fingerprint(digest, digest, [])
    if can_resume(folder, identity):
        print(f"Going on from the best values in {folder}", flush=True)
    elif overwrite or any(folder.glob("piece-fit-*")):
        discard(folder)
    return identity


def _parameters(table: Table) -> tuple[dict[str, float], dict[str, float], dict[str, Any]]:
    """The known values, the guesses and their bounds."""
    known, guess, bounds = {}, {}, {}
    for name, given in table.items():
        if isinstance(given, list) or (isinstance(given, dict) and "points" in given):
            raise InputError(
                f"Parameter {name!r} has several values. In a fit job, leave out what varies: "
                "it is read from the data."
            )
        if not isinstance(given, dict):
            check_number(given, f"Parameter {name!r}")
            known[name] = given
            continue
        check_keys(given, ["guess", "min", "max"], f"parameter {name}", ["guess"])
        for key, value in given.items():
            check_number(value, f"{key} of {name}")
        guess[name], bounds[name] = given["guess"], (given.get("min"), given.get("max"))
    if not guess:
        raise InputError(
            "The job has nothing to fit. In [parameters], write an unknown as F = { guess = 1.5 }."
        )
    return known, guess, bounds


def _read(path: Path, model: Model, observables: list[str] | None, table: Table) -> LabData:
    check_keys(table, _DATA_KEYS, "[data]")
    columns, decimal = table.get("columns", {}), table.get("decimal")
    if not isinstance(columns, dict) or not all(isinstance(c, str) for c in columns.values()):
        raise InputError('columns in [data] must map names to headings, as in { F = "drive" }.')
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal in [data] must be "." or ",", not {decimal!r}.')
    names = list(select_observables(model, observables or None))
    return read_data(path, Vocabulary(model.parameters, names, columns), decimal)


def _check_outputs(output: Path, figure: Path, inputs: list[Path], overwrite: bool) -> None:
    if output == figure:
        raise InputError(f"{output} is the name that the figure gets. End -o with .nc.")
    check_writable(figure)
    for path in filter(os.path.exists, (output, figure)):
        if any(path.samefile(other) for other in inputs):
            raise InputError(f"{path} is an input of this fit. Choose another name with -o.")
        if not overwrite:
            raise InputError(f"{path} exists. Add --overwrite, or choose another name with -o.")


def _report(result: xr.Dataset, measured: LabData, output: Path, figure: Path) -> None:
    from .fit_plot import fitted_observables, plot_fit  # Matplotlib is slow to import
    from .plot import save_figure

    observables = fitted_observables(result)
    used = sum(int(np.isfinite(result[f"{name}_fit"] + result[name]).sum()) for name in observables)
    weighted = ", weighted" if measured.weights else ""
    print(f"Data: {used:,} values of {', '.join(observables)}{weighted}")
    if measured.unused:
        print(f"Not used: {', '.join(measured.unused)}")
    state = "Converged" if result.converged.item() else "Not converged"
    print(
        f"{state} after {result.attrs['iterations']} iterations, cost {result.cost.values[-1]:.6g}"
    )
    names = result.parameter.values
    for name, value, error in zip(names, result.value, result.standard_error, strict=True):
        print(f"  {name:<{max(map(len, names))}} = {value.item():.8g} +/- {error.item():.2g}")
    for line in result.attrs["warnings"].splitlines():
        print(f"vpt-hpc: warning: {line}", file=sys.stderr, flush=True)
    write_result(result, output)
    save_figure(plot_fit(result), figure)
    print(f"Wrote {output} and {figure}")
