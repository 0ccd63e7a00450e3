"""Tables with named columns, such as DataFrames, whose columns must line up with another's."""

from typing import Any


def column_names(table: Any) -> list[Any] | None:
    columns = getattr(table, "columns", None)
    return list(columns) if columns is not None and hasattr(table, "dtypes") else None


def in_order_of(name: str, table: Any, other: str, names: list[Any] | None) -> Any:
    """`table` with its columns in the order of `names`, which are those of the table `other`.

    Columns are compared by position if either has no names, or if the names that the two share are
    already in the same places.
    """
    own = column_names(table)
    if own is None or names is None or own == names:
        return table
    if len(set(own)) == len(own) == len(names) and set(own) == set(names):
        return table[names]
    if any(column in names and names[k : k + 1] != [column] for k, column in enumerate(own)):
        raise ValueError(
            f"{name} has the columns {own}, and {other} has {names}, so they cannot be matched by "
            "name. Select the same columns from both, or pass arrays to compare by position."
        )
    return table
