"""Dates that are written as text."""

import re
import sys
import warnings
from typing import Any

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d\d(\d\d)?|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})([ T].*)?",
    re.IGNORECASE,
)


def looks_like_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def readings(series: Any) -> list[Any]:
    """The different Series of dates that a column of text may stand for.

    There is none if a cell is no date or lacks its century. There are two if no cell shows whether
    the day or the month comes first.
    """
    pandas, texts = sys.modules["pandas"], series.dropna().unique()
    if not len(texts) or not all(looks_like_date(t) and re.search(r"\d{4}", t) for t in texts):
        return []
    found: list[Any] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pandas warns where it cannot follow `dayfirst`.
        guess = pandas.tseries.api.guess_datetime_format
        forms = [guess(text, dayfirst) for text in texts[:3] for dayfirst in (False, True)]
        if re.match(r"\d{4}", texts[0]):  # Nobody writes the year first, and then the day.
            forms = ["ISO8601", forms[0]]
        for form in filter(None, dict.fromkeys(forms)):
            try:
                dates = pandas.to_datetime(series, format=form)
            except ValueError:
                continue
            if dates.dtype != object and not any(dates.equals(other) for other in found):
                found.append(dates)
    return found
