"""CSV as instruments and spreadsheets save it: finding the table, and reading its numbers."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from .text import read_text

_MAX_BYTES = 1 << 28
_DELIMITERS = ",", ";", "\t", "|", " "
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "—", "–"}
_REAL = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan"
_NUMBER = re.compile(rf"[+-]?({_REAL})(j|[+-]({_REAL})j)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A decimal fraction, or thousands."""
_ERROR = re.compile(r"#[A-Za-z/0]+[!?]|#N/?[AV]|#{3,}")
"""What a spreadsheet shows for a bad cell, which must not pass for a comment."""

Row = tuple[int, list[str]]
"""A line number and its cells."""


@dataclass(frozen=True)
class LabTable:
    """The headings and cells of a data file, before they are matched to a model."""

    path: Path
    header: list[str]
    rows: list[Row]
    delimiter: str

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
        if text in _MISSING:
            return np.nan
        plain = re.sub(r"\s*([+-])\s*", r"\1", _unbracketed(text))
        plain = re.sub(r"\s*\*?(im|i|j)$", "j", plain).replace("+-", "-")
        other = "," if mark == "." else "."
        if other not in plain and _NUMBER.fullmatch(plain := plain.replace(mark, ".")):
            return complex(plain) if plain.endswith("j") else float(plain)
        remedy = f"Write a plain number, with {mark!r} as the decimal mark and no thousands mark"
        raise InputError(
            f"{self.path}, line {line}: {text[:40]!r} in column {self.header[column]!r} is not a "
            f"number. {remedy}, or leave the cell empty if it was not measured."
        )


def read_table(path: Path, is_known: Callable[[str], bool], wanted: str) -> LabTable:
    """The header is the first row that has the most cells that `is_known`, and data below it.

    `wanted` tells the user of a file with no header what it should name.
    """
    text = read_text(path, _MAX_BYTES)
    best: tuple[int, str, int] = 0, ",", 0
    top = "\n".join(text.split("\n", 500)[:500])
    for delimiter in _DELIMITERS:
        for line, cells in _rows(top, delimiter, path, strict=False):
            if (score := sum(map(is_known, _uncommented(cells, delimiter)))) > best[0]:
                best = score, delimiter, line
    score, delimiter, start = best
    if not score:
        raise InputError(f"{path} has no header row. Add one that names the columns: {wanted}.")
    body = "\n" * (start - 1) + text.split("\n", start - 1)[-1]
    (_, cells), *below = _rows(body, delimiter, path, strict=True)
    header = _uncommented(cells, delimiter)
    while not header[-1]:
        header.pop()
    rows = []
    for line, cells in below:
        if cells[0].startswith("#") and not (len(cells) > 1 and _ERROR.fullmatch(cells[0])):
            continue
        if len(cells) < len(header) or any(cells[len(header) :]):
            remedy = "Remove the line, or give it one cell a column"
            if delimiter == "," and len(cells) > len(header):
                remedy = "If it has decimal commas, separate the columns with semicolons"
            raise InputError(
                f"{path}, line {line} has {len(cells)} cell(s), but the header in line {start} "
                f"has {len(header)}. {remedy}."
            )
        if cells[: len(header)] != header:
            rows.append((line, cells))
    if not rows:
        raise InputError(f"{path} has no data below its header in line {start}.")
    return LabTable(path, header, rows, delimiter)


def _rows(text: str, delimiter: str, path: Path, *, strict: bool) -> list[Row]:
    """Those that are not empty. Unless `strict`, a stray quote in a title spoils only its line."""
    lines = text.split("\n")
    rows: list[Row] = []
    for offset, source in [(0, text)] if strict else enumerate(lines):
        reader = csv.reader(io.StringIO(source), delimiter=delimiter, skipinitialspace=True)
        try:
            rows += [(offset + reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            if strict:
                raise InputError(f"{path}, line {reader.line_num} is not CSV: {error}.") from error
    return [(line, cells) for line, cells in rows if any(cells)]


def _uncommented(cells: list[str], delimiter: str) -> list[str]:
    """A header may be written as a comment, as NumPy's savetxt does."""
    if delimiter == " " and cells[0] in ("#", "%") and len(cells) > 1:
        return cells[1:]
    return [cells[0].lstrip("#% ") or cells[0], *cells[1:]]


def _unbracketed(text: str) -> str:
    """Python writes complex numbers in brackets. Around a real one they may mean a minus sign."""
    return text[1:-1] if text.startswith("(") and text.endswith(("j)", "i)")) else text


def _trimmed(cell: str) -> str:
    """Without the typography and the quoting that spreadsheets add."""
    text = unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("−", "-")
    return text.strip().removeprefix("'").lower()
