"""Whether a table writes its decimals with a point or with a comma."""

import itertools
import logging
import re
from pathlib import Path

from torch_robot.data import cells
from torch_robot.data.cells import is_numeric
from torch_robot.data.delimited import Row

_log = logging.getLogger(__name__)
_EITHER_WAY = re.compile(r"\D?[1-9]\d{0,2}[.,]\d{3}")


def _mark_shown_by(cell: str) -> str | None:
    """The decimal mark of a number that can be read in one way only, if it shows the mark."""
    marks = re.findall(r"[.,]", cell)
    if not marks or _EITHER_WAY.fullmatch(cell):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:  # They group thousands.
        return "," if marks[0] == "." else "."
    return str(marks[-1])


def _log_borrowed_mark(path: Path, rows: list[Row], mark: str) -> None:
    """Log a column whose separators count as thousands only because of another column's mark."""
    for column in itertools.zip_longest(*(row.cells for row in rows), fillvalue=""):
        doubtful = [cell for cell in column if _EITHER_WAY.fullmatch(cell) and mark not in cell]
        if doubtful and not any(map(_mark_shown_by, column)):
            _log.warning(
                "%s, line %d: %r is read as %d, because another column has %r as its decimal "
                "mark. If that is wrong, use one mark in all columns.",
                path,
                rows[column.index(doubtful[0])].line,
                doubtful[0],
                cells.number(doubtful[0], mark),
                mark,
            )


def _written_number(cell: str) -> str:
    """`cell` with a plain sign if it is a number that was written as text, and otherwise ""."""
    is_written = type(cell) is not cells.StoredNumber and is_numeric(cell)
    return cells.with_plain_sign(cell) if is_written else ""


def has_mark(given: list[str]) -> bool:
    """Whether a number among these cells is written with a point or a comma."""
    joined = "".join(given)
    if "." not in joined and "," not in joined:  # Most rows of whole numbers end here, quickly.
        return False
    return any("." in number or "," in number for number in map(_written_number, given))


def decimal_mark(path: Path, rows: list[Row], delimiter: str | None) -> str:
    """The mark of the first cell that can be read in one way only. Other cells must then agree."""
    rows = [Row(row.line, list(map(_written_number, row.cells))) for row in rows]
    doubtful: dict[str, tuple[int, str]] = {}
    whole = False
    for row in rows:
        for cell in filter(None, row.cells):
            if mark := _mark_shown_by(cell):
                _log_borrowed_mark(path, rows, mark)
                return mark
            if _EITHER_WAY.fullmatch(cell):
                doubtful.setdefault(cell[-4], (row.line, cell))
            else:
                whole = True
    # Files with semicolons mostly have decimal commas, and others decimal points.
    usual, other = ",." if delimiter == ";" else ".,"
    if other in doubtful and (other == "," or whole):
        line, cell = doubtful[other]
        raise ValueError(
            f"{path}, line {line}: the {'comma' if other == ',' else 'point'} in {cell!r} may mark "
            "decimals or thousands, so it is ambiguous. Save the file with commas between cells, "
            "decimal points and no thousands separators."
        )
    return usual if usual in doubtful else "."
