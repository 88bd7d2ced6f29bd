"""Everything public is documented in full, and its examples print what they say."""

import doctest
import inspect
import re

import pandas as pd
import pytest

import spdyn
from tests.samples import fails_checks
from tools.public_names import public


def sections(docstring):
    """The text of a numpydoc docstring under each heading, with its opening under ``""``."""
    opening, *rest = re.split(r"(?m)^([A-Z][\w ]+)\n-{3,}\n", inspect.cleandoc(docstring or ""))
    return {name: text.strip() for name, text in [("", opening), *zip(rest[::2], rest[1::2], strict=True)]}


def items(section):
    """The name, type and description of each entry in a section such as Parameters."""
    entries = re.findall(r"(?ms)^(\S[^\n]*)(.*?)(?=^\S|\Z)", section)
    return [(*head.partition(" : ")[::2], " ".join(text.split())) for head, text in entries]


def is_made_by_users(value):
    """Functions and models are called. Other classes are only handed out, so their constructors are private."""
    return not inspect.isclass(value) or hasattr(value, "from_arrays")


def is_error(value):
    return inspect.isclass(value) and issubclass(value, Exception)


PUBLIC = dict(public())
CALLABLES = {name: value for name, value in PUBLIC.items() if callable(value) and not is_error(value)}
# Classes that share a method share its example, which need run only once.
EXAMPLES = {text: name for name, value in PUBLIC.items() if ">>>" in (text := inspect.getdoc(value) or "")}


def faults_of(value):
    parts = sections(value.__doc__)
    if ">>>" not in parts.get("Examples", ""):
        yield "no example"
    if not is_made_by_users(value):
        return
    signature = inspect.signature(value)
    entries = items(parts.get("Parameters", "")) + items(parts.get("Other Parameters", ""))
    documented = {name.strip(" *\\") for names, _, _ in entries for name in names.split(",")}
    yield from (f"{name} is not documented" for name in signature.parameters if name not in {*documented, "self"})
    if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        yield from (f"{name} is no parameter" for name in documented if name not in signature.parameters)
    for names, kind, description in entries:
        if not description or not (kind or "*" in names):
            yield f"{names} needs a type and a description"
    if not inspect.isclass(value) and signature.return_annotation != "None" and not {"Returns", "Raises"} & set(parts):
        yield "no Returns"


def test_everything_public_has_a_docstring_that_stands_alone():
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []
    assert [name for name, value in PUBLIC.items() if re.search(r"(?i)\b(are|is)\s+as\s+for\b", value.__doc__)] == []


def test_every_public_callable_documents_its_parameters_and_has_an_example():
    assert {name: faults for name, value in CALLABLES.items() if (faults := list(faults_of(value)))} == {}


def test_an_incomplete_docstring_is_noticed():
    def function(listed, untyped, forgotten):
        """A summary.

        Parameters
        ----------
        listed, removed : int
            Described.
        untyped
            Described.
        """

    assert list(faults_of(function)) == [
        "no example",
        "forgotten is not documented",
        "removed is no parameter",
        "untyped needs a type and a description",
        "no Returns",
    ]


@pytest.mark.heavy
@pytest.mark.parametrize("docstring", EXAMPLES, ids=EXAMPLES.get)
@fails_checks
def test_examples(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring, {"spdyn": spdyn}, EXAMPLES[docstring], None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    report = []
    with pd.option_context("display.width", 120, "display.max_columns", 20):
        outcome = runner.run(example, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)
