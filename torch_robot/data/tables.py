"""Tables with text and missing values, from CSV, xlsx and Parquet files, as DataFrames."""

import contextlib
import logging
import math
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_robot import _checks
from torch_robot._memory import TooLargeError, check_file
from torch_robot.data import cells, dates, delimited, formats
from torch_robot.data.body import TableLayout
from torch_robot.data.delimited import Sheet
from torch_robot.data.header import checked_header
from torch_robot.data.incomplete import rows_with_gaps
from torch_robot.data.layout import layout_of, log_empty_columns
from torch_robot.data.writing import unguarded

_log = logging.getLogger(__name__)
_BYTES_FOR_A_CELL = 80  # The memory that a cell takes while it is a Python string.
# A column with so few different values, such as 1, 2, 3 and "4+", may hold categories.
_FEW_VALUES = 20
_INTEGER = re.compile(r"[-+]?\d+")
_PADDED_CODE = re.compile(r"0\d+")
_WITH_UNIT = re.compile(r"[-(]?[$€£]\s*[-+]?[\d.,]+\)?|[-+]?[\d.,]+(\s*[%$€£]|\s+[^\d\s]{1,5})")
_SHORT_CODE = re.compile(r"[A-Z]{2}")  # Among these, NA may be Namibia or North America.
MISSING = ("raise", "drop", "keep")
_WAY_OUT = "Save a part of its rows."


def _pandas() -> Any:
    return _checks.require("pandas", "tables")


def _holds_numbers(counts: Counter[str]) -> bool:
    """Whether a column is meant to hold numbers, from how often it has each cell."""
    numbers = [cell for cell in counts if cells.is_numeric(cell)]
    others = [c for c in counts.keys() - numbers if c.lower() not in cells.MISSING_NUMBER]
    if not numbers or any(map(_PADDED_CODE.fullmatch, numbers)):
        return False
    good, bad = (sum(counts[cell] for cell in group) for group in (numbers, others))
    if all(map(cells.is_spoilt_number, others)):
        return True
    if not all(_INTEGER.fullmatch(cells.with_plain_sign(cell)) for cell in numbers) or bad == 1:
        return good > bad
    return len(numbers) > _FEW_VALUES and good > 9 * bad


def _text(layout: TableLayout, column: int, texts: list[str], lines: list[int]) -> Any:
    """A Series of text, or of dates if pandas can read all of it as dates in one way only."""
    values = {
        cell: unguarded(cell) for cell in set(texts) if cell.lower() not in cells.MISSING_TEXT
    }
    series = _pandas().Series([values.get(cell) for cell in texts])
    if len(values) > 2 and all(map(_WITH_UNIT.fullmatch, values)):
        _log.warning(
            "%s, line %d: %r has a unit, as has all of its column, which is read as text. To "
            "read numbers, remove the units.",
            *(layout.path, lines[0], texts[0]),
        )
    if len(values) > 1 and all(map(_SHORT_CODE.fullmatch, values)) and "NA" in texts:
        _log.warning(
            "%s, line %d, column %s: 'NA' is read as a missing value. If it is a code like the "
            "others, read the file with pandas.read_csv and keep_default_na=False.",
            *(layout.path, lines[texts.index("NA")], layout.name_of(column)),
        )
    if len(readings := dates.readings(series)) > 1:
        _log.warning(
            "%s, column %s: the day or the month may come first in its dates, so they are read as "
            "text. Convert them with pandas.to_datetime.",
            *(layout.path, layout.name_of(column)),
        )
    return readings[0] if len(readings) == 1 else series


def _numbers(layout: TableLayout, column: int, texts: list[str], lines: list[int]) -> Any:
    """A Series of integers, floats or booleans, in pandas' types that allow for gaps."""
    present = [cell for cell in dict.fromkeys(texts) if cell.lower() not in cells.MISSING_NUMBER]
    values: dict[str, Any]
    if all(map(_INTEGER.fullmatch, present)) and all(len(cell) < 19 for cell in present):
        values = {cell: int(cell) for cell in present}
        return _pandas().Series([values.get(cell) for cell in texts], dtype="Int64")
    written = [
        (cell, line) for cell, line in zip(texts, lines, strict=True) if not _is_stored(cell)
    ]
    first_lines = {c: line for c, line in written[::-1] if c.lower() not in cells.MISSING_NUMBER}
    distinct = sorted(first_lines, key=first_lines.__getitem__)
    numbers = cells.plain_numbers(distinct, layout.mark)
    if numbers is None:
        numbers = [layout.number(cell, first_lines[cell], column) for cell in distinct]
    values = dict(zip(distinct, numbers, strict=True))
    found = [float(cell) if _is_stored(cell) else values.get(cell) for cell in texts]
    if all(cell.lower() in cells.BOOLEANS for cell in present):
        return _pandas().Series(found, dtype="boolean")
    # Whole numbers come here if their thousands are grouped, or their signs are unusual.
    whole = not re.search(f"[eE{layout.mark}]", "".join(distinct))
    whole = whole and all(v is None or (v % 1 == 0 and abs(v) < 2**53) for v in found)
    return _pandas().Series(found, dtype="Int64" if whole else "Float64")


def _is_stored(cell: str) -> bool:
    return type(cell) is cells.StoredNumber


def _chosen(path: Path, names: list[Any], columns: Sequence[Any] | None) -> list[Any]:
    """Find the `columns` among the `names`. Columns without names go by their places, from 0."""
    for name, count in Counter(names).items():
        if count > 1 and (columns is None or name in columns):
            raise ValueError(f"{path} has several columns named {name!r}. Rename them.")
    if columns is None:
        return names
    known = {str(name): name for name in names}
    if unknown := [column for column in columns if str(column) not in known]:
        raise ValueError(f"columns has {unknown}, but {path} has only {str(names)[:400]}.")
    return list(dict.fromkeys(known[str(column)] for column in columns))


def _from_sheet(
    path: Path, sheet: Sheet, columns: Sequence[Any] | None, header: bool | None, missing: str
) -> tuple[Any, list[int]]:
    """The DataFrame, and the line of each row."""
    layout = layout_of(path, sheet, header)
    check_file(path, _BYTES_FOR_A_CELL * sheet.length * layout.width, _WAY_OUT)
    given = [unguarded(name) or f"column {k + 1}" for k, name in enumerate(layout.names)]
    names: list[Any] = given[layout.row_names :] or list(range(layout.width))
    rows = rows_with_gaps(layout, sheet) if missing == "keep" else list(layout.body(sheet.rows))
    lines, parts = [row.line for row in rows], {}
    for name in _chosen(path, names, columns):
        k = names.index(name) + layout.row_names
        texts = [row.cells[k] for row in rows]
        typed = _numbers if _holds_numbers(Counter(texts)) else _text
        parts[name] = typed(layout, k, texts, lines)
    return _pandas().DataFrame(parts), lines


@contextlib.contextmanager
def _naming_damage(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (TooLargeError, PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:  # Damage surfaces as nearly any kind of exception.
        raise ValueError(
            f"{path} is a damaged {kind} file ({type(error).__name__}). Save it again."
        ) from error


def _cell(value: Any) -> str:
    return (
        cells.StoredNumber(value)
        if type(value) in (int, float) and math.isfinite(value)
        else str(value)
    )


def _spreadsheet(path: Path) -> Sheet:
    pandas, _ = _pandas(), _checks.require("openpyxl", "tables")
    with _naming_damage(path, "xlsx"), path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            check_file(path, 5 * sum(entry.file_size for entry in archive.infolist()), _WAY_OUT)
        with pandas.ExcelFile(file, engine="openpyxl") as book:
            sheets = book.sheet_names
            grid = pandas.read_excel(book, header=None, dtype=object, na_filter=False)
    if len(sheets) > 1:
        _log.warning("%s has %d sheets. Only the first, %r, is read.", path, len(sheets), sheets[0])
    texts = (list(map(_cell, row)) for row in grid.itertuples(index=False))
    rows = list(delimited.tidy_rows(enumerate(texts, 1)))
    return Sheet(delimited.not_empty(rows)[: delimited.SAMPLE_ROWS], rows, "\t", len(rows))


def _from_parquet(path: Path, columns: Sequence[Any] | None) -> Any:
    parquet = _checks.require("pyarrow.parquet", "tables")
    with _naming_damage(path, "Parquet"), parquet.ParquetFile(path) as file:
        check_file(path, 16 * file.metadata.num_rows * file.metadata.num_columns, _WAY_OUT)
        frame = file.read(use_pandas_metadata=True).to_pandas()
    named = [] if None in frame.index.names else frame.index.names
    for name in reversed(named):  # An index that has a name holds data.
        values = frame.index.get_level_values(name)
        if name not in frame.columns:
            frame.insert(0, name, values)
        elif not values.equals(_pandas().Index(frame[name])):
            frame.insert(0, f"{name} (index)", values)
    frame = frame.reset_index(drop=True)
    return frame[_chosen(path, list(frame.columns), columns)]


def _complete(path: Path, frame: Any, missing: str, lines: list[int] | None) -> Any:
    """Raise for the rows that have missing values, or drop them."""
    is_missing = frame.isna()
    if not (incomplete := is_missing.any(axis=1).to_numpy()).any():
        return frame
    counts = ", ".join(f"{count} in {name!r}" for name, count in is_missing.sum().items() if count)
    if missing == "raise":
        first = int(np.argmax(incomplete))
        place = f"row {first}" if lines is None else f"line {lines[first]}"
        raise ValueError(
            f"{path}, {place}, column {is_missing.iloc[first].idxmax()!r}: a value is missing. "
            f"In all, {incomplete.sum()} of {len(frame)} rows have missing values: {counts}. "
            'Keep them with missing="keep", drop those rows with missing="drop", or pick '
            "other columns with columns=."
        )
    if incomplete.all():
        raise ValueError(
            f"Every row of {path} has a missing value: {counts}. Keep them with "
            'missing="keep", or pick other columns with columns=.'
        )
    _log.warning(
        "Dropped %d of the %d rows of %s for their missing values: %s.",
        *(incomplete.sum(), len(frame), path, counts),
    )
    return frame[~incomplete]


def _without_empty_columns(path: Path, frame: Any) -> Any:
    if (is_empty := frame.isna().all()).all():
        raise ValueError(f"{path} has no rows of data.")
    log_empty_columns(path, list(map(repr, frame.columns[is_empty])))
    return frame.loc[:, ~is_empty]


def _in_numpy_types(frame: Any) -> Any:
    """Give the columns NumPy's types, except for integers and booleans that have gaps."""
    plain = [name for name in frame if frame[name].dtype.kind == "f" or not frame[name].hasnans]
    dtypes = {name: frame[name].dtype for name in plain}
    return frame.astype({name: getattr(t, "numpy_dtype", t) for name, t in dtypes.items()})


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[Any] | None = None,
    missing: str = "raise",
    header: bool | None = None,
) -> Any:
    """Read a CSV, xlsx or Parquet file as a DataFrame.

    It needs the `tables` extra. The delimiter, the decimal mark, the encoding and the header are
    found from the content.

    Args:
        path: The file.
        columns: The names of the columns to read, in the order wanted. Default: all that are not
            empty.
        missing: `"raise"` for an error at a missing value, `"drop"` to drop its row, or `"keep"` to
            keep it, which `fit` and `find_outliers` accept. Default: `"raise"`.
        header: Whether the file has a row with the names of its columns. Without one they are named
            0, 1, 2 and so on. Default: guessed.

    Returns:
        A DataFrame of numbers, booleans, dates and text. Its index counts the file's rows of data
        from 0, also after some are dropped.

    Raises:
        ValueError: With the line, for a cell such as `<0.01` among numbers, a row that is too long,
            or a number that can be read in two ways.

    Example:
        >>> table = read_table("survey.csv", columns=["wage", "region"])  # doctest: +SKIP
    """
    path = Path(path).expanduser()
    missing = _checks.one_of("missing", missing, MISSING)
    header = checked_header(header)
    if columns is not None and (isinstance(columns, str) or not len(columns := list(columns))):
        raise ValueError(f"columns must be a list of one or more names; got {columns!r}.")
    if (kind := formats.kind_of(path)) not in formats.TABLES:
        raise ValueError(f"{path} is not a table. Read it with torch_robot.data.load.")
    _pandas()
    if kind == "parquet" and header is not None:
        raise ValueError(f"header has no use: {path} is a Parquet file, which names its columns.")
    if kind == "parquet":
        frame, lines = _from_parquet(path, columns), None
    elif kind == "xlsx":
        frame, lines = _from_sheet(path, _spreadsheet(path), columns, header, missing)
    else:
        with delimited.opened(path) as sheet:
            frame, lines = _from_sheet(path, sheet, columns, header, missing)
    if columns is None:
        frame = _without_empty_columns(path, frame)
    if missing != "keep":
        frame = _complete(path, frame, missing, lines)
    if frame.empty:
        raise ValueError(f"{path} has no rows of data.")
    return frame if kind == "parquet" else _in_numpy_types(frame)
