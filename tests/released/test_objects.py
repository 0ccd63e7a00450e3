"""Every kind of public object that the releases could pickle opens, and behaves as it did."""

import dataclasses
import io
import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr
from tests.released.store_objects import behaviour

STORED = {
    f"{release}: {name}": entry
    for release in (1, 2, 3, 4)
    for name, entry in torch.load(
        Path(__file__).with_name(f"objects_{release}.pt"), weights_only=False
    ).items()
}
# A traced result is solved when it is opened, and its optimal potentials are not unique.
del STORED["1: traced"][1]["potentials"]
# The second release corrected this loss.
del STORED["1: RWGANN"][1]["loss"]


def assert_alike(found, expected):
    for name, value in expected.items():
        if isinstance(value, str) or value is None or dataclasses.is_dataclass(value):
            assert found[name] == value
        else:
            assert_close(found[name], value, equal_nan=True, atol=1e-5, rtol=1e-4, msg=name)


@pytest.mark.filterwarnings("ignore:This problem was solved exactly")
@pytest.mark.parametrize("name", STORED)
def test_opens_and_behaves_as_it_did(name):
    content, expected = STORED[name]
    assert_alike(behaviour(thing := pickle.loads(content)), expected)
    assert repr(thing)
    if isinstance(thing, tr.Transport):
        torch.save(thing, file := io.BytesIO())
        again = torch.load(io.BytesIO(file.getvalue()), weights_only="callable" not in name)
        assert_alike(behaviour(again), expected)
        assert repr(again) == repr(thing)
