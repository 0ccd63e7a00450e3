"""MkDocs hooks that draw the formulas, and bring in linked files from outside docs/."""

import html
import re
from pathlib import Path
from xml.etree.ElementTree import tostring

import ziamath
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
FONT_SIZE = 100  # Formulas are drawn at this size, and then scaled to the text around them.


def on_files(files, config):
    def add(path, content):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), content=content))

    for script in ROOT.glob("examples/**/*.py"):
        code = script.read_text("utf-8")
        add(script.with_suffix(".md"), f"# {script.name}\n\n```python\n{code}```\n")
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        add(notebook, notebook.read_bytes())
    guide = ROOT / "CONTRIBUTING.md"
    add(guide, guide.read_text("utf-8").replace("](docs/", "]("))


def on_page_markdown(markdown, **_):
    """Point links that leave docs/ at the copies that `on_files` made."""
    markdown = re.sub(r"(\]\([./]*examples/[\w/]+)\.py\)", r"\1.md)", markdown)
    return re.sub(r"\]\(\.\./([./]*(?:examples/|notebooks/|CONTRIBUTING))", r"](\1", markdown)


def _drawn(match):
    tag, tex = match[1], html.unescape(match[2])
    svg = ziamath.Latex(tex, size=FONT_SIZE, inline=tag == "span").svgxml()
    _, top, width, height = (float(number) / FONT_SIZE for number in svg.get("viewBox").split())
    style = f"width:{width:.3f}em;height:{height:.3f}em;vertical-align:{-top - height:.3f}em"
    svg.attrib |= {"style": style, "role": "img", "aria-label": tex}
    return f'<{tag} class="formula">{tostring(svg, "unicode")}</{tag}>'


def on_page_content(content, **_):
    # Our docstrings explain each default, so the generated one would say it twice.
    content = re.sub(r", default:\s*<code>.*?</code>\s*(?=\))", "", content)
    # A tap opens a picture at its full size.
    content = re.sub(r'<img [^>]*src="([^"]+)"[^>]*>', r'<a href="\1">\g<0></a>', content)
    # Formulas become SVG here, so the site needs no script or font from elsewhere.
    return FORMULA.sub(_drawn, content)
