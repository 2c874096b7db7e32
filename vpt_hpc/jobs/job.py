"""Job files: TOML that names a model, its parameters, the observables and the solver options."""

import inspect
import re
import sys
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from ..errors import InputError, unknown_name
from ..models.model import Model
from ..parallel import Team
from ..runtime.grid import check_point_count
from ..runtime.options import Options, make_options
from .model_file import blaming, define_model
from .text import read_text

MAX_JOB_BYTES = 4 << 20
_ANALYSES = {
    "evolve": ("initial_state", "times"),
    "correlation": ("operators", "times"),
    "counting": ("weights",),
    "mean_field": (),
}
_KEYS = "observables", "harmonic", "model", "parameters", "solver", *_ANALYSES
_RANGE_KEYS = "start", "stop", "points"

Table = dict[str, Any]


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
        parameters = read_parameters(section(document, "parameters"))
        observables = read_observables(document.get("observables"))
        options = make_options(section(document, "solver"))
        options = replace(options, memory=memory or options.memory)
        analysis, settings = _read_analysis(document)
    model, sources = read_model(model_table, path, text, world)
    if "harmonic" in settings and not model._drives:
        raise InputError("harmonic needs a model with a frequency and harmonics.")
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
    """A job's model, and the job's sources."""
    model, sources = build_model(table, job.parent, world), {"job": text}
    if "file" in table:
        file = job.parent / table["file"]
        sources["model_file"] = world.on_first(lambda: read_text(file, MAX_JOB_BYTES))
    return model, sources


def read_toml(path: Path) -> tuple[str, Table]:
    """A file's text, and what it says."""
    text = read_text(path, MAX_JOB_BYTES)
    try:
        return text, tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, error)}") from error


def _hint(text: str, error: Exception) -> str:
    """The offending line, and the usual mistake that it shows."""
    if not (found := re.search(r"line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()
    mistakes = {
        "[“”‘’]": 'Use straight quotes (").',
        "[−–]": "Use a plain minus sign (-).",
        "[\xa0\u200b\u202f]": "It has a special space: retype it.",
        r"\b(True|False)\b": "Write true and false in lower case.",
        r"=\s*-?\d+,\d": "Use a decimal point.",
        r"(?<![\w.])\.\d|\d\.(?!\d)": "Write a digit on both sides of a decimal point.",
        r'"[^"]*\\': "Write paths with /.",
        r"=.*[*/(]": "Text is never evaluated: write the number, and lists in [ ].",
        r"[=\[,]\s*(?!true|false)[A-Za-z]\w*\s*($|[,#.])": "Put text in quotes.",
    }
    remedy = next((say for pattern, say in mistakes.items() if re.search(pattern, line[:500])), "")
    return f" The line is: {line[:100]}\n{remedy}".rstrip()


def check_keys(
    table: Mapping[str, Any], valid: Collection[str], where: str, required: Collection[str] = ()
) -> None:
    for key in table:
        if key == "observables" and key not in valid:
            raise InputError(f"observables is inside {where}. Move it above the first [section].")
        if key not in valid:
            raise unknown_name(f"key of {where}", key, valid)
    if missing := [key for key in required if key not in table]:
        raise InputError(f"Missing from {where}: {', '.join(missing)}.")


def section(document: Table, name: str, *, required: bool = False) -> Table:
    """One [table] of a document. An optional one that is left out is empty."""
    if required and name not in document:
        raise InputError(f"The job has no [{name}] section. See one with: vpt-hpc example kerr")
    table = document.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a section: a line [{name}], with its keys below.")
    if "observables" in table:
        check_keys({"observables": None}, (), f"[{name}]")
    return table


def build_model(table: Table, folder: Path, world: Team) -> Model:
    """The model of a [model] table, whose `file` is relative to `folder`. Collective."""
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
            return build(**arguments)
    if not isinstance(table["file"], str):
        raise InputError('file in [model] must be a path in quotes, such as "my_model.py".')
    path = folder / table["file"]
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
        return model


def _signature(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def _check_arguments(function: Callable[..., Any], arguments: Table) -> None:
    declared = _signature(function).values()
    named = [p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    takes_any = any(p.kind == p.VAR_KEYWORD for p in declared)
    valid = list(arguments) if takes_any else [p.name for p in named]
    check_keys(arguments, valid, "[model]", [p.name for p in named if p.default is p.empty])


def read_parameters(table: Table) -> dict[str, Any]:
    """Each parameter as a number or an array. Ranges are counted before they are listed."""
    check_point_count(prod(_point_count(name, given) for name, given in table.items()))
    return {
        name: np.linspace(*(given[key] for key in _RANGE_KEYS))
        if isinstance(given, dict)
        else np.array(given, float)
        for name, given in table.items()
    }


def _point_count(name: str, given: Any) -> int:
    if not isinstance(given, dict):
        values = given if isinstance(given, list) else [given]
        for value in values:
            check_number(value, f"Parameter {name!r}")
        if not values:
            raise InputError(f"Parameter {name!r} is empty. Give at least one value.")
        return len(values)
    check_keys(given, _RANGE_KEYS, f"the range of {name}", _RANGE_KEYS)
    start, stop, points = (given[key] for key in _RANGE_KEYS)
    check_number(start, f"start of {name}")
    check_number(stop, f"stop of {name}")
    if type(points) is not int or points < 1:
        raise InputError(f"points of {name} must be a whole number, 1 or more, not {points!r}.")
    if (points == 1) != (start == stop):
        raise InputError(
            f"The range of {name} cannot go from {start} to {stop} in {points} point(s). "
            f"Change stop or points, or write {name} = {start}."
        )
    return points


def check_number(value: Any, what: str) -> None:
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        quotes = " Write it without quotes: text is never evaluated." * isinstance(value, str)
        raise InputError(f"{what} must be a finite number, not {value!r:.60}.{quotes}")


def read_observables(given: Any) -> list[str] | None:
    names = [given] if isinstance(given, str) else given
    if names is None or (isinstance(names, list) and all(isinstance(n, str) for n in names)):
        return names
    raise InputError(f'observables must be a list of names, such as ["mz"], not {given!r:.60}.')
