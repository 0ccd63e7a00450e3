"""Two DataFrames are compared by the names of their columns."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr

FRAME = pd.DataFrame(np.random.default_rng(0).normal([0, 5, 10], size=(40, 3)), columns=[*"uvw"])
CALLS = {
    "solve": lambda x, y: tr.solve(x, y, 3).value,
    "loss": tr.RobustWassersteinLoss("auto"),
    "sliced": tr.nn.SlicedRobustLoss(3, projections=torch.eye(3)),
    "critic": lambda x, y: tr.solve(y + 1, y, 3).critic()(x),
    "barycenter": lambda x, y: tr.barycenter([y, x], 3),
    "outliers": lambda x, y: tr.stats.find_outliers(x, y).scores,
    "sensitivity": lambda x, y: tr.stats.sensitivity_curve(y, x, 30),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_columns_are_aligned_or_refused(call):
    truth = call(FRAME, FRAME)
    assert_close(call(FRAME[[*"wuv"]], FRAME), truth)
    assert_close(call(FRAME.set_axis([*"abc"], axis=1), FRAME), truth)
    with pytest.raises(ValueError, match="cannot be matched by name"):
        call(FRAME.set_axis([*"vuz"], axis=1), FRAME)
