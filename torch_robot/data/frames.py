"""DataFrames as tensors and back. A category becomes its code, and a gap becomes NaN."""

import decimal
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks, _robust
from torch_robot._types import Array, plain
from torch_robot.data.columns import FROM_TEXT, Column, by_name, holds_numbers, text_columns

_FITS_FLOAT32 = re.compile(r"bool.*|float(16|32)|u?int(8|16)")
# How to make the Python objects that a column of type "object" held, by its `value_type`.
_OBJECTS: dict[str, Callable[[Any], Any]] = {
    "boolean": bool,
    "integer": round,
    "decimal": lambda v: decimal.Decimal(str(v)),
}


def _codes(series: Any, levels: list[Any]) -> Array:
    """The place of each value among the `levels`: -1 for an unknown value, and NaN for a gap."""
    found, distinct = series.astype(object).factorize()
    places = {level: k for k, level in enumerate(levels)}
    return np.array([*(places.get(plain(value), -1) for value in distinct), np.nan])[found]


def _numbers(argument: str, series: Any, column: Column) -> Array:
    if series.isna().all():
        return np.full(len(series), np.nan)
    if holds_numbers(series):
        return np.asarray(series.to_numpy(dtype=float, na_value=np.nan))
    if column.value_type != "text":
        raise TypeError(f"Column {column.name!r} of {argument} must hold numbers. Convert it.")
    numbers = sys.modules["pandas"].to_numeric(series.astype(object), errors="coerce")
    if len(others := series[numbers.isna() & series.notna()]):
        raise ValueError(
            f"kinds makes column {column.name!r} of {argument} a number, but it holds "
            f"{plain(others.iloc[0])!r}. Convert the column, or give it another kind."
        )
    return np.asarray(numbers, float)


def encode(argument: str, frame: Any, columns: Sequence[Column], gaps: bool = False) -> Tensor:
    """The `columns` of `frame`, found by name, as floats (N, D). Gaps raise unless allowed."""
    given = by_name(argument, frame)
    if absent := [column.name for column in columns if column.name not in given]:
        raise ValueError(f"{argument} lacks the columns {absent}; it has {list(given)}.")
    missing = {column.name: int(given[column.name].isna().sum()) for column in columns}
    if any(missing.values()) and not gaps:
        where = ", ".join(f"{count} in {name!r}" for name, count in missing.items() if count)
        raise ValueError(
            f"{argument} has NaN or missing values: {where}. Fill them, leave those columns out, "
            "or drop the rows with dropna()."
        )
    single = all(_FITS_FLOAT32.fullmatch(c.dtype.lower()) for c in columns if c.levels is None)
    table = np.empty((len(frame), len(columns)), np.float32 if single else np.float64)
    for k, column in enumerate(columns):
        if column.levels is None:
            table[:, k] = _numbers(argument, given[column.name], column)
        else:
            table[:, k] = _codes(given[column.name], column.levels)
    return torch.from_numpy(table)


def completed(
    argument: str, table: Tensor, columns: Sequence[Column], donors: Tensor | None = None
) -> Tensor:
    """Fill the gaps of an encoded `table` from `donors`, or else from its own rows."""
    if donors is None and len(table) and (empty := table.isnan().all(0)).any():
        name = columns[int(empty.nonzero()[0])].name
        raise ValueError(f"Column {name!r} of {argument} is empty. Give it values, or skip it.")
    return _robust.filled(table, text_columns(columns), donors)


def _typed_levels(column: Column) -> Any:
    """The levels as the values that they were, of which `plain` may have made text."""
    pandas, value_type = sys.modules["pandas"], column.value_type or ""
    levels = column.levels or []
    if interval := re.fullmatch(r"interval\[(.+), (\w+)\]", value_type):
        ends = zip(*(level[1:-1].split(", ") for level in levels), strict=True)
        left, right = (_parsed(list(texts), interval[1]) for texts in ends)
        return pandas.IntervalIndex.from_arrays(left, right, interval[2])
    if value_type.startswith(("datetime", "timedelta", "period")):
        return _parsed(levels, value_type)
    if value_type in FROM_TEXT:
        return pandas.Index(list(map(FROM_TEXT[value_type], levels)), dtype=object)
    return levels


def _parsed(texts: list[str], dtype: str) -> Any:
    pandas = sys.modules["pandas"]
    if dtype.startswith("datetime") and "," in dtype:  # It has a time zone, whose offsets vary.
        return pandas.to_datetime(texts, utc=True, format="ISO8601").astype(dtype)
    return pandas.Index(texts, dtype=object).astype(dtype)


def _outgrows(values: Array, dtype: str) -> bool:
    """Whether `values` do not fit an integer `dtype`, as after more training on other data."""
    if not (integer := re.fullmatch(r"(u?int\d+)(\[pyarrow\])?", dtype.lower())):
        return False
    known, limits = values[~np.isnan(values)], np.iinfo(integer[1])
    return bool(((known % 1 != 0) | (known < limits.min) | (known > limits.max)).any())


def _series(values: Array, column: Column) -> Any:
    pandas, dtype = sys.modules["pandas"], column.dtype
    if column.levels is not None:
        codes = np.nan_to_num(values, nan=-1).astype(int)
        levels = _typed_levels(column)
        series = pandas.Series(pandas.Categorical.from_codes(codes, levels, column.ordered))
        if dtype == "category" or dtype.startswith("dictionary"):
            return series
        series = series.astype(object)
    elif column.value_type in _OBJECTS and (dtype == "object" or column.value_type == "decimal"):
        convert = _OBJECTS[column.value_type]
        series = pandas.Series([None if np.isnan(v) else convert(v) for v in values], dtype=object)
    elif _outgrows(values, dtype):
        return pandas.Series(values)
    else:
        series = pandas.Series(values)
    if digits := re.fullmatch(r"(decimal\d+)\((\d+), (\d+)\)\[pyarrow\]", dtype):
        arrow_type = getattr(sys.modules["pyarrow"], digits[1])(int(digits[2]), int(digits[3]))
        rounded = [None if pandas.isna(v) else round(v, int(digits[3])) for v in series]
        return pandas.Series(rounded, dtype=pandas.ArrowDtype(arrow_type))
    if dtype == "string[pyarrow]":  # Pandas would take this name for another type.
        return series.astype(pandas.ArrowDtype(sys.modules["pyarrow"].string()))
    return series.astype(dtype)


def decode(table: Tensor, columns: Sequence[Column]) -> Any:
    """The inverse of `encode`, for values that are valid in their columns."""
    pandas = _checks.require("pandas", "tables")
    if any("pyarrow" in column.dtype for column in columns):
        _checks.require("pyarrow", "tables")
    pairs = zip(columns, table.T.numpy(), strict=True)
    return pandas.DataFrame({column.name: _series(values, column) for column, values in pairs})
