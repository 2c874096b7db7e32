"""A job's own model, in the one file that a job runs as code."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import Error, InputError


def define_model(source: str, path: Path) -> Any:
    """Run a model file, and return what it calls `model`."""
    module = ModuleType("vpt_hpc_model_file")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    # Last on the path, so that its neighbours can be imported but shadow no library.
    if (folder := str(path.parent.absolute())) not in sys.path:
        sys.path.append(folder)
    with blaming(path):
        exec(compile(source, str(path), "exec"), vars(module))
    if not hasattr(module, "model"):
        raise InputError(f"{path} defines no model. Add model = vpt.Model(...), or def model(...).")
    return module.model


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report what goes wrong in the user's code as bad input, with its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        cause = str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
        if isinstance(error, SyntaxError) and not lines:
            lines, cause = [error.lineno], f"{type(error).__name__}: {error.msg}"
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{where}: {cause}") from error
