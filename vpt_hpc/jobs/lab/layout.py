"""Finding the table in a text file: its delimiter, its header and units, or its matrix."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from ...errors import InputError
from ..text import read_text
from . import units
from .description import Description
from .table import ERROR, LabTable, Row, is_missing, is_number
from .vocabulary import Vocabulary

_MAX_BYTES, _TOP_LINES = 1 << 28, 500
_DELIMITERS = ",", ";", "\t", "|", " "


def read_table(path: Path, vocabulary: Vocabulary, description: Description) -> LabTable:
    """The header has numbers below it and the most known cells. Rows above it are titles."""
    sheet = _Sheet(path, read_text(path, _MAX_BYTES, any_code_page=True))
    if description.header:
        return sheet.without_header(description.header)
    for delimiter, line, cells in sheet.top:
        if any(map(is_number, cells[1:])) and (sides := _corner(cells[0], vocabulary)):
            names = [units.split(side)[0] for side in sides]
            if description.matrix == names[::-1]:
                raise InputError(
                    f"The corner of {path} contradicts matrix in [data]. Leave that out."
                )
            return sheet.matrix(delimiter, line, sides, _only_observable(sheet, vocabulary))
    if description.matrix:
        for delimiter, line, _ in sheet.matrix_tops():
            name = _only_observable(sheet, vocabulary)
            return sheet.matrix(delimiter, line, description.matrix, name)
        raise InputError(f"{path} has no matrix. Its first row must have a number for each column.")
    best, delimiter, line = (False, 0), ",", 0
    for index, (own, number, cells) in enumerate(sheet.top):
        header = _filled(_headings(cells, own))
        below = [row for other, _, row in sheet.top[index + 1 : index + 4] if other == own]
        fits = any(
            any(map(is_number, r)) and len(_filled(r)) <= len(header) <= len(r) for r in below
        )
        known = sum(map(vocabulary.is_known, header)) * (not _are_numbers(header[1:]))
        if known and (fits, known) > best:
            best, delimiter, line = (fits, known), own, number
    if not line or (not best[0] and sheet.is_comment(line)):
        raise InputError(_no_header(sheet, vocabulary))
    return sheet.with_header(delimiter, line)


class _Sheet:
    """A text whose `top` rows have been split by every delimiter."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self._text, self.beginning = path, text, text[:1000]
        top = "\n".join(text.split("\n", _TOP_LINES)[:_TOP_LINES])
        self.top = [(d, *row) for d in _DELIMITERS for row in _rows(top, d, path, strict=False)]

    def is_comment(self, line: int) -> bool:
        return self._text.split("\n", line)[line - 1].lstrip().startswith(("#", "!"))

    def _in_order(self) -> list[tuple[str, int, list[str]]]:
        """Line by line. A comma is a delimiter only if nothing else is, as it may mark decimals."""
        rows = (row for row in self.top if row[0] != " " or not row[2][0].endswith(","))
        return sorted(rows, key=lambda row: (row[1], row[0] == ","))

    def _from(self, start: int, delimiter: str) -> list[Row]:
        body = "\n" * (start - 1) + self._text.split("\n", start - 1)[-1]
        return _rows(body, delimiter, self.path, strict=True)

    def with_header(self, delimiter: str, start: int) -> LabTable:
        (_, cells), *below = self._from(start, delimiter)
        header = _filled(_headings(cells, delimiter))
        own = _units(below[0][1], delimiter, len(header)) if below else []
        rows = self._checked(below[bool(own) :], header, delimiter, f"the header in line {start}")
        is_aside = bool(own) and below[0][1][0].startswith("#")
        return LabTable(self.path, header, own or [""] * len(header), rows, delimiter, is_aside)

    def without_header(self, header: list[str]) -> LabTable:
        for delimiter, line, cells in self._in_order():
            named = [cell for cell, name in zip(cells, header, strict=False) if name]
            if len(cells) >= max(len(header), 1) and _is_data(named):
                found = self._from(line, delimiter)
                rows = self._checked(found, header, delimiter, "columns in [data]")
                return LabTable(self.path, header, [""] * len(header), rows, delimiter)
        raise InputError(
            f"{self.path} has no row with the {len(header)} numbers that columns in [data] lists. "
            'Give it a heading for each column, and "" for one that is not used.'
        )

    def matrix_tops(self) -> Iterator[tuple[str, int, list[str]]]:
        """Rows that have numbers after their first cell."""
        return (row for row in self._in_order() if _are_numbers(_filled(row[2])[1:]))

    def matrix(self, delimiter: str, start: int, sides: list[str], name: str) -> LabTable:
        (_, top), *below = self._from(start, delimiter)
        top = _filled(top)
        if is_number(top[0]) and below and len(_filled(below[0][1])) > len(top):
            top = ["", *top]  # it has no corner
        if wrong := [cell for cell in top[1:] if not is_number(cell)]:
            raise InputError(
                f"{self.path}, line {start}: {wrong[0][:40]!r} is no value of {sides[1]}. Give "
                "each column of the matrix a number."
            )
        rows = [
            (line, [cells[0], *pair])
            for line, cells in self._checked(below, top, delimiter, f"line {start}")
            for pair in zip(top[1:], cells[1:], strict=False)
        ]
        return LabTable(self.path, [*sides, name], [""] * 3, rows, delimiter)

    def _checked(self, rows: list[Row], header: list[str], delimiter: str, where: str) -> list[Row]:
        """Without comments and repeats of the header."""
        kept = []
        for line, cells in rows:
            is_remark = cells[0].startswith("!") and not _is_row_of(cells, header)
            if _is_comment(cells) or is_remark or _filled(cells) == ["END"]:  # as analysers end
                continue
            if len(cells) < len(header) or any(cells[len(header) :]):
                remedy = "Remove the line, or give it one cell a column"
                if delimiter == "," and len(cells) > len(header):
                    remedy += ". If it has decimal commas, separate the columns with semicolons"
                raise InputError(
                    f"{self.path}, line {line} has {len(cells)} cell(s), but {where} has "
                    f"{len(header)}. {remedy}."
                )
            if cells[: len(header)] != header:
                kept.append((line, cells))
        if not kept:
            raise InputError(f"{self.path} has no data below {where}.")
        return kept


def _corner(cell: str, vocabulary: Vocabulary) -> list[str]:
    """The two parameters that the corner of a matrix names, or nothing."""
    sides = [side.strip() for side in cell.lstrip("#% ").split("\\" if "\\" in cell else "/")]
    is_plain = not re.search(r"[,;\t]", cell)  # or else it was cut at the wrong delimiter
    return (
        sides if is_plain and len(sides) == 2 and all(map(vocabulary.is_parameter, sides)) else []
    )


def _only_observable(sheet: _Sheet, vocabulary: Vocabulary) -> str:
    if not (names := vocabulary.observables):
        raise InputError(
            f"{sheet.path} is a matrix. Give a table with a column for each parameter."
        )
    if len(names) > 1:
        raise InputError(
            f"{sheet.path} is a matrix, which does not say what it holds. Name one of "
            f"{', '.join(names)} at the top of the job, such as observables = "
            f"{_listed([vocabulary.likeliest(sheet.beginning)])}."
        )
    return vocabulary.columns.get(names[0], names[0])


def _no_header(sheet: _Sheet, vocabulary: Vocabulary) -> str:
    """The advice, with a guess at the columns from the width of the first numbers."""
    first, names = next(sheet.matrix_tops(), ("", 0, [""]))[2], list(vocabulary.missing)
    matrix = f"matrix = {_listed(names if len(names) == 2 else ['row', 'column'])} in [data]"
    if len(first) > 1 and not is_number(first[0]):
        return (
            f"{sheet.path} looks like a matrix. Say what changes from row to row, and then from "
            f"column to column: put {matrix}."
        )
    others = ""
    if vocabulary.observables:
        name = vocabulary.likeliest(sheet.beginning)
        if name in vocabulary.complex and len(_filled(first)) != len(names) + 1:
            others = f' Or they may be "{name} (dB)" and "{name} (deg)". "" skips a column.'
        names += [f"{name}_real", f"{name}_imag"] if others else [name]
    return (
        f"{sheet.path} has no header row with any of "
        f"{', '.join([*vocabulary.parameters, *vocabulary.observables])}. Name its columns in "
        f"their order, such as columns = {_listed(names)} in [data].{others}"
    ) + f" For a matrix, put {matrix}." * (len(first) > len(names))


def _listed(names: list[str]) -> str:
    return "[" + ", ".join(f'"{name}"' for name in names) + "]"


def _are_numbers(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(is_number, cells))


def _is_data(cells: list[str]) -> bool:
    return any(map(is_number, cells)) and all(is_number(c) or is_missing(c) for c in cells)


def _is_row_of(cells: list[str], header: list[str]) -> bool:
    return len(cells) >= len(header) and is_number(cells[len(header) - 1])


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not (len(cells) > 1 and ERROR.fullmatch(cells[0]))


def _filled(cells: list[str]) -> list[str]:
    """Without the empty ones at the end."""
    return cells[: 1 + max((n for n, cell in enumerate(cells) if cell), default=0)]


def _headings(cells: list[str], delimiter: str) -> list[str]:
    """A header may be written as a comment, as NumPy's savetxt does."""
    if delimiter != " ":
        return [cells[0].lstrip("#% ") or cells[0], *cells[1:]]
    found: list[str] = []
    for cell in cells[cells[0] in ("#", "%") and len(cells) > 1 :]:
        if found and re.fullmatch(r"\([^()]*\)|\[[^][]*\]", cell):
            found[-1] += f" {cell}"
        else:
            found.append(cell if found else cell.lstrip("#%") or cell)
    return found


def _units(cells: list[str], delimiter: str, count: int) -> list[str]:
    """Those in the row below the header, or nothing if that is not a row of units."""
    plain = [cell.lstrip("#% ") for cell in cells]
    plain = plain[delimiter == " " and not plain[0] :]
    own = ["" if is_missing(cell) else cell.strip("()[]") for cell in _filled(plain or [""])]
    is_sure = any(map(units.is_known, own))
    if len(own) > count or any(map(ERROR.fullmatch, cells)):
        return []
    if not is_sure and (_is_comment(cells) or any(re.match(r"\W*\d", cell) for cell in own)):
        return []
    # Between spaces an empty cell is lost, and with it the place of the others.
    if delimiter == " " and len(own) < count and not all(map(units.hertz, own)):
        return []
    return own + [""] * (count - len(own))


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
