"""Messages carry their remedy as data, and the command line words it from there."""

import ast
import json
import pickle
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import spdyn
from spdyn._errors import DataWarning, OptionError, ignoring_warnings, recording_warnings, warn
from spdyn._messages import (
    Call,
    Keyword,
    Message,
    Name,
    Omission,
    PythonOnly,
    Setting,
    Verbatim,
    as_records,
    from_records,
    joined,
)
from spdyn.cli import _wording, app
from spdyn.cli.wording import OPTION_OF_FUNCTION, OPTION_OF_KEYWORD, TEST_OF_FUNCTION

pytestmark = pytest.mark.filterwarnings("always::spdyn.SpdynWarning")
GROUP = typer.main.get_command(app)
IN_FLAGS = _wording(GROUP, "fit")
HOUSES = ["sample:boston", "log(value) ~ rooms + crime"]
SPELLINGS = [
    (Call("fit", "gmm", serial=True), "fit('gmm', serial=True)", "--method gmm --serial"),
    (Call("fit", cov_type="robust"), "fit(cov_type='robust')", "--cov-type robust"),
    (Call("impacts", by="variable"), "impacts(by='variable')", "--impacts --by variable"),
    (Call("shock"), "shock()", "--shock"),
    (Call("conf_int", method="profile"), "conf_int(method='profile')", "--conf-int profile"),
    (Call("sup_lr_test"), "sup_lr_test()", "--test sup-lr"),
    (Call("wald_test", "a = 0"), "wald_test('a = 0')", "--wald 'a = 0'"),
    (Call("set_crs", 4326), "set_crs(4326)", "--crs EPSG:4326"),
    (Call("attach_islands", spelt="weights.attach_islands(gdf)"), "weights.attach_islands(gdf)", "--attach-islands"),
    (Call("subset", [1]), "subset([1])", "subset([1])"),
    (Setting("standardize", None), "standardize=None", "--standardize none"),
    (Setting("time_lag", False), "time_lag=False", "--no-time-lag"),
    (Setting("k", 5), "k=5", "--neighbors 5"),
    (Setting("tolerance", 1e-5), "tolerance=1e-05", "--tolerance 1e-05"),
    (Setting("tolerance", 0.0, spelt="tolerance=0"), "tolerance=0", "--tolerance 0"),
    (Setting("ids"), "ids=", "--unit"),
    (Setting("na_values", [-9999, "NA"]), "na_values=[-9999, 'NA']", "--na-values -9999 --na-values NA"),
    (Omission("serial", True), "serial=True", "--serial"),
    (Keyword("unit", "my id"), "unit='my id'", "--unit 'my id'"),
    (Keyword("unknown", 3), "unknown=3", "unknown=3"),
    (Name("n_jobs"), "n_jobs", "--n-jobs"),
    (PythonOnly(" (--overwrite)"), " (--overwrite)", ""),
    (PythonOnly("knn", instead=Setting("weights", "knn:6")), "knn", "--weights knn:6"),
    (Verbatim("ids="), "ids=", "ids="),
]
EVERY_PART = joined(", ", [part for part, _, _ in SPELLINGS])


@pytest.mark.parametrize(("part", "python", "flags"), SPELLINGS)
def test_a_part_is_spelt_for_python_and_as_flags(part, python, flags):
    message = Message("Use ", part, ".")
    assert (message, IN_FLAGS(message)) == (f"Use {python}.", f"Use {flags}.")


def test_the_weights_command_calls_its_weights_kind():
    assert _wording(GROUP, "weights")(Message(Setting("weights", "knn:6"))) == "--kind knn:6"


def test_the_users_words_are_never_rewritten(run):
    text = "seed must be n_jobs, method='a' or shock() (--seed)"
    assert IN_FLAGS(Message(text, Name("seed"))) == f"{text}--seed"
    pd.DataFrame({"y": np.arange(9.0), "n_jobs": [*"12345678", "many"]}).to_csv("table.csv", index=False)
    assert "--na-values; or write C(n_jobs)" in run("fit", "ols", "table.csv", "y ~ n_jobs").err


def test_parts_survive_nesting_joining_pickling_and_records():
    error = pickle.loads(pickle.dumps(OptionError("First: ", EVERY_PART)))
    lines = joined("\n", ["", "Then " + Message(error) + ".", "Last."]).splitlines()
    restored = from_records(json.loads(json.dumps(as_records(lines[0]))))
    assert lines == [f"Then First: {EVERY_PART}.", "Last."]
    assert (restored, restored.remedies) == (lines[0], EVERY_PART.remedies)
    assert (IN_FLAGS(restored)) == (f"Then First: {IN_FLAGS(EVERY_PART)}.")


def test_a_value_that_cannot_be_pickled_is_kept_as_text():
    error = OptionError(Keyword("method", lambda: 0), " is not available.")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_errors_and_warnings_have_their_remedies_as_fields():
    houses = spdyn.read(HOUSES[0])
    model = spdyn.SAR(HOUSES[1], houses, spdyn.weights.queen(houses))
    with pytest.raises(OptionError) as refused:
        model.fit("qml", cov_type="cluster", cluster="tract")
    assert (type(str(refused.value)), refused.value.remedies[0]) == (str, Setting("method", "2sls"))
    with pytest.warns(spdyn.InferenceWarning) as caught:
        fit = model.fit()
    assert [(remedy.name, remedy.values) for remedy in caught[0].message.remedies] == [("fit", ["robust"])]
    assert pickle.loads(pickle.dumps(fit)).warnings[0].remedies == caught[0].message.remedies


def test_a_search_words_why_a_candidate_was_not_ranked(run):
    outcome = run("search", *HOUSES, "--model", "ols", "--model", "sar", "--method", "ols")
    assert "The first: OptionError: --method ols is not available" in outcome.err


def test_a_warning_is_hidden_by_its_remedy():
    with recording_warnings() as caught, ignoring_warnings(DataWarning, remedy=Call("shock")):
        warn(Message("Use ", Call("shock")), DataWarning)
        warn("Use shock()", DataWarning)
    assert [warning.remedies for warning in caught if isinstance(warning, DataWarning)] == [()]


def rewrite_messages(change):
    with zipfile.ZipFile("fit.spdyn") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile("changed.spdyn", "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


def test_json_and_a_saved_fit_have_the_remedies(run):
    fitted = json.loads(run("fit", "sar", *HOUSES, "--save", "fit.spdyn", "--json").out)
    remedy = {"action": "call", "name": "fit", "arguments": ["robust"], "keywords": {}}
    remedy |= {"python": 'fit("robust")', "flags": "--method robust"}
    assert fitted["remedies"] == [[remedy]]
    assert all(check["remedies"] == ([remedy] if check["remedy"] else []) for check in fitted["checks"].values())
    shown = json.loads(run("show", "fit.spdyn", "--json").out)
    assert (shown["warnings"], shown["remedies"]) == (fitted["warnings"], [[remedy]])
    assert "--method robust" in " ".join(run("compare", "fit.spdyn").out.split())

    rewrite_messages(lambda manifest: manifest.pop("messages"))
    assert spdyn.load("changed.spdyn").warnings == spdyn.load("fit.spdyn").warnings
    for damaged in (3, [3], [[{"kind": "setting", "name": 1}]], [[{"kind": "python", "text": "a", "instead": "b"}]]):
        rewrite_messages(lambda manifest, damaged=damaged: manifest.update(messages=damaged))
        with pytest.raises(spdyn.FileError, match="damaged"):
            spdyn.load("changed.spdyn")


PARAMETERS = [parameter for command in GROUP.commands.values() for parameter in command.params]
OPTIONS = {parameter.name for parameter in PARAMETERS if parameter.param_type_name == "option"}
# Left out are words of formulas and of MATLAB, and what only a caller in Python is told.
FUNCTIONS = {*OPTIONS, *OPTION_OF_FUNCTION, *TEST_OF_FUNCTION} - {"lag", "decay", "save", "cross_validate", "fit"}
BARE_KEYWORD = re.compile(
    rf"(?<![\w-])({'|'.join({*OPTIONS, *OPTION_OF_KEYWORD})})=(?!=)"
    rf"|\b({'|'.join(FUNCTIONS)})\(|\bfit\(['\"]"
    rf"|\b({'|'.join(name for name in FUNCTIONS if '_' in name)})\b"
)
TYPED_PARTS = {"Keyword", "Name", "Setting", "Omission", "Call", "PythonOnly", "Verbatim"}
# Flags, docstrings, and the labels of published designs.
NOT_MESSAGES = ("cli/", "models/docstrings.py", "replication/", "_legacy/")


def sentences_in(node):
    """Literal text with a space in it, outside docstrings, typed parts and lists of stored fields."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return
    if isinstance(node, ast.Call) and ast.unparse(node.func) in {*TYPED_PARTS, "StoredClass"}:
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
        yield node.value
    for child in ast.iter_child_nodes(node):
        yield from sentences_in(child)


def bare_keywords(source):
    sentences = [text for text in sentences_in(ast.parse(source)) if not re.search("<[a-z]", text)]
    return [text for text in sentences if BARE_KEYWORD.search(text)]


def test_no_message_spells_a_keyword_as_bare_text():
    root = Path(spdyn.__file__).parent
    paths = [path for path in root.rglob("*.py") if not path.relative_to(root).as_posix().startswith(NOT_MESSAGES)]
    found = [(path.name, text) for path in paths for text in bare_keywords(path.read_text(encoding="utf-8"))]
    assert found == []


@pytest.mark.parametrize("text", ["Pass missing='drop'.", "Name it with ids=.", "Use shock().", "Lower n_jobs."])
def test_a_bare_keyword_would_be_found(text):
    assert bare_keywords(f"raise OptionError({text!r})") == [text]
