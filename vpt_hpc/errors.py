"""The package's errors and warnings."""

from collections.abc import Iterable
from difflib import get_close_matches


class Error(Exception):
    """Base of every error that vpt-hpc raises."""


class InputError(Error, ValueError):
    """The model, the parameters or an option cannot be used. Nothing was solved."""


class TooLargeError(InputError):
    """The request does not fit in memory, or is past a stated limit. It `needs` those bytes."""

    def __init__(self, message: str = "", needs: float = float("inf")) -> None:
        super().__init__(message)
        self.needs = needs


class SolveError(Error):
    """No trustworthy answer exists or was found."""


class StalledError(Error):
    """ILU makes no headway, and the caller is to start again with another solver."""


class StoppedError(Error):
    """A signal asked the run to stop."""


class AccuracyWarning(UserWarning):
    """Some numbers of a result are missing, or may not mean what was intended."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    by_lower = {choice.lower(): choice for choice in valid}
    nearest = get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.4)
    hint = f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Valid: {', '.join(valid) or 'none'}.")
