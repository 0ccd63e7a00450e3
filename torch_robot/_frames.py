"""DataFrames as tensors and back. A column of text becomes the codes of its categories."""

import logging
import re
import sys
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_robot import _checks

_log = logging.getLogger(__name__)
# A column with no more values than this is never taken for an identifier by their number alone.
_FEW_VALUES = 20
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|index|rownames)|unnamed: 0)|.*[a-z]I[dD]")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d\d(\d\d)?|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})([ T].*)?",
    re.IGNORECASE,
)
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_TIME_KINDS = ("date", "time", "period")  # How the names of pandas' kinds of times begin.


class Column(NamedTuple):
    """It holds only plain values, so that a checkpoint can store it."""

    name: Any
    dtype: str
    levels: list[Any] | None = None  # The categories, in the order of their codes.
    ordered: bool = False


def is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def plain(value: Any) -> Any:
    """`value` as a Python number or string."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in (bool, int, float, str) else str(value)


def _kind(series: Any) -> str:
    return str(sys.modules["pandas"].api.types.infer_dtype(series))


def _why_left_out(name: Any, series: Any) -> str | None:
    """What makes a column useless to a model, if anything does."""
    kind, values = _kind(series), series.dropna()
    if kind.startswith(_TIME_KINDS):
        return "a date or time"
    if kind == "string" and all(_DATE.fullmatch(text) for text in values.iloc[:100]):
        return "a date or time"
    if kind in _NUMBER_KINDS and (kind == "boolean" or (values.astype(float) % 1 != 0).any()):
        return None
    try:
        distinct = values.nunique()
    except TypeError:
        return "it holds lists or other objects"
    many, unique = distinct > _FEW_VALUES, distinct == len(values)
    if _IDENTIFIER_NAME.fullmatch(str(name)) and (many or unique):
        return "an identifier"
    if kind not in _NUMBER_KINDS:
        return "an identifier or free text" if many and distinct > len(values) / 2 else None
    # Row numbers rise in steps of one, except where rows have been dropped.
    counts_up = many and unique and values.is_monotonic_increasing and values.diff().median() == 1
    return "an identifier" if counts_up else None


def column_of(name: Any, series: Any) -> Column:
    dtype = str(series.dtype)
    if dtype == "category":
        return Column(name, dtype, list(map(plain, series.cat.categories)), series.cat.ordered)
    if _kind(series) in _NUMBER_KINDS:
        return Column(name, dtype)
    return Column(name, dtype, sorted(set(map(plain, series.dropna().unique())), key=str))


def _by_name(argument: str, frame: Any) -> dict[Any, Any]:
    names = list(map(plain, frame.columns))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{argument} has several columns named {repeated[0]!r}. Rename them.")
    return {name: frame.iloc[:, k] for k, name in enumerate(names)}


def describe(
    argument: str, frame: Any, all_numbers: bool = False, wanted: Any = None
) -> list[Column]:
    """The columns that a model can use. Identifiers and dates are left out, and logged.

    The column named `wanted` stays in any case, and with `all_numbers` so do all of numbers.
    """
    given = _by_name(argument, frame)
    reasons = {
        name: None
        if name == wanted or (all_numbers and _kind(series) in _NUMBER_KINDS)
        else _why_left_out(name, series)
        for name, series in given.items()
    }
    left_out = ", ".join(f"{name!r} ({why})" for name, why in reasons.items() if why)
    if all(reasons.values()):
        if all(_kind(series) in _NUMBER_KINDS for series in given.values()) and given:
            return [column_of(name, series) for name, series in given.items()]
        raise ValueError(f"{argument} has no column of numbers or categories. {left_out}")
    if left_out:
        _log.warning("These columns of %s are left out: %s.", argument, left_out)
    return [column_of(name, series) for name, series in given.items() if not reasons[name]]


def codes_of(series: Any, levels: list[Any]) -> Any:
    """The place of each value among the `levels`, or -1."""
    found, distinct = series.factorize()
    places = {level: k for k, level in enumerate(levels)}
    return np.array([places.get(plain(value), -1) for value in distinct], int)[found]


def encode(argument: str, frame: Any, columns: list[Column]) -> Tensor:
    """The `columns` of `frame`, by name, as floats (N, D). An unknown category has the code -1."""
    given = _by_name(argument, frame)
    if absent := [column.name for column in columns if column.name not in given]:
        raise ValueError(f"{argument} lacks the columns {absent}; it has {list(given)}.")
    missing = {column.name: int(given[column.name].isna().sum()) for column in columns}
    if any(missing.values()):
        where = ", ".join(f"{count} in {name!r}" for name, count in missing.items() if count)
        raise ValueError(
            f"{argument} has NaN or missing values: {where}. Fill them, leave those columns out, "
            "or drop the rows with dropna()."
        )
    types = [column.dtype.lower() for column in columns if column.levels is None]
    single = all(re.fullmatch(r"bool.*|float(16|32)|u?int(8|16)", dtype) for dtype in types)
    numbers = np.empty((len(frame), len(columns)), np.float32 if single else np.float64)
    for k, (name, _, levels, _) in enumerate(columns):
        if levels is None and _kind(given[name]) not in _NUMBER_KINDS:
            raise TypeError(f"Column {name!r} of {argument} must hold numbers. Convert it.")
        numbers[:, k] = given[name] if levels is None else codes_of(given[name], levels)
    return torch.from_numpy(numbers)


def decode(numbers: Tensor, columns: list[Column]) -> Any:
    """The inverse of `encode`, for values that are valid in their columns."""
    pandas, parts = _checks.require("pandas", "tables"), {}
    for (name, dtype, levels, ordered), values in zip(columns, numbers.T.numpy(), strict=True):
        if levels is not None:
            values = pandas.Categorical.from_codes(values.astype(int), levels, ordered)
        parts[name] = pandas.Series(values).astype(dtype)
    return pandas.DataFrame(parts)
