"""Fit jobs: a TOML file and a data file in, a result and its figure out."""

import hashlib
import os
import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..analysis.fitting.fit import fit
from ..analysis.fitting.goodness import POOR, rounded
from ..analysis.fitting.measurements import PARTS, Measurements, sample_of
from ..errors import AccuracyWarning, InputError, unknown_name
from ..models.model import Model, needed_parameters, select_observables
from ..parallel import Team
from ..runtime.driver import Context
from ..runtime.options import make_options
from ..runtime.plan import Resources
from .checkpoint import Checkpoint
from .checkpoint_folder import Folder
from .console import say
from .export import write_figure
from .files import check_writable, claimed
from .fingerprint import Fingerprint
from .job import Job, read_model, read_observables, refuse_expressions
from .lab.data import LabData, read_data
from .lab.description import describe
from .lab.vocabulary import Vocabulary
from .result import save
from .toml import Table, check_keys, check_number, read_toml, section

_SECTIONS = "observables", "model", "parameters", "fit", "data", "solver"
_FIT_KEYS = "optimizer", "max_iterations", "part", "gain", "offset", "delay"


def _read_fit(path: Path, data: Path, world: Team) -> tuple[Job, LabData, dict[str, Any]]:
    """The job with its known parameters, its data, and the other arguments of `fit`."""
    text, document = world.on_first(lambda: read_toml(path))
    with world.agreeing():
        check_keys(document, _SECTIONS, "the fit job")
        model_table = section(document, "model", required=True)
        known, guess, bounds = _parameters(section(document, "parameters"))
        settings, solver = section(document, "fit"), section(document, "solver")
        check_keys(settings, _FIT_KEYS, "[fit]")
        if settings.get("part", PARTS[0]) not in PARTS:
            raise unknown_name("part", settings["part"], PARTS)
        options, observables = make_options(solver), read_observables(document.get("observables"))
    model, sources = read_model(model_table, path, text, world)
    refuse_expressions(observables, model)
    asked = data, model, observables, [*known, *guess]
    measured = world.on_first(
        lambda: _read(*asked, section(document, "data"), settings.get("part"))
    )
    job = Job(sources, model, known, observables or list(map(str, measured.data)), options)
    settings |= {"guess": guess, "bounds": bounds}
    if measured.magnitudes and settings.get("part", "abs") != "abs":
        raise InputError(f"{data} has magnitudes, and the job has another part. Leave out part.")
    settings.setdefault("part", dict.fromkeys(measured.magnitudes, "abs"))
    if measured.has_sigma:
        settings["sigma"] = {name: own**-0.5 for name, own in measured.weights.items()}
    elif measured.weights:
        settings["weights"] = measured.weights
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
) -> bool:
    """Collective. Returns whether it converged. Only the first rank reads and writes files."""
    job, measured, settings = _read_fit(path, data, world)
    figure = output.with_suffix(".png") if output.name else output
    with claimed(output, world):
        world.on_first(lambda: _check_outputs(output, figure, [path, data], overwrite))
        folder, identity = Folder(output, world), world.on_first(lambda: _identify(job, data))
        if overwrite or folder.holds_a_fit():  # if its files have changed, it starts afresh
            folder.discard(sparing=identity)
        _describe(measured)
        if (checkpoint := Checkpoint(folder, identity, "", stop)).resumes:
            say(f"Resuming from the best values in {folder.path}")
        settings["comm"] = Context(world, Resources.of(world), True, checkpoint)
        with warnings.catch_warnings(), checkpoint.stoppable():
            warnings.simplefilter("ignore", AccuracyWarning)  # they are in the result
            asked = job.model, measured.data, job.parameters
            result = fit(*asked, observables=job.observables, **settings)
        result.attrs |= job.sources | {"data_file": data.name}
        world.on_first(lambda: _report(result, output, figure))
        folder.discard()
    return result.converged.item()


def _identify(job: Job, data: Path) -> Fingerprint:
    digest = hashlib.sha256("".join(job.sources.values()).encode() + data.read_bytes()).hexdigest()
    return Fingerprint(digest, digest, [])


def _parameters(table: Table) -> tuple[dict[str, float], dict[str, float], dict[str, Any]]:
    """The known values, the guesses and their bounds."""
    known, guess, bounds = {}, {}, {}
    for name, given in table.items():
        if isinstance(given, list) or (isinstance(given, dict) and "start" in given):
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


def _read(
    path: Path, model: Model, observables: Any, given: Collection[str], table: Table, part: Any
) -> LabData:
    """`given` are the parameters that the job has a value or a guess for."""
    description, selected = describe(table), select_observables(model, observables or None)
    is_complex = [name for name, o in selected.items() if np.iscomplexobj(sample_of(model, o))]
    missing = [name for name in needed_parameters(model, selected.values()) if name not in given]
    names = model.parameters, list(selected), description.columns, is_complex, missing
    found = read_data(path, Vocabulary(*names, bool(observables)), description, part)
    for name in needed_parameters(model, (selected[str(name)] for name in found.data)):
        if name not in given and name not in found.data.coords and found.unused:
            raise InputError(
                f"No value for {name}. Give it one in [parameters], or say which column of {path} "
                f'it is: put columns = {{ {name} = "{found.unused[0]}" }} in [data].'
            )
    return found


def _check_outputs(output: Path, figure: Path, inputs: list[Path], overwrite: bool) -> None:
    if output == figure:
        raise InputError(f"{output} is the name that the figure gets. End -o with .nc.")
    check_writable(figure)
    for path in filter(os.path.exists, (output, figure)):
        if any(path.samefile(other) for other in inputs):
            raise InputError(f"{path} is an input of this fit. Choose another name with -o.")
        if not overwrite:
            raise InputError(f"{path} exists. Add --overwrite, or choose another name with -o.")


def _describe(measured: LabData) -> None:
    used = sum(int(array.count()) for array in measured.data.values())
    names = (f"|{name}|" if name in measured.magnitudes else str(name) for name in measured.data)
    say(f"Data: {used:,} values of {', '.join(names)}" + ", weighted" * bool(measured.weights))
    say(*(f"  {note}" for note in measured.notes))
    if measured.unused:
        say(f"Not used: {', '.join(measured.unused)}")


def _report(result: xr.Dataset, output: Path, figure: Path) -> None:
    state = "Converged" if result.converged.item() else "Not converged"
    if result.goodness.startswith(POOR) and result.converged.item():
        state = "No good fit found"
    say(f"{state} after {result.attrs['iterations']} iterations, cost {result.cost.values[-1]:.6g}")
    say(f"Goodness: {result.goodness}")
    width = max(map(len, result.parameter.values))
    for name in result.parameter.values:
        own = result.sel(parameter=name)
        say(f"  {name:<{width}} = {rounded(own.value.item(), own.standard_error.item())}")
    say(*result.attrs["warnings"].splitlines(), is_warning=True)
    save(result, output)
    write_figure(result, figure)
    say(f"Wrote {output} and {figure}")
