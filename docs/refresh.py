"""Run the manual's pages in Jupyter, and write their output back into them.

What a block of Python prints replaces the ``text`` block that follows it, if there is one. Its
figures are saved to the images that follow it, in order. Usage: refresh.py [page ...]
"""

import base64
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

DOCS = Path(__file__).parent
BLOCK = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?((?:\n!\[[^\n]*\n)*)", re.DOTALL)
SETUP = "%matplotlib inline\nimport pandas; pandas.set_option('display.width', 100)"


def refresh(page: Path) -> None:
    text = page.read_text("utf-8")
    before = (DOCS / "tutorial.md").read_text("utf-8") * ("goes on from the [tutorial]" in text)
    cells = [nbformat.v4.new_code_cell(found[2]) for found in BLOCK.finditer(text)]
    first = [SETUP, *(found[2] for found in BLOCK.finditer(before))]
    book = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, first), *cells])
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(book, cwd=folder)
    results = iter(book.cells[len(first) :])

    def filled(found: re.Match) -> str:
        outputs = next(results).outputs
        printed, warned = (
            "".join(one.text for one in outputs if one.get("name") == stream)
            for stream in ("stdout", "stderr")
        )
        print(warned, end="", file=sys.stderr)
        figures = [one.data["image/png"] for one in outputs if "image/png" in one.get("data", ())]
        for number, path in enumerate(re.findall(r"\]\((.*?)\)\n", found[4])):
            (page.parent / path).write_bytes(base64.b64decode(figures[number]))
        lines = "".join(line.rstrip() + "\n" for line in printed.splitlines())
        return found[1] + f"\n```text\n{lines}```\n" * bool(found[3]) + found[4]

    page.write_text(BLOCK.sub(filled, text), "utf-8")


if __name__ == "__main__":
    for page in [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]:
        shows = any(found[3] or found[4] for found in BLOCK.finditer(page.read_text("utf-8")))
        if shows and page.stem in (sys.argv[1:] or [page.stem]):
            print(page.name, flush=True)
            refresh(page)
