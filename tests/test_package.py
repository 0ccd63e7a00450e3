"""The shape of the package: its floors, its names, and what importing it does."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_robot as tr

PACKAGE = Path(tr.__file__).parent
FLOORS = [
    {"_checks", "_compat", "_devices", "_progress"},
    {"_random", "_distributed", "_pictures", "_precision", "_repr"},
    {"kernels"},
    {"transport"},
    {"_scale"},
    {"nn"},
    {"stats", "gan"},
    {"data", "plot"},
    {"__init__"},
    {"_checkup"},
    {"cli"},
    {"__main__"},
]
FLOOR = {name: height for height, names in enumerate(FLOORS) for name in names}
# A released name is never taken away.
NAMES = {
    tr: "ConvergenceWarning RobustWassersteinLoss Transport ZeroGradientWarning barycenter data "
    "gan match nn plot select_lambda solve solve_cost stats",
    tr.nn: "BoundedCritic LambdaSchedule LipschitzConvNet LipschitzMLP RobustMatching "
    "RobustWassersteinLoss SlicedRobustLoss clip_weights gradient_penalty",
    tr.gan: "CheckpointError METHODS Objective Primal RWGAN1 RWGAN2 RWGANB RWGAND RWGANMatched "
    "RWGANN Trainer WGAN fit load",
    tr.stats: "ConcentrationCurves DomainAdapter Estimate Interval LambdaPath LognormalSum "
    "Outliers RobustRegressor Stable bootstrap capped_spread concentration_bound "
    "concentration_curves find_outliers lambda_path mean_rate merwe mrwe select_lambda "
    "sensitivity_curve talagrand_bound",
    tr.data: "Sample domain_shift fashion_mnist gaussian_clouds linear_regression load "
    "lognormal_sums stable toy_line",
    tr.plot: "history lambda_selection sample_grid sensitivity transport_plan",
}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, part, *_ = f"{prefix}{alias.name}.__init__".split(".")
                if package == "torch_robot":
                    yield part


def test_imports_only_go_down():
    links = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), part)
        for path in PACKAGE.rglob("*.py")
        for part in imported_parts(path)
    }
    assert ("gan", "transport") in links
    assert not [(high, low) for high, low in links if high != low and FLOOR[high] <= FLOOR[low]]


def test_private_names_of_other_packages_stay_in_one_file():
    private = re.compile(r"\b(torch|numba|forward_ad)(\.\w+)*\._[a-zA-Z]|numba\.core|\b_nrt\b")
    users = {path.name for path in PACKAGE.rglob("*.py") if private.search(path.read_text("utf-8"))}
    assert users == {"_compat.py"}


@pytest.mark.parametrize("module", NAMES, ids=lambda module: module.__name__)
def test_public_names_are_kept_and_documented(module):
    assert sorted(module.__all__) == NAMES[module].split()
    manual = (PACKAGE.parent / "docs" / "api.md").read_text()
    assert not [name for name in module.__all__ if name not in manual]


def test_importing_is_quiet_and_light():
    code = """
import sys, torch, torch_robot
from torch_robot.kernels.cpu import assignment
extras = {"pykeops", "geomloss", "triton", "torchvision", "matplotlib", "ot", "sklearn", "PIL"}
assert not extras & sys.modules.keys(), extras & sys.modules.keys()
assert not torch.cuda.is_initialized() and not assignment.solve_dense.signatures
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
