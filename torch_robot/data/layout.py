"""Where the data of a table start, what its columns are called, and which decimal mark it uses.

The first rows decide. After that every row must fit, or the error names its line: no row or cell is
dropped in silence, and every guess is logged.
"""

import itertools
import logging
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from torch_robot.data import cells
from torch_robot.data.cells import is_numeric, is_word
from torch_robot.data.delimited import Row, Sheet
from torch_robot.data.header import columns_of, header_rows, holds_numbers

_log = logging.getLogger(__name__)
_EITHER_WAY = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")
_ROW_NAME_HEADERS = ("", "Unnamed: 0", "rownames")  # As pandas and R write them.
_SUMMARY = re.compile(r"((grand|sub)[ -]?)?totals?|sum|mean|average|summe|gesamt", re.IGNORECASE)


class TableLayout(NamedTuple):
    path: Path
    start: int  # The first line that may hold data.
    width: int
    names: list[str]  # One for each column, or none.
    row_names: bool  # Whether the first column only names the rows.
    starts_with_text: bool  # Whether the first column holds text.
    mark: str
    common: set[str]  # The words that occur in several of the first rows.
    told: set[int]  # The columns whose unusual negative numbers have been logged.

    def _is_comment(self, row: Row) -> bool:
        first = row.cells[0]
        if not first.strip("#") and len(first) > 2 and self.width == 1:
            return False
        is_value = self.starts_with_text and len(row.cells) > 1 and not first.startswith("# ")
        return row.is_comment and not is_value  # A value such as #ff0000.

    def body(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of data, each with a cell for every column."""
        last = None
        for row in rows:
            if row.line < self.start or (row.cells[0][:1] == "#" and self._is_comment(row)):
                continue
            if len(row.cells) > self.width:
                raise ValueError(
                    f"{self.path}, line {row.line}: it has {len(row.cells)} cells, and other rows "
                    f"have {self.width}. Look for a stray delimiter, or a decimal comma that is "
                    "not quoted."
                )
            yield (last := Row(row.line, row.cells + [""] * (self.width - len(row.cells))))
        if last is not None:
            self._log_if_no_sample(last)

    def _log_if_no_sample(self, last: Row) -> None:
        """Log a `last` row that looks like a total or a footnote. It is still read."""
        filled = list(filter(None, last.cells))
        names = [c for c in filled if _SUMMARY.fullmatch(c.rstrip(":")) and c not in self.common]
        if names:
            looks = f"is named {names[0]!r}"
        elif self.width > 2 and filled == last.cells[:1] and filled[0] not in self.common:
            looks = f"has only {filled[0][:40]!r}"
        else:
            return
        _log.warning(
            "%s, line %d: the last row %s, and is read as a sample. If it is a total or a note, "
            "delete it.",
            *(self.path, last.line, looks),
        )

    def name_of(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column + 1)

    def number(self, cell: str, line: int, column: int) -> float:
        if column not in self.told and cells.is_negative_by_custom(cell):
            self.told.add(column)
            _log.warning(
                "%s, line %d, column %s: %r and cells like it are read as negative numbers.",
                *(self.path, line, self.name_of(column), cell),
            )
        try:
            return cells.number(cell, self.mark)
        except cells.CellError as error:
            raise cells.CellError(
                f"{self.path}, line {line}, column {self.name_of(column)}: {cell[:40]!r} {error}."
            ) from None


def _mark_shown_by(cell: str) -> str | None:
    """The decimal mark of a number that can be read in one way only, if it shows the mark."""
    marks = re.findall(r"[.,]", cell)
    if not marks or _EITHER_WAY.fullmatch(cell):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:  # They group thousands.
        return "," if marks[0] == "." else "."
    return str(marks[-1])


def _log_borrowed_mark(path: Path, rows: list[Row], mark: str) -> None:
    """Log a column whose separators count as thousands only because of another column's mark."""
    for column in itertools.zip_longest(*(row.cells for row in rows), fillvalue=""):
        doubtful = [cell for cell in column if _EITHER_WAY.fullmatch(cell) and mark not in cell]
        if doubtful and not any(map(_mark_shown_by, column)):
            _log.warning(
                "%s, line %d: %r is read as %d, because another column has %r as its decimal "
                "mark. If that is wrong, use one mark in all columns.",
                path,
                rows[column.index(doubtful[0])].line,
                doubtful[0],
                cells.number(doubtful[0], mark),
                mark,
            )


def _written_number(cell: str) -> str:
    """`cell` with a plain sign if it is a number that was written as text, and otherwise ""."""
    is_written = type(cell) is not cells.StoredNumber and is_numeric(cell)
    return cells.with_plain_sign(cell) if is_written else ""


def _decimal_mark(path: Path, rows: list[Row], delimiter: str | None) -> str:
    """The mark of the first cell that can be read in one way only. Other cells must then agree."""
    rows = [Row(row.line, list(map(_written_number, row.cells))) for row in rows]
    doubtful: dict[str, tuple[int, str]] = {}
    whole = False
    for row in rows:
        for cell in filter(None, row.cells):
            if mark := _mark_shown_by(cell):
                _log_borrowed_mark(path, rows, mark)
                return mark
            if _EITHER_WAY.fullmatch(cell):
                doubtful.setdefault(cell[-4], (row.line, cell))
            else:
                whole = True
    # Files with semicolons mostly have decimal commas, and others decimal points.
    usual, other = ",." if delimiter == ";" else ".,"
    if other in doubtful and (other == "," or whole):
        line, cell = doubtful[other]
        raise ValueError(
            f"{path}, line {line}: the {'comma' if other == ',' else 'point'} in {cell!r} may mark "
            "decimals or thousands, so it is ambiguous. Save the file with commas between cells, "
            "decimal points and no thousands separators."
        )
    return usual if usual in doubtful else "."


def _names_rows(column: list[str]) -> bool:
    if all(cell.isdigit() for cell in column):
        return all(int(first) < int(second) for first, second in itertools.pairwise(column))
    return len(set(column)) == len(column) and not holds_numbers(column)


def _names_in_comment(sheet: Sheet, rows: list[Row], width: int) -> list[str]:
    """The names of the columns, if the comment above the first row has them, as NumPy writes."""
    comments = [row for row in sheet.head if rows and row.line < rows[0].line]
    if not comments:
        return []
    names = [comments[-1].cells[0].lstrip("# "), *comments[-1].cells[1:]]
    return names if len(names) == width and all(map(is_word, names)) else []


def layout_of(path: Path, sheet: Sheet, header: bool | None) -> TableLayout:
    rows = [row for row in sheet.head if not row.is_comment]
    with_numbers = [row for row in rows if any(map(is_numeric, row.cells))]
    width = statistics.mode([len(row.cells) for row in reversed(with_numbers or rows)] or [0])
    if header and _names_in_comment(sheet, rows, width):
        header = None
    count = header_rows(path, rows, width, header)
    above, body = rows[:count], rows[count:]
    if binary := [row.line for row in rows if "\0" in "".join(row.cells)]:
        raise ValueError(
            f"{path}, line {binary[0]}: it has a NUL character, so the file is damaged or is not "
            "text. Give a table, an .npy, .npz or .pt file, or a folder of images."
        )
    if not body:
        raise ValueError(
            f"{path} is not an .npy file or the like, and has no row of numbers or other data. "
            "Give a table such as a CSV, an .npy, .npz or .pt file, or a folder of images."
        )
    start = above[-1].line + 1 if above else body[0].line
    names = next((row for row in above if len(row.cells) == width), above[-1] if above else None)
    given = [] if names is None else names.cells
    if not above and header is None:
        given = _names_in_comment(sheet, rows, width)
    columns = columns_of(body, width)
    if len(given) > width and sheet.delimiter != " " and sheet.delimiter is not None:
        width = len(given)  # The last cells of most rows are empty.
    elif len(given) == width - 1 > 0 and _names_rows(columns[0]):
        given = ["", *given]  # As R's write.table does.
    elif 1 < len(given) < width - 1 and sheet.delimiter == ",":
        raise ValueError(
            f"{path}, line {body[0].line}: it has {width} cells under {len(given)} names. If "
            "commas mark decimals too, save the file with semicolons or decimal points."
        )
    given = given if len(given) == width else []
    if row_names := width > 1 and bool(given) and given[0] in _ROW_NAME_HEADERS:
        _log.info("The first column of %s only names the rows, and is left out.", path)
    numeric = [holds_numbers(column) for column in columns]
    numbers = [Row(r.line, list(itertools.compress(r.cells, numeric))) for r in body]
    words = Counter(cell for k, own in enumerate(columns) if not numeric[k] for cell in own)
    common = {word for word, count in words.items() if count > 1}
    mark = _decimal_mark(path, numbers, sheet.delimiter)
    return TableLayout(path, start, width, given, row_names, not numeric[0], mark, common, set())


def log_empty_columns(path: Path, names: list[str]) -> None:
    if names:
        _log.warning("These columns of %s are empty, and are left out: %s.", path, ", ".join(names))
