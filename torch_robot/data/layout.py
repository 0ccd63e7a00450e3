"""Where the data of a table start, and what its columns are called. The first rows decide."""

import itertools
import logging
import statistics
from collections import Counter
from pathlib import Path

from torch_robot.data.body import HASH_VALUE, TableLayout
from torch_robot.data.cells import is_numeric, is_word
from torch_robot.data.delimited import Row, Sheet
from torch_robot.data.header import columns_of, header_rows, holds_numbers

_log = logging.getLogger(__name__)
_ROW_NAME_HEADERS = ("", "Unnamed: 0", "rownames")  # As pandas and R write them.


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


def _may_start_with_hash_value(row: Row) -> bool:
    return len(row.cells) > 1 and row.is_comment and bool(HASH_VALUE.fullmatch(row.cells[0]))


def _without_comments(head: list[Row]) -> list[Row]:
    rows = [row for row in head if not row.is_comment]
    if len(rows) == 1 and all(map(is_word, rows[0].cells)):
        # Only names are left, so the rows under them start with values such as #1001.
        below = [row for row in head if row.line > rows[0].line]
        return rows + list(filter(_may_start_with_hash_value, below))
    return rows


def _with_sparse_columns(body: list[Row], width: int) -> int:
    """The width of a table without names, whose last columns may be empty in most rows."""
    written = statistics.mode(row.written for row in body)
    return max([width, *(len(row.cells) for row in body if len(row.cells) <= written)])


def _log_row_names(path: Path, column: list[str]) -> None:
    # Anything but distinct names or whole numbers may be data whose column only lacks a name.
    is_usual = len(set(column)) == len(column) and all(c.isdigit() or is_word(c) for c in column)
    _log.log(
        logging.INFO if is_usual else logging.WARNING,
        "The first column of %s seems only to name the rows, and is left out. To keep it, give it "
        "a name.",
        path,
    )


def layout_of(path: Path, sheet: Sheet, header: bool | None) -> TableLayout:
    rows = _without_comments(sheet.head)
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
            "Rows that start with # count as comments. Give a table such as a CSV, an .npy, .npz "
            "or .pt file, or a folder of images."
        )
    start = above[-1].line + 1 if above else body[0].line
    names = next((row for row in above if len(row.cells) == width), above[-1] if above else None)
    given = [] if names is None else names.cells
    if not above and header is None:
        given = _names_in_comment(sheet, rows, width)
    if not given:
        width = _with_sparse_columns(body, width)
    elif len(given) > width and sheet.delimiter != " " and sheet.delimiter is not None:
        width = len(given)  # The last cells of most rows are empty.
    elif len(given) == width - 1 > 0 and _names_rows(columns_of(body, 1)[0]):
        given = ["", *given]  # As R's write.table does.
    elif 1 < len(given) < width - 1 and sheet.delimiter == ",":
        raise ValueError(
            f"{path}, line {body[0].line}: it has {width} cells under {len(given)} names. If "
            "commas mark decimals too, save the file with semicolons or decimal points."
        )
    given = given if len(given) == width else []
    columns = columns_of(body, width)
    if row_names := width > 1 and bool(given) and given[0] in _ROW_NAME_HEADERS:
        _log_row_names(path, columns[0])
    is_text = [bool(column) and not holds_numbers(column) for column in columns]
    words = Counter(itertools.chain(*itertools.compress(columns, is_text)))
    common = {word for word, count in words.items() if count > 1}
    return TableLayout(
        path=path,
        delimiter=sheet.delimiter,
        start=start,
        names=given,
        row_names=row_names,
        is_text=is_text,
        common=common,
        starts_with_numbers=holds_numbers(columns[0]),
        has_hash_values=any(_may_start_with_hash_value(r) for r in sheet.head if r.line >= start),
    )


def log_empty_columns(path: Path, names: list[str]) -> None:
    if names:
        _log.warning("These columns of %s are empty, and are left out: %s.", path, ", ".join(names))
