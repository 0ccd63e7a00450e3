"""The shape of the package: its floors, its names, and what importing it does."""

import ast
import graphlib
import inspect
import pkgutil
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch

import torch_robot as tr
from torch_robot.transport.limits import Limits

PACKAGE = Path(tr.__file__).parent
FLOORS = [
    {"_checks", "_compat", "_devices", "_progress", "_released", "_types"},
    {"_copies", "_memory", "_random", "_distributed", "_precision", "_repr"},
    {"kernels"},
    {"transport"},
    {"_robust"},
    {"data", "nn"},
    {"stats"},
    {"_datasets"},
    {"gan"},
    {"plot", "metrics"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
FLOOR = {name: height for height, names in enumerate(FLOORS) for name in names}
# A released name is never taken away.
NAMES = {
    tr: "ConvergenceWarning RobustWassersteinLoss Transport ZeroGradientWarning barycenter data "
    "gan match nn plot select_lambda solve solve_cost stats",
    tr.nn: "BoundedCritic LambdaSchedule LipschitzConvNet LipschitzMLP MinibatchRobustLoss "
    "RobustMatching RobustWassersteinLoss SlicedRobustLoss clip_weights gradient_penalty",
    tr.gan: "CheckpointError METHODS Objective Primal RWGAN1 RWGAN2 RWGANB RWGAND RWGANMatched "
    "RWGANN Trainer WGAN fit load",
    tr.stats: "ConcentrationCurves Divergence DomainAdapter Estimate GoodnessOfFit Interval "
    "LambdaPath LognormalSum OutlierDetector Outliers RobustRegressor Stable TwoSampleTest "
    "bootstrap capped_spread concentration_bound concentration_curves divergence find_outliers "
    "goodness_of_fit lambda_path mean_rate merwe mrwe select_lambda sensitivity_curve "
    "talagrand_bound two_sample_test",
    tr.data: "Sample domain_shift fashion_mnist gaussian_clouds linear_regression load "
    "lognormal_sums read_table stable toy_line",
    tr.plot: "fit history lambda_selection sample_grid sensitivity transport_plan",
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
    pages = "".join(page.read_text("utf-8") for page in PACKAGE.parent.glob("docs/api/*.md"))
    # The metrics need an extra, and have a test of their own.
    names = re.findall(r"^::: ((?!torch_robot\.metrics).+)$", pages, re.M)
    documented = [pkgutil.resolve_name(name) for name in names]
    things = {name: getattr(module, name) for name in module.__all__}
    missing = [name for name, thing in things.items() if thing not in documented]
    assert not [name for name in missing if not inspect.ismodule(things[name])]


def test_importing_is_quiet_and_light():
    code = """
import sys, torch, torch_robot
from torch_robot.kernels.cpu.assignment import capped
extras = {"pykeops", "geomloss", "triton", "torchvision", "matplotlib", "ot", "sklearn", "PIL"}
extras.add("torchmetrics")
assert not extras & sys.modules.keys(), extras & sys.modules.keys()
assert not torch.cuda.is_initialized() and not capped.solve_dense.signatures
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def transport_imports():
    """Pairs of modules under transport/, of which the first imports the second."""
    folder = PACKAGE / "transport"
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_robot.transport"):
                for alias in node.names:
                    base = folder.joinpath(*node.module.split(".")[2:])
                    options = base / f"{alias.name}.py", base / alias.name / "__init__.py"
                    options += base.with_suffix(".py"), base / "__init__.py"
                    target = next(filter(Path.exists, options))
                    yield path.relative_to(folder), target.relative_to(folder)


@pytest.mark.parametrize("depth", [1, None], ids=["folders", "modules"])
def test_no_import_cycle_inside_transport(depth):
    graph = graphlib.TopologicalSorter()
    for importer, imported in transport_imports():
        if importer.parts[:depth] != imported.parts[:depth]:
            graph.add(importer.parts[:depth], imported.parts[:depth])
    order = list(graph.static_order())
    assert order.index(("problem.py",)) < order.index(("dispatch.py",))


def test_no_folder_of_solvers_or_kernels_has_over_fifteen_modules():
    folders = [
        path.parent for part in ("transport", "kernels") for path in (PACKAGE / part).rglob("*.py")
    ]
    assert Counter(folders).most_common(1)[0][1] <= 15


def test_every_limit_is_tried_in_the_ablation_or_excused():
    words = set(
        re.findall(r"\w+", (PACKAGE.parent / "benchmarks" / "ablation.py").read_text("utf-8"))
    )
    assert not vars(Limits()).keys() - words


def public_callables():
    for module, names in NAMES.items():
        for thing in filter(callable, (getattr(module, name) for name in names.split())):
            yield thing.__name__, thing
            for name, method in inspect.getmembers(thing, inspect.isfunction):
                inherited = hasattr(torch.nn.Module, name) and name != "forward"
                ours = method.__module__.startswith("torch_robot")
                if inspect.isclass(thing) and ours and not inherited and not name.startswith("_"):
                    yield f"{thing.__name__}.{name}", method


PUBLIC = dict(public_callables())


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_argument_is_documented(name):
    thing, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text
    if thing is tr.Transport or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return  # Users do not build these.
    entries = re.findall(r"^    ([\w, ]+): (.*(?:\n {8}.*)*)", text, re.MULTILINE)
    listed = {each: about for names, about in entries[::-1] for each in names.split(", ")}
    is_record = "Attributes:" in text and "Args:" not in text
    for argument, parameter in inspect.signature(thing).parameters.items():
        if argument == "self" or argument.startswith("_"):
            continue
        if "." in name and "Args:" not in text:
            assert f"`{argument}`" in text
        else:
            has_default = parameter.default is not parameter.empty and not is_record
            assert not has_default or re.search("Default:|must stay", listed[argument]), argument
            assert argument in listed
    assert "." in name or is_record or ">>>" in text


RECIPE = {
    "options.py": [
        ("\n    @property\n    def warns", "    rounds: int = 1\n\n    @property\n    def warns"),
        ('    "max_iter": ', '    "rounds": _checks.count,\n    "max_iter": '),
    ],
    "api.py": [
        ("    validate: bool = True,\n", "    validate: bool = True,\n    rounds: int = 1,\n"),
        ("validate, gap)", "validate, gap, rounds=rounds)"),
    ],
    "dispatch.py": [("    return _SOLVERS[", "    print(options.rounds)\n    return _SOLVERS[")],
}


@pytest.mark.slow
@pytest.mark.parametrize("checked", [True, False])
def test_an_option_added_as_the_manual_says_reaches_the_solver(tmp_path, checked):
    shutil.copytree(PACKAGE, tmp_path / "torch_robot")
    for name, edits in RECIPE.items():
        path = tmp_path / "torch_robot" / "transport" / name
        for old, new in edits[: None if checked else 1]:
            text = path.read_text("utf-8")
            assert old in text
            path.write_text(text.replace(old, new), "utf-8")
    code = "import torch, torch_robot as tr; x = torch.rand(1, 3); "
    code += (
        "torch.vmap(lambda x: tr.solve(x, x, 1, rounds=8).value)(x); tr.solve(x, x, 1, rounds=7)"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert run.stdout.split() == ["8", "7"] if checked else "need an entry in _CHECKS" in run.stderr
