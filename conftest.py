"""Settings for the tests and for the examples in docstrings."""

import contextlib
import os
import signal

import pytest
import torch

from tests.optional import missing_package
from torch_robot.transport import route


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="run the tests that take a device on this one, or on sim"
    )
    parser.addoption("--slow", action="store_true", help="run the tests marked slow, and no others")


def pytest_configure(config):
    if config.getoption("dist", None) == "load":  # What `-n` chooses. Some tests are far longer.
        config.option.dist = "worksteal"
    # A background job starts with Ctrl-C ignored, and the tests of Ctrl-C would then never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.setdefault("MPLBACKEND", "agg")
    # For the workers of `-n`, whose idle threads would spin on each other's cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    if config.getoption("--device") == "sim":
        from tests.devices import simcuda

        simcuda.install()
    elif config.getoption("--device") == "cpu":
        from tests.emulator import launcher

        launcher.install()


def pytest_ignore_collect(collection_path, config):
    """tests/devices is for other devices than the CPU, and its counts for the simulated one."""
    name = config.getoption("--device")
    needs_sim = collection_path.name.startswith(("sim", "test_traffic", "test_cuda", "test_memory"))
    return (
        (needs_sim and name != "sim") or (collection_path.name, name) == ("devices", "cpu") or None
    )


def pytest_collection_modifyitems(config, items):
    slow = config.getoption("--slow")
    items[:] = [item for item in items if (item.get_closest_marker("slow") is not None) == slow]
    if config.getoption("--device") != "cpu":
        items[:] = [item for item in items if "device" in getattr(item, "fixturenames", ())]


def _skip_if_a_package_is_missing(report, node, call):
    if report.failed and call.excinfo and (name := missing_package(call.excinfo.value)):
        report.outcome, report.longrepr = "skipped", (str(node.path), 0, f"It needs {name}.")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return _skip_if_a_package_is_missing(report, collector, getattr(report, "call", None))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _skip_if_a_package_is_missing((yield), item, call)


@pytest.fixture
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture
def limits():
    """Call it with fields of `Limits`, to change them for the rest of the test."""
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
