"""Going through the rows of a table's data, once `layout.py` has found where they are.

Every row must fit, or the error names its line. No row or cell is dropped in silence.
"""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from torch_robot.data import cells
from torch_robot.data.cells import is_word
from torch_robot.data.delimited import SAMPLE_ROWS, Row
from torch_robot.data.marks import decimal_mark, has_mark

_log = logging.getLogger(__name__)
HASH_VALUE = re.compile(r"#[^ #][^ ]*")  # Such a cell may be a colour or an order's number.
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
                if HASH_VALUE.fullmatch(row.cells[0]) and [row.cells[0][1:]] != self.names[:1]:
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
