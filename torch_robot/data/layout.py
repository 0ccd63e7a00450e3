"""Where the data of a table start, what its columns are called, and which of its rows are data.

The first rows decide. After that every row must fit, or the error names its line: no row or cell is
dropped in silence, and every guess is logged.
"""

import itertools
import logging
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torch_robot.data import cells
from torch_robot.data.cells import is_numeric, is_word
from torch_robot.data.delimited import SAMPLE_ROWS, Row, Sheet
from torch_robot.data.header import columns_of, header_rows, holds_numbers
from torch_robot.data.marks import decimal_mark, has_mark

_log = logging.getLogger(__name__)
_HASH_VALUE = re.compile(r"#[^ #][^ ]*")  # Such a cell may be a colour or an order's number.
_ROW_NAME_HEADERS = ("", "Unnamed: 0", "rownames")  # As pandas and R write them.
_SUMMARY = re.compile(r"((grand|sub)[ -]?)?totals?|sum|mean|average|summe|gesamt", re.IGNORECASE)


@dataclass
class TableLayout:
    path: Path
    delimiter: str | None
    start: int  # The first line that may hold data.
    names: list[str]  # One for each column, or none.
    row_names: bool  # Whether the first column only names the rows.
    is_text: list[bool]  # For each column, whether the first rows have text in it.
    common: set[str]  # The words that occur in several of the first rows.
    starts_with_numbers: bool  # Whether the first column holds numbers.
    has_hash_values: bool  # Whether some values of the first column start with `#`.
    mark: str = "."  # `body` sets it, before it yields the first row that needs it.
    told: set[int] = field(default_factory=set)  # The columns whose unusual signs were logged.

    @property
    def width(self) -> int:
        return len(self.is_text)

    def _is_comment(self, row: Row) -> bool:
        first = row.cells[0]
        if row.line < self.start:
            return row.is_comment
        if not first.strip("#") and len(first) > 2 and self.width == 1:
            return False
        has_company = len(row.cells) > 1 or self.has_hash_values
        is_value = has_company and not self.starts_with_numbers and not first.startswith("# ")
        return row.is_comment and not is_value  # A value such as #ff0000.

    def _repeats_names(self, row: Row) -> bool:
        """Whether `row` is the header again, as in joined files. A word among numbers proves it."""
        if not self.names or row.cells != self.names:
            return False
        pairs = zip(row.cells, self.is_text, strict=True)
        return any(is_word(cell) and not is_text for cell, is_text in pairs)

    def log_rows(self, lines: list[int], finding: str) -> None:
        """Log one `finding`, such as "is empty", for all the rows on these `lines`."""
        if lines:
            others = f" The same holds for {len(lines) - 1} more." if len(lines) > 1 else ""
            _log.warning("%s, line %d %s.%s", self.path, lines[0], finding, others)

    def _without_asides(self, rows: Iterable[Row]) -> Iterator[Row]:
        """The `rows` without the header, its repeats and the comments."""
        doubtful, repeats = [], []
        for row in rows:
            if row.cells and row.cells[0][:1] == "#" and self._is_comment(row):
                if _HASH_VALUE.fullmatch(row.cells[0]) and [row.cells[0][1:]] != self.names[:1]:
                    doubtful.append(row.line)
            elif row.line < self.start:
                continue
            elif self._repeats_names(row):
                repeats.append(row.line)
            else:
                yield row
        self.log_rows(doubtful, "starts with #, and is skipped as a comment")
        self.log_rows(repeats, "repeats the names, and is skipped")

    def _padded(self, rows: Iterable[Row], with_empty: bool) -> Iterator[Row]:
        last = None
        for row in self._without_asides(rows):
            if not (row.cells or with_empty):
                continue
            if len(row.cells) > self.width:
                raise ValueError(
                    f"{self.path}, line {row.line}: it has {len(row.cells)} cells, and other rows "
                    f"have {self.width}. Look for a stray delimiter, or a decimal comma that is "
                    "not quoted."
                )
            padded = Row(row.line, row.cells + [""] * (self.width - len(row.cells)), row.written)
            last = padded if row.cells else last
            yield padded
        if last is not None:
            self._log_if_no_sample(last)

    def body(self, rows: Iterable[Row], with_empty: bool = False) -> Iterator[Row]:
        """The rows of data, each with a cell for every column.

        The first number with a point or a comma can come late, as in a column that is mostly gaps.
        Its row and its neighbours decide the decimal mark, wherever they are.
        """
        may_be_numbers = [not is_text for is_text in self.is_text]

        def numbers_of(row: Row) -> Row:
            return Row(row.line, list(itertools.compress(row.cells, may_be_numbers)))

        padded = self._padded(rows, with_empty)
        previous: list[Row] = []
        for row in padded:
            if has_mark(numbers_of(row).cells):
                coming = [row, *itertools.islice(padded, SAMPLE_ROWS)]
                neighbours = list(map(numbers_of, previous + coming))
                self.mark = decimal_mark(self.path, neighbours, self.delimiter)
                yield from coming
                break
            previous = [row]
            yield row
        yield from padded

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
    return len(row.cells) > 1 and row.is_comment and bool(_HASH_VALUE.fullmatch(row.cells[0]))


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
