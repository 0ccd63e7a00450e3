"""Which of a table's first rows are titles, names and units, and not data. Guesses are logged."""

import itertools
import logging
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from torch_robot.data import cells
from torch_robot.data.cells import is_numeric, is_word
from torch_robot.data.delimited import Row

_log = logging.getLogger(__name__)
# Numbers that are this many times larger than all below them are names, such as wavelengths.
_FAR_LARGER = 10
_FEWEST_TO_COMPARE = 5
_DASHES = "-\u2013\u2014"


def checked_header(header: Any) -> bool | None:
    """Check `header`. Numbers are refused, since in pandas `header=0` means what True does here."""
    if header is not None and not isinstance(header, (bool, np.bool_)):
        raise TypeError(f"header must be True or False, or None to guess; got {header!r}.")
    return None if header is None else bool(header)


def columns_of(rows: list[Row], width: int) -> list[list[str]]:
    """The cells of each column that are not missing."""
    found = [[row.cells[k] for row in rows if k < len(row.cells)] for k in range(width)]
    return [[cell for cell in own if cell.lower() not in cells.MISSING_NUMBER] for own in found]


def holds_numbers(column: list[str]) -> bool:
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
    unnamed = row.cells[0] == ""  # Pandas gives the column of its index no name.
    if row.cells[unnamed:] == [str(k) for k in range(len(below) - unnamed)]:
        if unnamed and len(below) > 1:
            return True
        possible = len(names) > 1
        counts_on = [column[0] for column in values] == [len(names) + name for name in names]
        likely = not any(whole)
        if possible:
            likely = not all(whole) or (len(names) > 2 and not counts_on)
    else:
        pairs, titled = list(zip(names, values, strict=True)), any(map(is_word, row.cells))
        several = len(names) >= 3 - titled
        possible = several and len(steps) == 1 and len(values[0]) >= _FEWEST_TO_COMPARE
        possible = possible and all(not min(own) <= name <= max(own) for name, own in pairs)
        likely = several and all(name > _FAR_LARGER * max(map(abs, own)) for name, own in pairs)
        likely |= possible and (titled or (not any(whole) and all(n % 1 == 0 for n in names)))
    if likely or possible:
        _log_guess(path, row, as_names=likely)
    return likely


def _recurs(row: Row, below: list[Row]) -> bool | None:
    """Whether the words of `row` recur in their columns, as data do. None if nothing tells."""
    others = [other for other in below if other.cells != row.cells]
    # Files that were joined repeat their header, but not in many of their rows.
    if len(below) - len(others) > len(below) / 10:
        others = below
    columns = [Counter(column) for column in columns_of(others, len(row.cells))]
    # Only a column that repeats its values can tell.
    recurs = [
        cell in column
        for cell, column in zip(row.cells, columns, strict=True)
        if is_word(cell) and (cell in column or len(column) <= column.total() / 2)
    ]
    return sum(recurs) >= len(recurs) / 2 if recurs else None


def _log_guess(path: Path, row: Row, as_names: bool) -> None:
    _log.warning(
        "%s, line %d: its cells may be data or the names of the columns, and are read as %s. If "
        "that is wrong, pass header=%s.",
        *(path, row.line, "names" if as_names else "data", not as_names),
    )


def _gives_units(row: Row, numeric: list[bool]) -> bool:
    """Whether `row` has words, or nothing but dashes, above the columns that are `numeric`."""
    if all(set(cell) <= set(_DASHES) for cell in row.cells) and len(row.cells) > 1:
        return True
    if any(is_numeric(cell) or cells.is_spoilt_number(cell) for cell in row.cells):
        return False
    return any(map(is_word, itertools.compress(row.cells, numeric)))


def _is_title(row: Row, after: Row, width: int) -> bool:
    """Whether `row` is a title with a number in it, above a full row of names."""
    return len(row.cells) < width <= len(after.cells) and not any(map(is_numeric, after.cells))


def _has_names_from_r(above: list[Row], width: int) -> bool:
    """Whether the last row `above` could be R's header, which has no name for the first column."""
    return bool(above) and len(above[-1].cells) == width - 1 > 1


def header_rows(path: Path, rows: list[Row], width: int, header: bool | None) -> int:
    """How many of the `rows` are titles, names and units. `header` says if there are names."""
    if header is False:
        return 0
    numeric = [holds_numbers(column) for column in columns_of(rows[len(rows) // 2 :], width)]
    named = False  # Whether a row so far has a name for each column.
    for count, row in enumerate(rows):
        below, is_full = rows[count + 1 :], len(row.cells) >= width
        only_words = any(map(is_word, row.cells)) and not any(map(is_numeric, row.cells))
        names_numbers = any(map(is_word, itertools.compress(row.cells, numeric)))
        if (named or (count and not only_words)) and _gives_units(row, numeric):
            _log.warning("%s, line %d has no numbers, and is skipped.", path, row.line)
        elif named:
            return count
        elif header is None and only_words and not names_numbers and _recurs(row, below):
            _log_guess(path, row, as_names=False)
            return count
        elif only_words and is_full and not any(numeric):
            if header is None and _recurs(row, below) is None:
                _log_guess(path, row, as_names=True)
            return count + 1
        elif only_words or (header and is_full and not _has_names_from_r(rows[:count], width)):
            named = is_full
        elif not (below and _is_title(row, below[0], width)):
            if header is not None or len(row.cells) != width or not below:
                return max(count, bool(header))
            return count + _has_numbers_as_names(path, row, columns_of(below, width))
    return len(rows)
