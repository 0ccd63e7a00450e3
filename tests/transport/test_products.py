"""Cost matrices in many dimensions, through each library that may multiply them."""

import pytest
import torch
from torch.testing import assert_close

from torch_robot.transport.cost import numba_matrix


@pytest.fixture(params=["none", "bf16"])
def precision(request):
    settings = torch.backends.mkldnn.matmul
    before, settings.fp32_precision = settings.fp32_precision, request.param
    yield
    settings.fp32_precision = before


@pytest.mark.parametrize("by_onednn", [False, True])
def test_products_in_strips_keep_their_digits(monkeypatch, by_onednn, precision):
    monkeypatch.setattr(numba_matrix, "_prefers_onednn", lambda: by_onednn)
    monkeypatch.setattr(numba_matrix, "_LONGEST_PRODUCT", 2**24)
    x, y = torch.randn(1, 700, 400), torch.randn(1, 500, 400)
    with torch.autocast("cpu"):
        costs = numba_matrix.metric_costs(x.numpy(), y.numpy(), 2, 1.0)
    assert_close(torch.from_numpy(costs), torch.cdist(x.double(), y.double()).float())
