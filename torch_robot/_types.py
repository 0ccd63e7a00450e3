"""The type of an array, and plain values in place of NumPy's and pandas' own."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def plain(value: Any) -> Any:
    """`value` as a Python number or string, which a checkpoint can store."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in (bool, int, float, str) else str(value)
