"""The cells of a table as numbers, however they were typed."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—", "–"}
_REAL = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan"
_NUMBER = re.compile(rf"[+-]?({_REAL})(j|[+-]({_REAL})j)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A decimal fraction, or thousands."""
ERROR = re.compile(r"#[A-Za-z/0]+[!?]|#N/?[AV]|#{3,}")
"""What a spreadsheet shows for a bad cell, which must not pass for a comment."""

Row = tuple[int, list[str]]
"""A line number and its cells."""


@dataclass(frozen=True)
class LabTable:
    """The headings and cells of a data file, before they are matched to a model.

    `units` are those in a row below the header, which is *aside* if it is a comment.
    """

    path: Path
    header: list[str]
    units: list[str]
    rows: list[Row]
    delimiter: str
    are_units_aside: bool = False

    def numbers(self, columns: Iterable[int], decimal: str | None) -> dict[int, np.ndarray]:
        """Some columns as real or complex arrays, with NaN for missing values."""
        cells = {c: [(line, _trimmed(row[c])) for line, row in self.rows] for c in columns}
        mark = decimal or self._decimal_mark([cell for column in cells.values() for cell in column])
        return {
            column: np.array([self._number(column, *cell, mark) for cell in found])
            for column, found in cells.items()
        }

    def _decimal_mark(self, cells: list[tuple[int, str]]) -> str:
        """The mark of the first number that can be read in only one way."""
        marked = [(line, text) for line, text in cells if ("," in text) != ("." in text)]
        for _, text in marked:
            if not _GROUPED.fullmatch(text):
                return "," if "," in text else "."
        for line, text in marked:
            if "," in text or self.delimiter == ";":
                raise InputError(
                    f"{self.path}, line {line}: {text!r} is ambiguous, as its mark may set off "
                    'decimals or thousands. Give decimal = "." or "," in the [data] section.'
                )
        return "."

    def _number(self, column: int, line: int, text: str, mark: str) -> complex | float:
        if (number := _parsed(text, mark)) is not None:
            return number
        remedy = f"Write a plain number, with {mark!r} as the decimal mark and no thousands mark"
        raise InputError(
            f"{self.path}, line {line}: {text[:40]!r} in column {self.header[column]!r} is not a "
            f"number. {remedy}, or leave the cell empty if it was not measured."
        )


def _parsed(text: str, mark: str) -> complex | float | None:
    if text in _MISSING:
        return np.nan
    plain = re.sub(r"\s*([+-])\s*", r"\1", _unbracketed(text))
    plain = re.sub(r"\s*\*?(im|i|j)$", "j", plain).replace("+-", "-")
    other = "," if mark == "." else "."
    if other not in plain and _NUMBER.fullmatch(plain := plain.replace(mark, ".")):
        return complex(plain) if plain.endswith("j") else float(plain)
    return None


def is_missing(cell: str) -> bool:
    return _trimmed(cell) in _MISSING


def is_number(cell: str) -> bool:
    return not is_missing(cell) and any(_parsed(_trimmed(cell), m) is not None for m in ".,")


def _unbracketed(text: str) -> str:
    """Python writes complex numbers in brackets. Around a real one they may mean a minus sign."""
    return text[1:-1] if text.startswith("(") and text.endswith(("j)", "i)")) else text


def _trimmed(cell: str) -> str:
    """Without the typography and the quoting that spreadsheets add."""
    text = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("−", "-")
    return text.strip().removeprefix("'").lower()
