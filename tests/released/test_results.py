"""Results, modules and exported programs stored by the releases open, and are whole."""

import io
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.reference import gradients
from tests.released.store_results import fields

STORED = {"results": {}, "modules": {}, "programs": {}}
for path in sorted(Path(__file__).parent.glob("results_*.pt")):
    for part, things in torch.load(path, weights_only=False).items():
        STORED[part] |= {f"{path.stem}, {name}": thing for name, thing in things.items()}


def opened(content):
    return torch.load(io.BytesIO(content), weights_only=False)


@pytest.mark.parametrize("name", STORED["results"])
def test_a_result_has_every_field(name):
    content, expected = STORED["results"][name]
    for field, value in fields(opened(content)).items():
        if isinstance(value, str) or value is None:
            assert value == expected[field]
        else:
            assert_close(value, expected[field], equal_nan=True)


@pytest.mark.parametrize("name", STORED["modules"])
def test_a_module_gives_the_same_numbers(name):
    content, state, arguments, expected = STORED["modules"][name]
    module = opened(content)
    module.load_state_dict(state)
    assert_close(module(*arguments), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="An older torch cannot read the programs.")
@pytest.mark.parametrize("name", STORED["programs"])
def test_an_exported_program_gives_the_same_value_and_gradient(name):
    content, (x, y), expected = STORED["programs"][name]
    program = torch.export.load(io.BytesIO(content)).module()
    assert_close(gradients(lambda x: program(x, y), x), expected, atol=1e-4, rtol=1e-3)
