"""Tables that a benchmark prints, and writes into the manual when it runs with its defaults."""

import argparse
import contextlib
import platform
import re
from pathlib import Path

import torch

PAGES = Path(__file__).parents[1] / "docs" / "results"
# These options choose among the tables, or say where and how fast. They change no figure.
_HARMLESS = {"parts", "out", "workers", "root", "against", "turns"}


def machine(device):
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return str(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    if not names:
        return platform.processor()
    return f"{len(names)} cores of an {names[0]} ({torch.backends.cpu.get_cpu_capability()})"


class Report:
    """The tables of one page. `args` are the parsed arguments of the benchmark's `parser`."""

    def __init__(self, page, parser):
        self.args, self._page = parser.parse_args(), PAGES / f"{page}.md"
        given = vars(self.args)
        self._publish = all(given[k] == parser.get_default(k) for k in given.keys() - _HARMLESS)
        if "out" in given:  # Finished runs are reused, but never those of another device.
            self.args.out /= str(self.args.device).replace(":", "-")

    def do_without(self, **modules):
        """Name those of the `modules` that are None. Tables that lack them are only printed."""
        if absent := [name for name, module in modules.items() if module is None]:
            print(f"Left out, since not installed: {', '.join(absent)}.")
            self._publish = False

    @contextlib.contextmanager
    def table(self, name, *columns, timed=False):
        """Yields a function that adds a row. A finished table replaces the page's own."""
        lines = []

        def row(*cells):
            lines.append("| " + " | ".join(map(str, cells)) + " |")
            print(lines[-1], flush=True)

        print()
        row(*columns)
        row(*["---"] * len(columns))
        yield row
        if timed:
            device = getattr(self.args, "device", torch.device("cpu"))
            lines += ["", f"Timed on {machine(device)}, with torch {torch.__version__}."]
            print(f"\n{lines[-1]}")
        if self._publish and f"<!-- table: {name} -->" in self._page.read_text("utf-8"):
            write(self._page, name, lines)

    def figure(self, name, figure):
        """Saved into the manual on the same terms as a table, and else under runs/."""
        folder = PAGES.parent / "images" if self._publish else Path("runs")
        folder.mkdir(exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=90)


def run_parts(page, description, *parts):
    """The command line of a benchmark whose `parts` each take the report."""
    named, parser = (
        {part.__name__: part for part in parts},
        argparse.ArgumentParser(description=description),
    )
    parser.add_argument("--parts", nargs="+", choices=named, default=list(named))
    report = Report(page, parser)
    for name in report.args.parts:
        named[name](report)


def write(page, name, lines):
    """Put `lines` between the marks `<!-- table: name -->` and `<!-- end -->`."""
    start, end = f"<!-- table: {name} -->", "<!-- end -->"
    block = "\n".join([start, "", *lines, "", end])
    pattern = f"{re.escape(start)}.*?{end}"
    text, count = re.subn(pattern, lambda _: block, page.read_text("utf-8"), flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"{page} must have exactly one {start}; it has {count}.")
    page.write_text(text, "utf-8")


def ms(seconds):
    return "-" if seconds is None else f"{1e3 * seconds:,.{2 if seconds < 0.01 else 0}f}"
