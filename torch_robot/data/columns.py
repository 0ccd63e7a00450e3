"""Which columns of a DataFrame are numbers, which are categories, and which are of no use."""

import ast
import datetime
import decimal
import logging
import re
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_robot import _checks
from torch_robot._types import plain
from torch_robot.data.dates import looks_like_date

_log = logging.getLogger(__name__)
KINDS = ("number", "category", "skip")
# A column with no more values than this is never taken for an identifier by their number alone.
_FEW_VALUES = 20
_IDENTIFIER_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|rownames)|index|unnamed: 0)|.*[a-z]I[dD]")
_INDEX_NAME = re.compile(r".*[\W_]index", re.IGNORECASE)  # A row_index, or a price_index.
# These are the names that `pandas.api.types.infer_dtype` gives.
_NUMBER_TYPES = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_TIME_TYPES = ("date", "time", "period")
# A checkpoint stores categories of these types as text, which these functions read again.
FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "decimal": decimal.Decimal,
    "bytes": ast.literal_eval,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


class Column(NamedTuple):
    """A column of a DataFrame, in plain values that a checkpoint can store."""

    name: Any
    dtype: str
    levels: list[Any] | None = None  # The categories, in the order of their codes.
    ordered: bool = False
    # The type of the values, which a `dtype` such as "category" or "object" does not tell.
    value_type: str | None = None


def is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def _inferred_type(values: Any) -> str:
    if str(values.dtype).startswith("decimal"):  # Older versions of pandas do not know Arrow's.
        return "decimal"
    return str(sys.modules["pandas"].api.types.infer_dtype(values))


def holds_numbers(series: Any) -> bool:
    return _inferred_type(series) in _NUMBER_TYPES


def _numbers_the_rows(name: Any, values: Any) -> bool:
    """Whether whole numbers that all differ are row numbers, of which some may be dropped."""
    values = values.astype(float)
    if _INDEX_NAME.fullmatch(str(name)):
        values = values.sort_values()
    elif len(values) <= _FEW_VALUES:
        return False
    return bool(values.is_monotonic_increasing and values.diff().median() == 1)


def _why_left_out(name: Any, series: Any) -> str | None:
    """What makes a column useless to a model, if anything does."""
    inferred, values = _inferred_type(series), series.dropna()
    if not len(values):
        return "it is empty"
    if inferred.startswith(_TIME_TYPES):
        return "a date or time"
    if inferred == "string" and all(map(looks_like_date, values.iloc[:100])):
        return "a date or time"
    numbers = inferred in _NUMBER_TYPES
    if inferred == "boolean" or (numbers and (values.astype(float) % 1 != 0).any()):
        return None
    try:
        distinct = values.nunique()
    except (TypeError, NotImplementedError):
        return "it holds lists or other objects"
    many, unique = distinct > _FEW_VALUES, distinct == len(values)
    if _IDENTIFIER_NAME.fullmatch(str(name)) and (many or unique):
        return "an identifier"
    if numbers:
        return "an identifier" if unique and _numbers_the_rows(name, values) else None
    return "an identifier or free text" if many and distinct > len(values) / 2 else None


def _type_of_categories(values: Any) -> str:
    inferred = _inferred_type(values)
    is_uniform = len(set(map(type, values))) == 1  # Pandas counts datetimes among dates too.
    return inferred if inferred in FROM_TEXT and is_uniform else str(values.dtype)


def _categories(name: Any, series: Any) -> Column:
    if (dtype := str(series.dtype)) == "category":
        values = series.cat.categories
        levels = list(map(plain, values))
        return Column(name, dtype, levels, series.cat.ordered, _type_of_categories(values))
    values = sys.modules["pandas"].Index(list(series.dropna().unique()), tupleize_cols=False)
    levels = sorted(set(map(plain, values)), key=float if holds_numbers(values) else str)
    return Column(name, dtype, levels, value_type=_type_of_categories(values))


def column_of(name: Any, series: Any, kind: str | None = None) -> Column:
    """Describe `series` as numbers or as categories. Its values decide if `kind` is None."""
    if kind != "category" and holds_numbers(series):
        return Column(name, str(series.dtype), value_type=_inferred_type(series))
    if kind == "number":
        return Column(name, "float64", value_type="text")
    try:
        return _categories(name, series)
    except (TypeError, NotImplementedError):
        raise TypeError(
            f"Column {name!r} holds lists or other objects, which cannot be categories. Convert it "
            "to text, or skip it."
        ) from None


def _with_nan_as_gap(series: Any) -> Any:
    """Arrow's floats and pandas' nullable ones can hold NaN, which pandas does not call missing."""
    if series.dtype.kind != "f" or isinstance(series.dtype, np.dtype):
        return series
    return series.mask(np.isnan(series.to_numpy(dtype=float, na_value=np.nan)))


def by_name(argument: str, frame: Any) -> dict[Any, Any]:
    names = list(map(plain, frame.columns))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{argument} has several columns named {repeated[0]!r}. Rename them.")
    return {name: _with_nan_as_gap(frame.iloc[:, k]) for k, name in enumerate(names)}


def checked_kinds(kinds: Any, names: Sequence[Any]) -> dict[Any, str]:
    """The user's `kinds`, keyed by the columns' own `names`. "2" finds a column named 2."""
    if kinds is None:
        return {}
    if not isinstance(kinds, Mapping):
        raise TypeError(f"kinds must be a dict from columns to one of {KINDS}; got {kinds!r}.")
    known = {str(name): name for name in names} | {name: name for name in names}
    if unknown := [name for name in kinds if plain(name) not in known]:
        raise ValueError(f"kinds has {unknown}, but the columns are {str(list(names))[:400]}.")
    return {
        known[plain(name)]: _checks.one_of(f"kinds[{name!r}]", kind, KINDS)
        for name, kind in kinds.items()
    }


def kinds_of_array(kinds: Any, shape: tuple[int, ...]) -> dict[Any, str]:
    """The user's `kinds` for data without column names, whose samples have this `shape`."""
    if kinds and len(shape) != 1:
        raise ValueError(f"kinds is for tables (N, D), and these samples have the shape {shape}.")
    checked = checked_kinds(kinds, range(shape[0]) if kinds else ())
    if "skip" in checked.values():
        raise ValueError("kinds can skip a column only in a DataFrame. Remove it from the array.")
    return checked


def places_of(kind: str, kinds: Mapping[Any, str], columns: Sequence[Column] = ()) -> list[int]:
    """The places of the columns that the checked `kinds` declare as `kind`.

    An array has no `columns`, and its `kinds` are keyed by place.
    """
    if not columns:
        return sorted(place for place, declared in kinds.items() if declared == kind)
    return [k for k, column in enumerate(columns) if kinds.get(column.name) == kind]


def describe(
    argument: str, frame: Any, kinds: Any = None, all_numbers: bool = False, wanted: Any = None
) -> list[Column]:
    """The columns that a model can use. Identifiers and dates are left out, and logged.

    The user's `kinds` override those guesses. The column named `wanted` stays in any case, and
    with `all_numbers` so does every column of numbers.
    """
    given = by_name(argument, frame)
    kinds = checked_kinds(kinds, list(given))
    given = {name: series for name, series in given.items() if kinds.get(name) != "skip"}
    numeric = [name for name in given if holds_numbers(given[name]) and given[name].notna().any()]
    settled = {*kinds, wanted, *(numeric if all_numbers else ())}
    guessed = [name for name in given if name not in settled]
    reasons = {name: why for name in guessed if (why := _why_left_out(name, given[name]))}
    if len(reasons) == len(numeric) == len(given):  # There would be nothing else to model.
        reasons = {}
    left_out = ", ".join(f"{name!r} ({why})" for name, why in reasons.items())
    if len(reasons) == len(given):
        raise ValueError(f"{argument} has no column of numbers or categories. {left_out}")
    if reasons:
        _log.warning(
            "These columns of %s are left out: %s. In fit and find_outliers, kinds overrides this.",
            argument,
            left_out,
        )
    return [column_of(n, series, kinds.get(n)) for n, series in given.items() if n not in reasons]


def text_columns(columns: Sequence[Column]) -> list[int]:
    return [k for k, column in enumerate(columns) if column.levels is not None]
