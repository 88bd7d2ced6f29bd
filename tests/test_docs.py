"""The manual's examples run as written and heed their warnings, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from spdyn.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# test_site.py runs the tutorials.
WITH_PYTHON = [
    page for page in PAGES if "```python" in page.read_text(encoding="utf-8") and page.parent.name != "tutorials"
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("spdyn ")]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.heavy
@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda page: page.name)
def test_python_examples_print_results(page, capsys):
    exec(compile("".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.heavy
@pytest.mark.filterwarnings("always::spdyn.SpdynWarning", "error::spdyn.InferenceWarning")
@pytest.mark.parametrize("arguments", [each for page in PAGES for each in commands(page)], ids=" ".join)
def test_shell_examples_succeed(arguments):
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    assert stopped.value.code == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [each for each in targets if not (page.parent / each).exists()] == []
