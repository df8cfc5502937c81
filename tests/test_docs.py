"""Run the Python blocks of the README and the manual."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytensor
import pytest

ROOT = Path(__file__).parents[1]
# These pages go on from the tutorial, and share its variables.
COURSE = ["tutorial", "prediction", "comparison", "plots", "saving"]
GROUPS = {"course": [ROOT / "docs" / f"{name}.md" for name in COURSE]}
GROUPS |= {
    page.stem: [page]
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if page.stem not in COURSE and "```python" in page.read_text("utf-8")
}


@pytest.mark.parametrize("group", GROUPS)
def test_the_code_runs(group, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        for page in GROUPS[group]:
            blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
            assert blocks
            for block in blocks:
                exec(compile(block, page.name, "exec"), names)
    plt.close("all")
