"""Writing CSV files whose text stays text in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

# A spreadsheet runs such a cell as a formula, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r\n])")


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unguarded(cell: str) -> str:
    """Remove the apostrophe that `write_csv` has put before `cell`, if it has one."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_csv(path: Path, names: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    # Text is quoted, since a spreadsheet may split at semicolons too, and so start a new cell.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_guarded, row) for part in ([names], rows) for row in part)
    content = text.getvalue()
    # Excel reads a file as UTF-8 only if it has a byte-order mark.
    path.write_text(content, "ascii" if content.isascii() else "utf-8-sig", "backslashreplace")
