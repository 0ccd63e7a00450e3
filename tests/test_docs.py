"""The code in the README, the manual and examples/ runs, and links and tables are whole."""

import json
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from torch_robot import cli
from torch_robot.data import fashion

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def pages(slow=()):
    names = {str(page.relative_to(ROOT)): page for page in PAGES}
    cases = [
        pytest.param(page, id=name, marks=[pytest.mark.slow] if page.name in slow else [])
        for name, page in names.items()
    ]
    return pytest.mark.parametrize("page", cases)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pages(slow=["tutorial.md"])
def test_code_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        assert set(re.findall(r"^print\(.*\)  # (.+)$", block, re.MULTILINE)) <= set(printed)


@pytest.mark.skipif(not fashion._DEBIAN_FOLDER.exists(), reason="needs dataset-fashion-mnist")
def test_commands_run(tmp_path, monkeypatch):
    """They run on the CPU, for two steps. test_cli.py and test_distributed.py run the others."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    for folder in map(Path, ("photos", "checked")):
        folder.mkdir()
        for k, pixels in enumerate(random.integers(0, 256, (80, 8, 8), np.uint8)):
            Image.fromarray(pixels).save(folder / f"{k}.png")
    columns = {"wage": random.random(99), "age": random.random(99), "region": ["north"] * 99}
    pd.DataFrame(columns).to_excel("survey.xlsx", index=False)
    (commands,) = blocks(ROOT / "docs/reference/command-line.md", "sh")
    for command in commands.splitlines():
        program, *arguments = shlex.split(command)
        shorter = [] if arguments[0] == "sample" else ["--steps", "2"]
        assert program == "torch-robot"
        assert cli.main([*arguments, *shorter, "--device", "cpu"]) == 0, command


def test_headline_figures_stand_on_their_results_pages():
    section = prose(ROOT / "README.md").split("## Measured")[1].split("\n## ")[0]
    items = re.findall(r"^- .*(?:\n  .*)*", section, re.MULTILINE)
    assert items
    number = r"\d+(?:[.,]\d+)*"
    for item in items:
        (page,) = re.findall(r"\]\((docs/results/[\w-]+\.md)", item)
        known = set(re.findall(number, (ROOT / page).read_text("utf-8")))
        assert set(re.findall(number, re.sub(r"\]\(.*?\)", "", item))) <= known, item


@pages()
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pages()
def test_tables_are_whole(page):
    text = prose(page)
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        rows = table.splitlines()
        assert len(rows) > 2, table
        assert set(rows[1]) <= set("|-: "), table
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1, table
    for block in re.findall(r"<!-- table: .*?<!-- end -->", text, re.DOTALL):
        assert "\n|" in block, block


def test_a_benchmark_replaces_its_own_table_alone(tmp_path):
    write, page = runpy.run_path(str(ROOT / "benchmarks/tables.py"))["write"], tmp_path / "page.md"
    before = "<!-- table: a -->\nold\n<!-- end -->\ntext\n<!-- table: b -->\nother\n<!-- end -->\n"
    page.write_text(before)
    write(page, "a", [r"| \1 |"])
    assert page.read_text() == before.replace("old", "\n| \\1 |\n")
    with pytest.raises(ValueError, match="table: c"):
        write(page, "c", [])


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example_leaves_the_outliers_out(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    errors = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    if script.stem == "domain_adaptation":  # Real digits leave any method a large error.
        assert errors[-1] < errors[0] - 0.05
        return
    assert errors[-1] < 0.2
    if f"images/{script.stem}.png" in (ROOT / "docs/gallery.md").read_text("utf-8"):
        assert errors[-1] < errors[-2] / 3
        assert Path(f"{script.stem}.png").exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_keeps_its_outputs(path):
    code = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if output.get("name") == "stderr"]
