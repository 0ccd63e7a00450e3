"""Tables of numbers in text files, as people and spreadsheets save them.

The first rows decide the delimiter, the decimal mark and where the numbers start. After that every
row must fit, or the error names its line: no row or cell is dropped in silence.
"""

import array
import codecs
import csv
import itertools
import logging
import math
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_robot.data.memory import check_fits

_log = logging.getLogger(__name__)
_SAMPLE_LINES, _HEAD_BYTES = 2000, 2**16
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (b"\xff\xfe", b"\xfe\xff"),
}
# Typographic minus signs, and the spaces and apostrophes that group thousands.
_MINUS, _GROUPING = "\u2212\u2013", " \u00a0\u202f\u2009'\u2019"
_LIKE_A_NUMBER = re.compile(rf"[-+{_MINUS}]?[.,]?\d[\d.,{_GROUPING}]*([eE][-+]?\d+)?")
_EITHER_WAY = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_WITH_COMMAS = re.compile(r"(\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?(?!\S)){2,}\s*")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_BOOLEANS = {"true": 1.0, "false": 0.0}
_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "-", "?", "."}


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _CellError(ValueError):
    """The rest of a sentence about one cell."""


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for name, marks in _MARKS.items():
        if head.startswith(marks):
            return name
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:  # Digits are the same in every code page.
        return "cp1252"
    return "utf-8-sig"


def _rows(lines: Iterable[str], delimiter: str | None) -> Iterator[_Row]:
    """The rows that are not empty or comments, without empty cells at their end."""
    reader = csv.reader(
        (" ".join(line.split()) for line in lines) if delimiter == " " else lines,
        delimiter=delimiter or "\x1f",
        skipinitialspace=True,
    )
    for given in reader:
        cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in given]
        while cells and not cells[-1]:
            cells.pop()
        if cells and not re.match(r"#(?![A-Z/0]+[!?]?$)", cells[0]):  # Not a spreadsheet's #N/A.
            yield _Row(reader.line_num, cells)


def _is_numeric(cell: str) -> bool:
    return bool(_LIKE_A_NUMBER.fullmatch(cell)) or cell.lower() in _BOOLEANS


def _numeric_rows(rows: list[_Row]) -> list[_Row]:
    return [row for row in rows if all(map(_is_numeric, row.cells))]


def _has_decimal_commas(rows: list[_Row]) -> bool:
    """Whether `rows`, which were split at commas, are really one column."""
    body = _numeric_rows(rows)
    pairs = [row.cells for row in body if len(row.cells) > 1]
    if not all(
        len(c) == 2 and "." not in c[0] and re.fullmatch(r"\d+([eE].+)?", c[1]) for c in pairs
    ):
        return False
    above = [row for row in rows if body and row.line < body[0].line]
    if above:
        return len(above[-1].cells) == 1
    return any(re.match(r"0\d", cells[1]) for cells in pairs)


def _delimiter(lines: list[str]) -> str | None:
    """The one that most lines with digits have. None for a single column."""
    body = [line for line in lines if re.search(r"\d", line) and not line.startswith("#")]
    for delimiter in "\t;|":
        if sum(delimiter in line.strip() for line in body) > len(body) / 2:
            return delimiter
    by_comma, by_space = (list(_rows(lines, delimiter)) for delimiter in ", ")
    if sum("," in line for line in body) > len(body) / 2:
        spaced = sum(bool(_SPACED_WITH_COMMAS.fullmatch(line)) for line in body)
        if spaced <= len(body) / 2:
            return None if _has_decimal_commas(by_comma) else ","
    return " " if sum(len(row.cells) > 1 for row in by_space) > len(by_space) / 2 else None


def _decimal_mark(path: Path, rows: list[_Row], delimiter: str | None) -> str:
    """By the first cell that can be read in one way only. Other cells must then agree."""
    doubtful = None
    for row in rows:
        for cell in filter(_is_numeric, row.cells):
            if _EITHER_WAY.fullmatch(cell):
                doubtful = doubtful or ((row.line, cell) if "," in cell else None)
            elif marks := re.findall(r"[.,]", cell):
                repeated = len(marks) > 1 and len(set(marks)) == 1
                return ".,"[marks[0] == "."] if repeated else marks[-1]
    if doubtful and delimiter != ";":
        raise ValueError(
            f"{path}, line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or "
            "thousands. Save the file with decimal points and no thousands separators."
        )
    return "," if doubtful else "."


def _number(cell: str, mark: str) -> float:
    text = re.sub(f"[{_MINUS}]", "-", cell)
    if cell.lower() in _BOOLEANS:
        return _BOOLEANS[cell.lower()]
    if cell.lower() in _MISSING:
        raise _CellError("is a missing value. Fill it in, or remove the row")
    if not _LIKE_A_NUMBER.fullmatch(text):
        raise _CellError("is not a number. Remove the rows and columns that hold text or units")
    if not _NUMBER[mark].fullmatch(text):
        raise _CellError(f"does not fit the decimal mark {mark!r} of other cells. Use one mark")
    value = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))
    if not math.isfinite(value):
        raise _CellError("is too large")
    return value


class _Layout(NamedTuple):
    path: Path
    start: int  # The first line with numbers.
    width: int
    names: list[str]
    labelled: bool  # Whether the first column only names the rows.
    mark: str

    def numbers(self, row: _Row) -> list[float]:
        cells = row.cells + [""] * (self.width - len(row.cells))
        if len(cells) > self.width:
            raise ValueError(
                f"{self.path}, line {row.line}: it has {len(cells)} cells, and other rows have "
                f"{self.width}. Look for a stray delimiter, or a decimal comma that is not quoted."
            )
        try:  # Most rows are plain.
            if self.mark == "." and math.isfinite(sum(values := list(map(float, cells)))):
                return values[self.labelled :]
        except ValueError:
            pass
        return [self._number_at(row.line, cells, k) for k in range(self.labelled, self.width)]

    def _number_at(self, line: int, cells: list[str], k: int) -> float:
        try:
            return _number(cells[k], self.mark)
        except _CellError as error:
            column = repr(self.names[k]) if len(self.names) == self.width else k + 1
            place = f"{self.path}, line {line}, column {column}"
            raise ValueError(f"{place}: {cells[k][:40]!r} {error}.") from None


def _first_of_body(rows: list[_Row], width: int) -> int:
    """The place of the first row of data, below any title and header."""

    def is_header(k: int) -> bool:
        cells = rows[k].cells
        if cells[cells[0] == "" :] == [str(j) for j in range(width - (cells[0] == ""))]:
            # As pandas names columns. Among whole numbers it may be data.
            below = (cell for row in rows[k + 1 :] for cell in row.cells)
            return width > 1 and (cells[0] == "" or not all(map(str.isdigit, below)))
        return not any(map(_is_numeric, cells)) and not {c.lower() for c in cells} <= _MISSING

    for k, row in enumerate(rows):
        if not is_header(k):
            whole, numeric = len(row.cells) == width, all(map(_is_numeric, row.cells))
            if whole or (numeric and not (k + 1 < len(rows) and is_header(k + 1))):
                return k
    return 0


def _layout(path: Path, rows: list[_Row], delimiter: str | None) -> _Layout:
    with_numbers = [row for row in rows if any(map(_is_numeric, row.cells))]
    if not with_numbers:
        raise ValueError(
            f"{path} is not an .npy file or the like, and has no row of numbers. Give a table such "
            "as a CSV, an .npy, .npz or .pt file, or a folder of images."
        )
    width = statistics.mode(len(row.cells) for row in reversed(with_numbers))
    first = _first_of_body(rows, width)
    names = rows[first - 1].cells if first else []
    if len(names) > width and delimiter != " " and not any(map(_is_numeric, names)):
        width = len(names) if len(rows[first].cells) > 1 else width
    elif 1 < len(names) < width - 1 and delimiter == ",":
        raise ValueError(
            f"{path}, line {rows[first].line}: it has {width} cells under {len(names)} names. If "
            "commas mark decimals too, save the file with semicolons or decimal points."
        )
    # As pandas and R write the names of rows.
    labelled = len(names) == width > 1 and names[0] in ("", "Unnamed: 0", "rownames")
    mark = _decimal_mark(path, rows[first:], delimiter)
    return _Layout(path, rows[first].line, width, names, labelled, mark)


def _read(path: Path, file: Iterator[str]) -> Tensor:
    head = list(itertools.islice(file, _SAMPLE_LINES))
    delimiter = _delimiter(head)
    layout = _layout(path, list(_rows(head, delimiter)), delimiter)
    lines = path.stat().st_size / statistics.fmean(map(len, head))
    check_fits(path, 8 * lines * layout.width, "Save a part of its rows.")
    if layout.labelled:
        _log.info("The first column of %s only names the rows, and is left out.", path)
    values = array.array("d")
    for row in _rows(itertools.chain(head, file), delimiter):
        if row.line >= layout.start:
            values.extend(layout.numbers(row))
    return torch.frombuffer(values, dtype=torch.float64).view(-1, layout.width - layout.labelled)


def read_table(path: Path) -> Tensor:
    """Shape: (N, D), in double precision."""
    with path.open(encoding=_encoding(path), errors="replace") as file:
        try:
            return _read(path, file)
        except csv.Error as error:
            raise ValueError(f"{path} is not a table ({error}). Look for an open quote.") from None
