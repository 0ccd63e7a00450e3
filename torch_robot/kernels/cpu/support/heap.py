"""A binary min-heap in two arrays, `keys` and `items`, whose size the caller keeps."""

from torch_robot._types import Array
from torch_robot.kernels.cpu.support.jit import inline


@inline
def push(keys: Array, items: Array, size: int, key: float, item: int) -> int:
    """Add an entry, and return the new size."""
    slot = size
    while slot > 0:
        parent = (slot - 1) >> 1
        if keys[parent] <= key:
            break
        keys[slot], items[slot] = keys[parent], items[parent]
        slot = parent
    keys[slot], items[slot] = key, item
    return size + 1


@inline
def replace(keys: Array, items: Array, size: int, key: float, item: int) -> None:
    """Put an entry in the place of the one at position 0, which has the least key."""
    slot, child = 0, 1
    while child < size:
        child += child + 1 < size and keys[child + 1] < keys[child]
        if key <= keys[child]:
            break
        keys[slot], items[slot] = keys[child], items[child]
        slot, child = child, 2 * child + 1
    keys[slot], items[slot] = key, item


@inline
def pop(keys: Array, items: Array, size: int) -> int:
    """Remove the entry at position 0, which has the least key, and return the new size."""
    size -= 1
    key, item = keys[size], items[size]
    slot, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if key <= keys[child]:
            break
        keys[slot], items[slot] = keys[child], items[child]
        slot, child = child, 2 * child + 1
    keys[slot], items[slot] = key, item
    return size
