"""Settings for the tests and for the examples in docstrings."""

import hashlib
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent

# Numba's cache misses an edit to a function that a kernel calls from another file, so each
# version of the kernels gets a cache of its own.
_sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("torch_robot/kernels/cpu/*.py")))
os.environ["NUMBA_CACHE_DIR"] = str(ROOT / ".numba_cache" / hashlib.sha1(_sources).hexdigest())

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
    # Set here, because naming these classes in pyproject.toml would import Numba too early.
    for category in ("ConvergenceWarning", "ZeroGradientWarning"):
        config.addinivalue_line("filterwarnings", f"error::torch_robot.{category}")


@pytest.fixture
def device(request):
    import torch

    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seed():
    import torch

    torch.manual_seed(0)
