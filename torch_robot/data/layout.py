"""Where the data of a table start, what its columns are called, and which decimal mark it uses.

The first rows decide. After that every row must fit, or the error names its line: no row or cell is
dropped in silence, and every guess is logged.
"""

import itertools
import logging
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from torch_robot.data import cells
from torch_robot.data.cells import is_numeric, is_word
from torch_robot.data.delimited import Row, Sheet

_log = logging.getLogger(__name__)
_EITHER_WAY = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")
_ROW_NAME_HEADERS = ("", "Unnamed: 0", "rownames")  # As pandas and R write them.
_FAR_LARGER = 10  # Numbers that are this many times all below them are names, such as wavelengths.
_FEWEST_TO_COMPARE = 5


class Layout(NamedTuple):
    path: Path
    start: int  # The first line that may hold data.
    width: int
    names: list[str]  # One for each column, or none.
    row_names: bool  # Whether the first column only names the rows.
    starts_with_text: bool  # Whether the first column holds text.
    mark: str

    def _is_comment(self, row: Row) -> bool:
        first = row.cells[0]
        if not first.strip("#") and len(first) > 2 and self.width == 1:
            return False
        is_value = self.starts_with_text and len(row.cells) > 1 and not first.startswith("# ")
        return row.is_comment and not is_value  # A value such as #ff0000.

    def body(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The rows of data, each with a cell for every column."""
        for row in rows:
            if row.line < self.start or (row.cells[0][:1] == "#" and self._is_comment(row)):
                continue
            if len(row.cells) > self.width:
                raise ValueError(
                    f"{self.path}, line {row.line}: it has {len(row.cells)} cells, and other rows "
                    f"have {self.width}. Look for a stray delimiter, or a decimal comma that is "
                    "not quoted."
                )
            yield Row(row.line, row.cells + [""] * (self.width - len(row.cells)))

    def number(self, cell: str, line: int, column: int) -> float:
        try:
            return cells.number(cell, self.mark)
        except cells.CellError as error:
            name = repr(self.names[column]) if self.names else column + 1
            raise cells.CellError(
                f"{self.path}, line {line}, column {name}: {cell[:40]!r} {error}."
            ) from None


def _columns(rows: list[Row], width: int) -> list[list[str]]:
    """The cells of each column that are not missing."""
    found = [[row.cells[k] for row in rows if k < len(row.cells)] for k in range(width)]
    return [[cell for cell in own if cell.lower() not in cells.MISSING_NUMBER] for own in found]


def _holds_numbers(column: list[str]) -> bool:
    return bool(column) and 2 * sum(not is_word(cell) for cell in column) >= len(column)


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0.0


def _has_numbers_as_names(path: Path, row: Row, below: list[list[str]]) -> bool:
    """Whether `row` is a header such as pandas' `0,1,2` or `400,410,420`. This is a guess."""
    places = [k for k, cell in enumerate(row.cells) if is_numeric(cell)]
    names, columns = [_rough_value(row.cells[k]) for k in places], [below[k] for k in places]
    steps = {second - first for first, second in itertools.pairwise(names)}
    if not all(columns) or not (all(s > 0 for s in steps) or all(s < 0 for s in steps)):
        return False
    values = [[_rough_value(cell) for cell in column] for column in columns]
    whole = [cell.isdigit() for column in columns for cell in column]
    if row.cells[row.cells[0] == "" :] == [str(k) for k in range(len(below) - (not row.cells[0]))]:
        if row.cells[0] == "" and len(below) > 1:
            return True
        continued = [column[0] for column in values] == [len(names) + name for name in names]
        likely = not all(whole) or (len(names) > 2 and not continued)
        possible, likely = len(names) > 1, likely if len(names) > 1 else not any(whole)
    else:
        pairs, titled = list(zip(names, values, strict=True)), any(map(is_word, row.cells))
        several = len(names) >= 3 - titled
        possible = several and len(steps) == 1 and len(values[0]) >= _FEWEST_TO_COMPARE
        possible = possible and all(not min(own) <= name <= max(own) for name, own in pairs)
        likely = several and all(name > _FAR_LARGER * max(map(abs, own)) for name, own in pairs)
        likely |= possible and (titled or (not any(whole) and all(n % 1 == 0 for n in names)))
    if likely or possible:
        _log.warning(
            "%s, line %d: its numbers may be data or the names of the columns, and are read as %s. "
            "If that is wrong, give the file a header of words.",
            *(path, row.line, "names" if likely else "data"),
        )
    return likely


def _header_rows(path: Path, rows: list[Row], width: int) -> int:
    """How many of the `rows` are titles, names and units."""
    numeric = [_holds_numbers(column) for column in _columns(rows[len(rows) // 2 :], width)]
    named = False  # Whether a row so far has a name for each column.
    for count, row in enumerate(rows):
        # R leaves out the name of the first column, so a row may be short at either end.
        over_numbers = [cell for cell, is_so in zip(row.cells, numeric, strict=False) if is_so]
        words = any(map(is_word, row.cells)) and not any(map(is_numeric, row.cells))
        short = len(row.cells) < width
        if named or not words:
            units = words and any(map(is_word, over_numbers))
            if units and not any(map(cells.is_spoilt_number, row.cells)):
                _log.warning("%s, line %d has no numbers, and is skipped.", path, row.line)
                continue
            after = rows[count + 1].cells if count + 1 < len(rows) else ["0"]
            if not named and short and len(after) >= width and not any(map(is_numeric, after)):
                continue  # A title with a number in it.
            if named or len(row.cells) != width or count + 1 == len(rows):
                return count
            return count + _has_numbers_as_names(path, row, _columns(rows[count + 1 :], width))
        named = not short
        if named and not any(numeric):
            return count + 1
    return len(rows)


def _decimal_mark(path: Path, rows: list[Row], delimiter: str | None) -> str:
    """By the first cell that can be read in one way only. Other cells must then agree."""
    doubtful: dict[str, tuple[int, str]] = {}
    whole = False
    for row in rows:
        for cell in filter(is_numeric, row.cells):
            marks = re.findall(r"[.,]", cell)
            if _EITHER_WAY.fullmatch(cell):
                doubtful.setdefault(marks[0], (row.line, cell))
            elif len(marks) > 1 and len(set(marks)) == 1:  # They group thousands.
                return "," if marks[0] == "." else "."
            elif marks:
                return marks[-1]
            whole = whole or not marks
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
    return len(set(column)) == len(column) and not _holds_numbers(column)


def layout_of(path: Path, sheet: Sheet) -> Layout:
    rows = [row for row in sheet.head if not row.is_comment]
    with_numbers = [row for row in rows if any(map(is_numeric, row.cells))]
    width = statistics.mode([len(row.cells) for row in reversed(with_numbers or rows)] or [0])
    count = _header_rows(path, rows, width)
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
    if not above and (comments := [row for row in sheet.head if row.line < start]):
        given = [comments[-1].cells[0].lstrip("# "), *comments[-1].cells[1:]]  # As NumPy writes.
        given = given if len(given) == width and all(map(is_word, given)) else []
    columns = _columns(body, width)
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
    numeric = [_holds_numbers(column) for column in columns]
    numbers = [Row(r.line, list(itertools.compress(r.cells, numeric))) for r in body]
    mark = _decimal_mark(path, numbers, sheet.delimiter)
    return Layout(path, start, width, given, row_names, not numeric[0], mark)
