"""The code in the README, the manual and examples/ runs, and links and tables are whole."""

import json
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pages = pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))],
    ids=lambda page: str(page.relative_to(ROOT)),
)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pages
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)


@pages
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pages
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


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example_leaves_the_outliers_out(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    errors = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert errors[-1] < 0.2
    if script.name in (ROOT / "docs/gallery.md").read_text("utf-8"):
        assert errors[-1] < errors[-2] / 3
        assert Path(f"{script.stem}.png").exists()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook_keeps_its_outputs(path):
    code = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if output.get("name") == "stderr"]
