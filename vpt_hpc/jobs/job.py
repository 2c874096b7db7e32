"""Job files: TOML that names a model, its parameters, the observables and the solver options."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from .. import models
from ..errors import InputError, unknown_name
from ..models.model import Model, require_periodic
from ..parallel import Team
from ..runtime.options import Options, make_options
from .model_file import blaming, define_model
from .parameters import read_parameters, read_points
from .text import read_text
from .toml import MAX_JOB_BYTES, NEVER_EVALUATED, Table, check_keys, read_toml, section

_ANALYSES = {
    "evolve": ("initial_state", "times"),
    "correlation": ("operators", "times"),
    "counting": ("weights",),
    "mean_field": (),
}
_KEYS = "observables", "harmonic", "points", "model", "parameters", "data", "solver", *_ANALYSES


@dataclass(frozen=True)
class Job:
    """A job file, as read. `sources` has its text and its model file's, by the result's names.

    Unless it is a sweep of a constant model, `analysis` names a function that takes its `settings`.
    """

    sources: dict[str, str]
    model: Model
    parameters: Any
    observables: Any
    options: Options
    analysis: str = ""
    settings: Table = field(default_factory=dict)


def read_job(path: Path, world: Team, *, memory: int | None = None) -> Job:
    """Collective. Only the first rank reads files, so that all ranks run the same job.

    `memory` takes the place of the job's own.
    """
    text, document = world.on_first(lambda: read_toml(path))
    with world.agreeing():
        given = section(document, "parameters").values()
        if any(isinstance(entry, dict) and "guess" in entry for entry in given):
            raise InputError(f"{path} has guesses, so it is a fit. Give fit or plan its data too.")
        check_keys(document, _KEYS, "the job")
        model_table = section(document, "model", required=True)
        parameters: Any = read_parameters(section(document, "parameters"))
        observables = read_observables(document.get("observables"))
        options = make_options(section(document, "solver"))
        options = replace(options, memory=memory or options.memory)
        analysis, settings = _read_analysis(document)
        if "data" in document and "points" not in document:
            raise InputError("[data] describes a fit's data or a file of points. Leave it out.")
    model, sources = read_model(model_table, path, text, world)
    refuse_expressions(observables, model)
    if "points" in document:
        asked = document["points"], path.parent, parameters, model.parameters
        parameters = world.on_first(lambda: read_points(*asked, section(document, "data")))
    if "harmonic" in settings:
        require_periodic(model)
    analysis = analysis or "sweep" * bool(model._drives)
    return Job(sources, model, parameters, observables, options, analysis, settings)


def _read_analysis(document: Table) -> tuple[str, Table]:
    asked = [name for name in (*_ANALYSES, "harmonic") if name in document]
    if len(asked) > 1:
        raise InputError(f"The job has both {asked[0]} and {asked[1]}. Make a job of each.")
    if not asked or asked == ["harmonic"]:
        return "", {name: document[name] for name in asked}
    name, settings = asked[0], dict(section(document, asked[0]))
    check_keys(settings, _ANALYSES[name], f"[{name}]", _ANALYSES[name])
    if name in ("correlation", "counting") and "observables" in document:
        raise InputError(f"A job with [{name}] has no observables. Leave them out.")
    if "times" in settings:
        settings |= read_parameters({"times": settings["times"]})
    if "operators" in settings:
        each = settings["operators"].values() if isinstance(settings["operators"], dict) else [0]
        if not all(isinstance(own, list) and set(map(type, own)) == {str} for own in each):
            raise InputError(
                "operators must name three of the model's observables for each correlation, as in "
                'operators = { G1 = ["a_dag", "a", ""] }.'
            )
        named = settings["operators"].items()
        settings["operators"] = {key: [entry or None for entry in own] for key, own in named}
    return name, settings


def read_model(table: Table, job: Path, text: str, world: Team) -> tuple[Model, dict[str, str]]:
    """The model of a [model] table, and the job's sources. Collective."""
    arguments = {key: value for key, value in table.items() if key not in ("name", "file")}
    if ("name" in table) == ("file" in table):
        if "name" not in table:
            known = {key for name in models.__all__ for key in _signature(getattr(models, name))}
            check_keys(table, ["name", "file", *sorted(known)], "[model]")
        choices = ", ".join(models.__all__)
        raise InputError(f'[model] needs either a name ({choices}) or file = "my_model.py".')
    if "name" in table:
        if table["name"] not in models.__all__:
            raise unknown_name("model name", table["name"], models.__all__)
        build = getattr(models, table["name"])
        _check_arguments(build, arguments)
        with world.agreeing():
            return build(**arguments), {"job": text}
    if not isinstance(table["file"], str):
        raise InputError('file in [model] must be a path in quotes, such as "my_model.py".')
    path = job.parent / table["file"]
    source = world.on_first(lambda: read_text(path, MAX_JOB_BYTES))
    with world.agreeing():
        model = define_model(source, path)
        _check_arguments(model if callable(model) else lambda: None, arguments)
        with blaming(path):
            model = model(**arguments) if callable(model) else model
        if not isinstance(model, Model):
            raise InputError(
                f"model in {path} gives {type(model).__name__}. It must be a vpt.Model, or a "
                "function that returns one."
            )
        return model, {"job": text, "model_file": source}


def _signature(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def _check_arguments(function: Callable[..., Any], arguments: Table) -> None:
    declared = _signature(function).values()
    named = [p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    takes_any = any(p.kind == p.VAR_KEYWORD for p in declared)
    valid = list(arguments) if takes_any else [p.name for p in named]
    check_keys(arguments, valid, "[model]", [p.name for p in named if p.default is p.empty])


def read_observables(given: Any) -> list[str] | None:
    names = [given] if isinstance(given, str) else given
    if names is None or (isinstance(names, list) and all(isinstance(n, str) for n in names)):
        return names
    advice = f" {NEVER_EVALUATED}" * isinstance(given, dict | list)
    raise InputError(
        f'observables must be a list of names, as in ["mz"], not {given!r:.60}.{advice}'
    )


def refuse_expressions(observables: list[str] | None, model: Model) -> None:
    for name in observables or ():
        if name not in model._named and re.search(r"[-+*/^(<]", name):
            raise InputError(f"The model has no observable {name!r}. {NEVER_EVALUATED}")
