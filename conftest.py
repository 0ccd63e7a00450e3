"""Settings for the tests and for the examples in docstrings."""

import contextlib
import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_robot.transport import route

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="device for the tests that take one")


def pytest_configure(config):
    os.environ.setdefault("MPLBACKEND", "agg")
    if config.getoption("--device") == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture
def limits():
    """Call it with fields of `route.Limits`, to change them for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(route.overridden(**changes))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
