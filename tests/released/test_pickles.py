"""Objects pickled by version 0.1 open, and give the numbers that they gave then."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_robot as tr

# For each name: the object, its arguments, and its result in that version.
STORED = torch.load(Path(__file__).with_name("pickles_0_1.pt"), weights_only=False)


@pytest.mark.parametrize("name", STORED)
def test_gives_the_same_numbers(name):
    thing, arguments, expected = STORED[name]
    result = torch.as_tensor(getattr(thing, "predict", thing)(*arguments))
    # Sinkhorn's value is settled only as far as its tolerance.
    assert_close(result, expected, rtol=1e-4 if "entropic" in name else 1e-6, atol=1e-6)
    assert repr(thing).startswith(type(thing).__name__)


X, Y, AUTOMATIC = torch.load(Path(__file__).with_name("auto_losses_3.pt"), weights_only=False)


@pytest.mark.parametrize("name", AUTOMATIC)
def test_a_model_with_an_automatic_lam_opens_from_its_pickle_and_its_state_dict(name):
    content, state, expected = AUTOMATIC[name]
    opened = pickle.loads(content)
    loaded, again = (torch.nn.ModuleDict({"loss": tr.RobustWassersteinLoss("auto")}) for _ in "ab")
    loaded.load_state_dict(state)
    again.load_state_dict(opened.state_dict())
    for model in (opened, loaded, again):
        assert_close(model.loss((2 * X).requires_grad_(), 3 * Y), expected)
