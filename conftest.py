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
    parser.addoption(
        "--device", default="cpu", help="run the tests that take a device on this one, or on sim"
    )


def pytest_configure(config):
    os.environ.setdefault("MPLBACKEND", "agg")
    # For the workers of `-n`, whose idle threads would spin on each other's cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    if config.getoption("--device") in ("cpu", "sim"):
        os.environ["TRITON_INTERPRET"] = "1"
    if config.getoption("--device") == "sim":
        from tests.devices import simdevice

        simdevice.with_triton()


def pytest_ignore_collect(collection_path, config):
    """tests/devices is for other devices than the CPU, and its counts for the simulated one."""
    name = config.getoption("--device")
    needs_sim = collection_path.name in ("simdevice.py", "test_traffic.py")
    return (
        (needs_sim and name != "sim") or (collection_path.name, name) == ("devices", "cpu") or None
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device") != "cpu":
        items[:] = [item for item in items if "device" in getattr(item, "fixturenames", ())]


@pytest.fixture
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture
def limits():
    """Call it with fields of `route.Limits`, to change them for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda **changes: stack.enter_context(route.overridden(**changes))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def tf32():
    """Call it to switch CUDA's TF32 products on for the rest of the test."""
    before = torch.backends.cuda.matmul.fp32_precision
    yield lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
    torch.backends.cuda.matmul.fp32_precision = before
