"""Reading a table whose gaps are kept, where a short or an empty row may mean several things."""

from torch_robot.data.body import TableLayout
from torch_robot.data.delimited import Row, Sheet


def _check_short_rows(layout: TableLayout, rows: list[Row]) -> None:
    """Log the rows that end early. Between spaces, nothing shows which cell such a row lacks."""
    lines = [row.line for row in rows if row.written < layout.width]
    if lines and layout.delimiter == " ":
        raise ValueError(
            f"{layout.path}, line {lines[0]}: it has fewer than {layout.width} cells, and spaces "
            "do not show which are missing. Write NA for each missing value, or save the file "
            "with commas between cells."
        )
    layout.log_rows(lines, "ends early, so its last values are read as missing")


def _samples_among(empty: list[Row], filled: list[Row], layout: TableLayout) -> list[Row]:
    """Those of the `empty` rows that are samples without any value, and not mere spacing.

    Such a sample has all its delimiters, and is plausible only if every column has gaps.
    """
    delimited = [row for row in empty if row.written >= layout.width]
    columns = zip(*(row.cells for row in filled), strict=True)
    if delimited and (layout.width == 1 or all("" in column for column in columns)):
        layout.log_rows([row.line for row in delimited], "is empty, and is read as missing values")
        return delimited
    # In a single column, a spreadsheet saves a gap as a blank line.
    doubtful = empty if layout.width == 1 else delimited
    layout.log_rows(
        [row.line for row in doubtful], "is empty, and is skipped. Write NA in it to keep it"
    )
    return []


def rows_with_gaps(layout: TableLayout, sheet: Sheet) -> list[Row]:
    rows = list(layout.body(sheet.rows, with_empty=True))
    if not (filled := [row for row in rows if any(row.cells)]):
        return []
    _check_short_rows(layout, filled)
    # Spreadsheets often leave empty rows at the end, which are never samples.
    empty = [row for row in rows if row.line < filled[-1].line and not any(row.cells)]
    return sorted(filled + _samples_among(empty, filled, layout))
