"""The kernels' stand-ins for `np.empty` and `np.finfo`."""

import numba
import numpy as np
import pytest

from torch_robot.kernels.cpu.support.arrays import empty, limits_of


@numba.njit
def empties(shape, like):
    return empty(shape, like.dtype), empty(shape, np.uint32)


@pytest.mark.parametrize("shape", [0, 5, (2, 3, 4)])
def test_empty_has_numpys_layout(shape):
    made = empties(shape, np.ones(1, np.float64))
    for ours, dtype in zip(made, [np.float64, np.uint32], strict=True):
        theirs = np.empty(shape, dtype)
        assert (ours.shape, ours.dtype, ours.flags.c_contiguous) == (theirs.shape, dtype, True)


def test_empty_refuses_a_negative_size():
    with pytest.raises(ValueError, match="negative"):
        empties(-1, np.ones(1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_limits_are_numpys(dtype):
    ours, theirs = numba.njit(lambda array: limits_of(array))(np.ones(1, dtype)), np.finfo(dtype)
    assert ours == (theirs.eps, theirs.tiny, theirs.max)
