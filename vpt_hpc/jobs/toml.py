"""Reading TOML as people type it, with the usual mistakes explained."""

import re
import sys
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, unknown_name
from .text import read_text

MAX_JOB_BYTES = 4 << 20
NEVER_EVALUATED = (
    "Text in a job is never evaluated. An expression belongs in a model file, as a function such "
    "as lambda Jx: 2 * Jx for a coefficient or an observable. See: vpt-hpc example dimer_model.py"
)
_CODE_KEYS = "h", "hamiltonian", "jumps", "c_ops"

Table = dict[str, Any]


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
        r"=.*([*/(^]|\w\s*(?<![eE])[+-]\s*\w)|=\s*-[A-Za-z]": (
            f"Write the number, and lists in [ ]. {NEVER_EVALUATED}"
        ),
        r"[=\[,]\s*(?!true|false)[A-Za-z]\w*\s*($|[,#.])": (
            f"Put text in quotes. {NEVER_EVALUATED}"
        ),
    }
    remedy = next((say for pattern, say in mistakes.items() if re.search(pattern, line[:500])), "")
    return f" The line is: {line[:100]}\n{remedy}".rstrip()


def check_keys(
    table: Mapping[str, Any], valid: Collection[str], where: str, required: Collection[str] = ()
) -> None:
    for key in table:
        if key == "observables" and key not in valid:
            raise InputError(f"observables is inside {where}. Move it above the first [section].")
        if key not in valid and key.lower() in _CODE_KEYS:
            raise InputError(f"{where.capitalize()} cannot have {key}. {NEVER_EVALUATED}")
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


def check_number(value: Any, what: str) -> None:
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        quotes = f" Write it without quotes. {NEVER_EVALUATED}" * isinstance(value, str)
        raise InputError(f"{what} must be a finite number, not {value!r:.60}.{quotes}")
