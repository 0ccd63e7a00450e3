"""Splitting a text file into rows of cells. Its first lines decide the delimiter."""

import codecs
import contextlib
import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from torch_robot.data.cells import SPREADSHEET_ERROR, StoredNumber, is_numeric

SAMPLE_ROWS = 2000  # At most this many rows decide how the rest is read.
_SAMPLE_CHARACTERS = 2**22
_HEAD_BYTES = 2**16
_LONGEST_LINE = 2**24
_INVISIBLE = "\ufeff\u200b\x1a"  # A byte-order mark, a space without width, and DOS's end of file.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (b"\xff\xfe", b"\xfe\xff"),
}
_SPACED_WITH_COMMAS = re.compile(r"(\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?(?!\S)){2,}\s*")


class Row(NamedTuple):
    line: int
    cells: list[str]  # Empty cells at the end are left out.
    written: int = 0  # The number of cells in the file, with those empty ones.

    @property
    def is_comment(self) -> bool:
        """Whether it starts with a `#` that is neither a name nor a spreadsheet's error."""
        first, alone = self.cells[0], len(self.cells) == 1
        if not first.strip("#"):
            return bool(first) and alone
        return first.startswith("#") and not SPREADSHEET_ERROR.fullmatch(first)


class Sheet(NamedTuple):
    head: list[Row]  # The first rows that are not empty.
    rows: Iterable[Row]  # All rows, including the empty ones and those of the head.
    delimiter: str | None  # None for a single column, and for a spreadsheet.
    length: float  # An estimate of the number of rows.


def tidy_rows(numbered: Iterable[tuple[int, list[str]]]) -> Iterator[Row]:
    """Rows whose cells have no spaces or invisible characters around them."""
    for line, given in numbered:
        cells = [c if type(c) is StoredNumber else c.strip().strip(_INVISIBLE) for c in given]
        while cells and not cells[-1]:
            cells.pop()
        yield Row(line, cells, len(given))


def not_empty(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row.cells]


def _rows(lines: Iterable[str], delimiter: str | None) -> Iterator[Row]:
    if delimiter == " ":
        lines = (re.sub(r"^\s*(#+)\s+(?=[^\s\d])", r"\1", " ".join(line.split())) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    return tidy_rows((reader.line_num, cells) for cells in reader)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        for name, marks in _BYTE_ORDER_MARKS.items():
            if head.startswith(marks):
                return name
        if head.count(0) > len(head) / 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for block in itertools.chain([head], iter(lambda: file.read(_HEAD_BYTES), b"")):
                decoder.decode(block)
        except UnicodeDecodeError:
            return "utf-8-sig" if head.startswith(codecs.BOM_UTF8) else "cp1252"
    return "utf-8-sig"


def _lines(path: Path, file: IO[str]) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
        if len(line) == _LONGEST_LINE:
            raise ValueError(
                f"{path}, line {number}: it is longer than the limit of {_LONGEST_LINE:,} "
                "characters. Put each sample on a line of its own, or save an .npy file."
            )
        yield line


def _has_decimal_commas(path: Path, rows: list[Row]) -> bool:
    """Whether `rows`, which were split at commas, are really one column."""
    body = [row for row in rows if all(map(is_numeric, row.cells))]
    pairs = [row.cells for row in body if len(row.cells) > 1]
    if not pairs or not all(
        len(c) == 2 and "." not in c[0] and re.fullmatch(r"\d+([eE].+)?", c[1]) for c in pairs
    ):
        return False
    above = [row for row in rows if row.line < body[0].line]
    if above and len(above[-1].cells) > 1:
        return False
    if any(re.match(r"0\d", cells[1]) for cells in pairs) or (above and len(pairs) < len(body)):
        return True
    if above:
        raise ValueError(
            f"{path}, line {body[0].line}: {','.join(body[0].cells)!r} is ambiguous. It may be two "
            "columns under a title, or one with a decimal comma. Name each column in the line "
            "above, or save the file with decimal points."
        )
    return False


def _delimiter(path: Path, lines: list[str]) -> str | None:
    """Find the delimiter that most lines of data have. It is None for a single column."""
    lines = ["" if line.startswith("#") and line[1:2] != "," else line for line in lines]
    filled = [line for line in lines if line.strip()]
    body = [line for line in filled if re.search(r"\d", line)]
    body = body if len(body) > len(filled) / 10 else filled
    by_comma = not_empty(_rows(lines, ","))
    for delimiter in "\t;|":
        # A tab at either end of a line may border a gap, unless all tabs stand there.
        is_between = any(delimiter in line.strip() for line in filled)
        if is_between and sum(delimiter in line for line in body) > len(body) / 2:
            # Text may hold these marks too, but then the header has commas in their place.
            widths = [len(row.cells) for row in by_comma]
            if delimiter in filled[0] or not max(widths) == widths[0] > 1 or "\t" in "".join(body):
                return delimiter if _splits(lines, delimiter) or widths[0] == 1 else ","
    if sum("," in line for line in body) > len(body) / 2:
        spaced = sum(bool(_SPACED_WITH_COMMAS.fullmatch(line)) for line in body)
        if spaced <= len(body) / 2:
            return None if _has_decimal_commas(path, by_comma) else ","
    by_space = [row.cells for row in not_empty(_rows(lines, " "))]
    spaced = sum(len(cells) > 1 and any(map(is_numeric, cells)) for cells in by_space)
    return " " if spaced > len(by_space) / 2 or '" "' in "".join(filled[:1]) else None


def _splits(lines: list[str], delimiter: str) -> bool:
    """Whether `delimiter` occurs outside quotes."""
    return any(delimiter in re.sub(r'"[^"]*"', "", line) for line in lines)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Sheet]:
    with path.open(encoding=_encoding(path), errors="replace") as file:
        lines, head, size = _lines(path, file), [], 0
        for line in lines:
            head.append(line)
            size += len(line)
            if len(head) == SAMPLE_ROWS or (size > _SAMPLE_CHARACTERS and len(head) > 2):
                break
        try:
            delimiter = _delimiter(path, head)
            length = path.stat().st_size / statistics.fmean(map(len, head or [" "]))
            rows = _rows(itertools.chain(head, lines), delimiter)
            yield Sheet(not_empty(_rows(head, delimiter)), rows, delimiter, length)
        except csv.Error as error:
            raise ValueError(f"{path} is not a table ({error}). Look for an open quote.") from None
