"""Tables with text and missing values, from CSV, xlsx and Parquet files, as DataFrames."""

import contextlib
import logging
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
from torch_robot.data import cells, delimited, formats
from torch_robot.data.delimited import Sheet
from torch_robot.data.layout import Layout, layout_of
from torch_robot.data.writing import unguarded

_log = logging.getLogger(__name__)
_BYTES_FOR_A_CELL = 80  # While it is a Python string.
_FEW_VALUES = 20  # So few different values, such as 1, 2, 3 and "4+", may be categories.
_INTEGER = re.compile(r"[-+]?\d+")
_PADDED_CODE = re.compile(r"0\d+")
_WITH_UNIT = re.compile(r"[$€£]\s*[-+]?[\d.,]+|[-+]?[\d.,]+(\s*[%$€£]|\s+[^\d\s]{1,5})")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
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
    if not all(map(_INTEGER.fullmatch, numbers)) or bad == 1:
        return good > bad
    return len(numbers) > _FEW_VALUES and good > 9 * bad


def _typed(layout: Layout, column: int, texts: list[str], lines: list[int]) -> Any:
    """A Series of numbers, booleans, dates or text, with pandas' marks for missing values."""
    pandas, counts = _pandas(), Counter(texts)
    values: dict[str, Any]
    if not _holds_numbers(counts):
        values = {c: unguarded(c) for c in counts if c.lower() not in cells.MISSING_TEXT}
        series = pandas.Series([values.get(cell) for cell in texts])
        if len(values) > 2 and all(map(_WITH_UNIT.fullmatch, values)):
            _log.warning(
                "%s, line %d: %r has a unit, as has all of its column, which is read as text. To "
                "read numbers, remove the units.",
                *(layout.path, lines[0], texts[0]),
            )
        if values and all(map(_ISO_DATE.fullmatch, values)):
            with contextlib.suppress(ValueError):
                return pandas.to_datetime(series, format="ISO8601")
        return series
    present = [cell for cell in counts if cell.lower() not in cells.MISSING_NUMBER]
    if all(map(_INTEGER.fullmatch, present)) and all(len(cell) < 19 for cell in present):
        values, dtype = {cell: int(cell) for cell in present}, "Int64"
    else:
        numbers = cells.plain_numbers(present, layout.mark)
        if numbers is None:
            first_lines = dict(zip(reversed(texts), reversed(lines), strict=True))
            numbers = [layout.number(cell, first_lines[cell], column) for cell in present]
        values = dict(zip(present, numbers, strict=True))
        whole = (
            not re.search(f"[eE{layout.mark}]", "".join(present)) and max(map(abs, numbers)) < 2**53
        )
        dtype = "Int64" if whole else "Float64"  # Whole numbers with their thousands grouped.
        dtype = "boolean" if all(cell.lower() in cells.BOOLEANS for cell in present) else dtype
    return pandas.Series([values.get(cell) for cell in texts], dtype=dtype)


def _chosen(path: Path, names: list[Any], columns: Sequence[Any] | None) -> list[Any]:
    """The `columns` among the `names`. Columns without names go by their places, from 0."""
    for name, count in Counter(names).items():
        if count > 1 and (columns is None or name in columns):
            raise ValueError(f"{path} has several columns named {name!r}. Rename them.")
    if columns is None:
        return names
    known = {str(name): name for name in names}
    if unknown := [column for column in columns if str(column) not in known]:
        raise ValueError(f"columns has {unknown}, but {path} has only {str(names)[:400]}.")
    return list(dict.fromkeys(known[str(column)] for column in columns))


def _from_sheet(path: Path, sheet: Sheet, columns: Sequence[Any] | None) -> tuple[Any, list[int]]:
    """The DataFrame, and the line of each row."""
    layout = layout_of(path, sheet)
    check_file(path, _BYTES_FOR_A_CELL * sheet.length * layout.width, _WAY_OUT)
    given = [unguarded(name) or f"column {k + 1}" for k, name in enumerate(layout.names)]
    names: list[Any] = given[layout.row_names :] or list(range(layout.width))
    rows, parts = list(layout.body(sheet.rows)), {}
    lines = [row.line for row in rows]
    for name in _chosen(path, names, columns):
        k = names.index(name) + layout.row_names
        parts[name] = _typed(layout, k, [row.cells[k] for row in rows], lines)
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
    texts = (list(map(str, row)) for row in grid.itertuples(index=False))
    rows = list(delimited.tidy_rows(enumerate(texts, 1)))
    return Sheet(rows[: delimited.SAMPLE_ROWS], rows, "\t", len(rows))


def _from_parquet(path: Path, columns: Sequence[Any] | None) -> Any:
    _pandas()
    parquet = _checks.require("pyarrow.parquet", "tables")
    with _naming_damage(path, "Parquet"), parquet.ParquetFile(path) as file:
        check_file(path, 16 * file.metadata.num_rows * file.metadata.num_columns, _WAY_OUT)
        frame = file.read(use_pandas_metadata=True).to_pandas()
    frame = frame.reset_index(drop=None in frame.index.names)
    return frame[_chosen(path, list(frame.columns), columns)]


def _complete(path: Path, frame: Any, missing: str, lines: list[int] | None) -> Any:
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
            'Drop those rows with missing="drop", or pick other columns with columns=.'
        )
    if incomplete.all():
        raise ValueError(
            f"Every row of {path} has a missing value: {counts}. Pick other columns with columns=."
        )
    _log.warning(
        "Dropped %d of the %d rows of %s for their missing values: %s.",
        *(incomplete.sum(), len(frame), path, counts),
    )
    return frame[~incomplete]


def read_table(
    path: str | os.PathLike[str], *, columns: Sequence[Any] | None = None, missing: str = "raise"
) -> Any:
    """Read a CSV, xlsx or Parquet file as a DataFrame without missing values.

    It needs the `tables` extra. The delimiter, the decimal mark, the encoding and the header are
    found from the content.

    Args:
        path: The file.
        columns: The names of the columns to read, in the order wanted. Default: all.
        missing: `"raise"` for an error at a missing value, or `"drop"` to drop its row. Default:
            `"raise"`.

    Returns:
        A DataFrame of numbers, booleans, dates and text. Its index counts the file's rows of data
        from 0, also after some are dropped.

    Raises:
        ValueError: With the line, for a cell such as `<0.01` among numbers, a row that is too long,
            or a number that can be read in two ways.

    Example:
        >>> table = read_table("survey.csv", columns=["wage", "region"])  # doctest: +SKIP
    """
    path, missing = Path(path).expanduser(), _checks.one_of("missing", missing, ("raise", "drop"))
    if columns is not None and (isinstance(columns, str) or not len(columns := list(columns))):
        raise ValueError(f"columns must be a list of one or more names; got {columns!r}.")
    if (kind := formats.kind_of(path)) not in formats.TABLES:
        raise ValueError(f"{path} is not a table. Read it with torch_robot.data.load.")
    if kind == "parquet":
        frame = _complete(path, _from_parquet(path, columns), missing, None)
    else:
        _pandas()
        xlsx = kind == "xlsx"
        with (
            contextlib.nullcontext(_spreadsheet(path)) if xlsx else delimited.opened(path) as sheet
        ):
            frame, lines = _from_sheet(path, sheet, columns)
        frame = _complete(path, frame, missing, lines)
        plain = {name: getattr(t, "numpy_dtype", t) for name, t in frame.dtypes.items()}
        frame = frame.astype(plain)
    if frame.empty:
        raise ValueError(f"{path} has no rows of data.")
    return frame
