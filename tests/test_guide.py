"""The maintainer's guide, the table of combinations and the models' docstrings are true of the code."""

import doctest
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.methods.catalogue import METHODS
from tools import combinations

ROOT = Path(__file__).parents[1]
GUIDE = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
MODELS = [getattr(spdyn, name) for name in dict.fromkeys(model for each in METHODS for model in each.models)]
DOCUMENTED = [*MODELS, *(each.fit for each in MODELS), spdyn.SAR.from_arrays]
USE = """
import json
import spdyn
from spdyn.cli import main
from tools import combinations

w = spdyn.simulate.lattice(9, 9)
model = spdyn.SAR("y ~ x1", spdyn.simulate.cross_section(w, rho=0.4), w)
fit = model.fit("onelag")
try:
    model.fit("onelag", cov_type="qml")
except spdyn.OptionError as error:
    texts = [fit.summary(), str(error), str(fit.impacts()), str(fit.diagnostics()), combinations.page()]
print(json.dumps([list(fit.params), list(fit.std_errors), "".join(texts)]))
main(["fit", "--help"])
"""


def test_following_the_guide_adds_an_estimator(tmp_path):
    spreg = pytest.importorskip("spreg")
    for folder in ("spdyn", "tools"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    steps = GUIDE.partition("## Adding an estimator")[2]
    new_file, catalogue = (tmp_path / each for each in re.findall(r"`(spdyn/\S+\.py)`", steps))
    estimator, record = re.findall(r"```py\n(.*?)```", steps, re.DOTALL)
    new_file.write_text(estimator, encoding="utf-8")
    before, end, after = catalogue.read_text(encoding="utf-8").rpartition("\n]\n")
    catalogue.write_text(f"{before}\n{textwrap.indent(record, '    ')}{end}{after}", encoding="utf-8")

    environment = os.environ | {"PYTHONPATH": str(tmp_path), "PYTHONUTF8": "1"}
    run = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr
    first, _, usage = run.stdout.decode().partition("\n")
    params, errors, text = json.loads(first)
    w = spdyn.simulate.lattice(9, 9)
    data = spdyn.simulate.cross_section(w, rho=0.4)
    peer = spreg.GM_Lag(data[["y"]].to_numpy(), data[["x1"]].to_numpy(), w=w.to_W(), w_lags=1)
    assert_allclose(params, peer.betas.ravel())
    assert_allclose(errors, peer.std_err)
    for expected in ("by 2SLS on one lag", "Use method='qml'", "indirect", "lm_error", "| SAR | `onelag` |"):
        assert expected in text
    assert "onelag" in usage


def test_the_map_of_equations_names_code_that_exists():
    rows = re.findall(r"\| `(\S+\.py)`: (.*) \|", GUIDE)
    assert len(rows) > 15
    for path, names in rows:
        folder = ROOT / "spdyn" / ("" if path.startswith("results/") else "estimators")
        defined = re.findall(r"(?:def|class) (\w+)", (folder / path).read_text(encoding="utf-8"))
        assert set(re.findall(r"`(\w+)`", names)) <= set(defined), path


def test_the_table_of_combinations_is_current():
    assert combinations.page() == combinations.PAGE.read_text(encoding="utf-8"), "run python -m tools.combinations"


@pytest.mark.parametrize("documented", DOCUMENTED, ids=lambda each: each.__qualname__)
def test_a_model_documents_every_parameter_and_its_example_runs(documented):
    section = documented.__doc__.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    listed = {name for names in re.findall(r"(?m)^\**(\w[\w, ]*?)(?: : .*)?$", section) for name in names.split(", ")}
    assert listed == set(inspect.signature(documented).parameters) - {"self"}
    example = doctest.DocTestParser().get_doctest(documented.__doc__, {}, documented.__qualname__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
