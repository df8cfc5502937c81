"""Run the Python blocks of the README and the manual."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytensor
import pytest

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "tutorial.md"
TEXTS = {
    page: page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
# These pages share the tutorial's variables.
COURSE = [TUTORIAL, *(page for page in TEXTS if "goes on from the [tutorial]" in TEXTS[page])]
GROUPS = {"course": COURSE}
GROUPS |= {
    page.relative_to(ROOT).as_posix(): [page]
    for page in TEXTS
    if page not in COURSE and "```python" in TEXTS[page]
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mean misleads", "ignore:Some targets lie beyond")
@pytest.mark.parametrize("group", GROUPS)
def test_the_code_runs(group, tmp_path, monkeypatch, real_data):
    monkeypatch.chdir(tmp_path)
    names = {}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        for page in GROUPS[group]:
            blocks = re.findall(r"```python\n(.*?)```", TEXTS[page], re.DOTALL)
            assert blocks
            for block in blocks:
                exec(compile(block, page.name, "exec"), names)
    plt.close("all")


def test_every_figure_is_shown_and_every_link_leads_to_a_file():
    links = {
        (page.parent / link).resolve()
        for page, text in TEXTS.items()
        for link in re.findall(r"\]\(([\w./-]+)[#)]", text)
    }
    assert not [link for link in links if not link.exists()]
    assert not set((ROOT / "docs" / "figures").resolve().iterdir()) - links
