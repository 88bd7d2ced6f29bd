"""The documentation site is whole, and its tutorials say what their code prints. ``make docs`` builds it."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tools.public_names import exported

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
TUTORIALS = sorted((DOCS / "tutorials").glob("*.md"))


def test_every_page_is_in_the_navigation():
    listed = re.findall(r"(?m) (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert sorted(listed) == sorted(page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md"))


def test_every_public_name_is_in_the_reference_once():
    text = "".join(page.read_text(encoding="utf-8") for page in (DOCS / "reference").glob("*.md"))
    public = [f"{module.__name__}.{name}" for module, name, _ in exported()]
    assert sorted(re.findall(r"(?m)^::: (\S+)$", text)) == sorted(public)


def misquoted(text, output):
    """The figures in bold that no printed number rounds to. Prose gives a sign in words."""
    printed = [float(each) for each in re.findall(r"\d+\.?\d*", output)]
    quoted = re.findall(r"\*\*(\d+\.?\d*)\*\*", text)
    return [each for each in quoted if each not in {f"{number:.{len(each.partition('.')[2])}f}" for number in printed}]


def test_a_misquoted_figure_is_noticed():
    assert misquoted("falls by **0.29**, **0.31** or **95**%", "total -0.2904, 94.6%") == ["0.31"]


@pytest.mark.heavy
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_draws_its_pictures_and_prints_the_figures_that_it_quotes(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec(compile("".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), page.name, "exec"), {})
    plt.close("all")
    assert {each.name for each in tmp_path.glob("*.png")} == set(re.findall(r"\]\((\S+\.png)\)", text))
    assert misquoted(text, capsys.readouterr().out) == []
