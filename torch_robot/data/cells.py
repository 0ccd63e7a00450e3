"""Single cells of a table: what counts as a number, in either decimal mark, and what as missing."""

import math
import re

# Typographic minus signs, and the spaces and apostrophes that group thousands.
_MINUS, _GROUPING = "\u2212\u2013", " \u00a0\u202f\u2009'\u2019"
_LIKE_A_NUMBER = re.compile(rf"[-+]?[.,]?\d[\d.,{_GROUPING}]*([eE][-+]?\d+)?")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{other}{_GROUPING}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
# What a spreadsheet shows in place of a number: #N/A, #DIV/0!, or ##### if the column is narrow.
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#{3,}")
_DECORATED_NUMBER = re.compile(
    r"[<>≤≥~$€£]=?\s*[-+]?[\d.,]+|[-+]?[\d.,]+\s*[%$€£]|[-+]?inf(inity)?"
)
BOOLEANS = {"true": 1.0, "false": 0.0}
MISSING_TEXT = {"", "na", "n/a", "nan", "null", "#n/a", "?"}
# In a column of text these may be categories.
MISSING_NUMBER = MISSING_TEXT | {"none", "<na>", "-nan", "-", "."}

# Accountants write a negative number in brackets, and some systems put the minus sign last.
_NEGATIVE = re.compile(rf"\(([\d.,{_GROUPING}]+)\)|([\d.,{_GROUPING}]+)[-{_MINUS}]")


class StoredNumber(str):
    """A cell that a workbook stores as a number, so that no decimal mark applies to it."""


class CellError(ValueError):
    """An error whose message completes a sentence about one cell, such as "is too large"."""


def is_negative_by_custom(cell: str) -> bool:
    """Whether `cell` is written like `(0.25)` or `0.25-`."""
    return bool(_NEGATIVE.fullmatch(cell))


def with_plain_sign(cell: str) -> str:
    """Write any form of a negative number with a leading hyphen."""
    if negative := _NEGATIVE.fullmatch(cell):
        return f"-{(negative[1] or negative[2]).strip()}"
    return re.sub(f"[{_MINUS}]", "-", cell)


def is_numeric(cell: str) -> bool:
    """Whether `cell` is a number in one of the decimal marks. A date such as 1.2.2020 is not."""
    if not _LIKE_A_NUMBER.fullmatch(text := with_plain_sign(cell)):
        return cell.lower() in BOOLEANS
    return any(form.fullmatch(text) for form in _NUMBER.values())


def is_spoilt_number(cell: str) -> bool:
    """Whether `cell` stands where a number should, as `<0.01` or `#DIV/0!` do."""
    return bool(SPREADSHEET_ERROR.fullmatch(cell) or _DECORATED_NUMBER.fullmatch(cell.lower()))


def is_word(cell: str) -> bool:
    """Whether `cell` could be the name of a column, and not a value in a column of numbers."""
    return not (is_numeric(cell) or is_spoilt_number(cell) or cell.lower() in MISSING_NUMBER)


def number(cell: str, mark: str) -> float:
    """The value of `cell`, where `mark` is the decimal mark."""
    text = with_plain_sign(cell)
    if cell.lower() in BOOLEANS:
        return BOOLEANS[cell.lower()]
    if cell.lower() in MISSING_NUMBER:
        raise CellError("is a missing value. Fill it in, or remove the row")
    if not _LIKE_A_NUMBER.fullmatch(text):
        raise CellError("is not a number. Correct it, or leave its column out")
    if not _NUMBER[mark].fullmatch(text):
        raise CellError(f"does not fit the decimal mark {mark!r} of other cells. Use one mark")
    value = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(mark, "."))
    if not math.isfinite(value):
        raise CellError("is too large")
    return value


def plain_numbers(cells: list[str], mark: str) -> list[float] | None:
    """The values of `cells`, quickly, if they are all written as Python writes finite numbers."""
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    is_plain = mark == "." and math.isfinite(sum(values)) and "_" not in "".join(cells)
    return values if is_plain else None
