"""Objects pickled by version 0.1 open, and give the numbers that they gave then."""

from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

# For each name: the object, its arguments, and its result in that version.
STORED = torch.load(Path(__file__).with_name("pickles_0_1.pt"), weights_only=False)


@pytest.mark.parametrize("name", STORED)
def test_gives_the_same_numbers(name):
    thing, arguments, expected = STORED[name]
    result = torch.as_tensor(getattr(thing, "predict", thing)(*arguments))
    # Sinkhorn's value is settled only as far as its tolerance.
    assert_close(result, expected, rtol=1e-4 if "entropic" in name else 1e-6, atol=1e-6)
    assert repr(thing).startswith(type(thing).__name__)
