"""No text from the command line or from a saved fit runs as Python."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spdyn
from tests.storage.editing import members, written

CODE = "open('ran', 'w').close()"
DISGUISES = [
    f"(%{CODE}%)",
    f"%+ {CODE} +%z",
    f"(%{{{CODE}}}%)",
    f"`a\\`` + {CODE}",
    f"'a'`` + (%{CODE}%)",
    f"{{{CODE}}}",
    f"I(z + {CODE})",
    f"C(z, levels=[{CODE}])",
    f"I((z == '_column0_') + `' + {CODE} + '`)",
    f"log(z, base={CODE})",
]


@pytest.fixture
def data(tmp_path, monkeypatch):
    """With a column named like the code, so that no missing column stops it first."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 4)), rng.permutation(40).astype(str), ["y", "x", "z", CODE])
    return frame.assign(x=frame["x"] + 3 * frame["z"])


@pytest.mark.parametrize("term", DISGUISES)
@pytest.mark.parametrize("field", ["formula", "instruments", "second_formula"])
def test_a_saved_formula_is_not_run(data, field, term):
    spdyn.OLS("y ~ x", data, instruments="x ~ z").fit(checks=False).save("fit.spdyn")
    manifest, content = members("fit.spdyn")
    request = manifest["result"]["design"]["request"]
    request["instruments"] = None if field == "second_formula" else request["instruments"]
    request[field] = f"y ~ x + {term}" if field == "formula" else f"x ~ z + {term}"
    with suppress(spdyn.SpdynError):
        loaded = spdyn.load(written("edited.spdyn", manifest, content))
        loaded.summary()
        loaded.predict(data)
    assert not Path("ran").exists()


@pytest.mark.parametrize("term", DISGUISES)
def test_the_command_line_refuses_it(data, run, term):
    data.to_csv("data.csv", index=False)
    for arguments in (
        ["fit", "ols", "data.csv", f"y ~ x + {term}"],
        ["fit", "ols", "data.csv", "y ~ x", "--instruments", f"x ~ z + {term}"],
        ["fit", "sdpd", "data.csv", "y ~ x", "--endogenous", f"z ~ {term}"],
        ["fit", "ols", "data.csv", "y ~ x", "--wald", term],
        ["search", "data.csv", "y ~ x", f"y ~ {term}"],
    ):
        assert run(*arguments).code != 0
    assert not Path("ran").exists()


def test_a_column_named_like_code_is_only_a_column(data):
    fit = spdyn.OLS(f"y ~ `{CODE}` + I(2 * `{CODE}`):x", data).fit(checks=False)
    fit.save("fit.spdyn")
    assert spdyn.load("fit.spdyn").predict(data).to_numpy() == pytest.approx(fit.fitted.to_numpy())
    assert fit.wald_test(f"{CODE} = 0").pvalue == pytest.approx(fit.pvalues[CODE], abs=0.02)
    assert not Path("ran").exists()


def test_names_of_arrays_cannot_leave_their_backticks(data):
    with pytest.raises(spdyn.OptionError, match="final backslash"):
        spdyn.OLS.from_arrays(data["y"], data[["x", "z"]], name_x=["a\\", f"+ {CODE} +"])


def test_python_runs_where_it_is_trusted(data):
    fit = spdyn.OLS("y ~ x.clip(0)", data).fit(checks=False)
    fit.save("fit.spdyn")
    with pytest.raises(spdyn.FormulaError, match="trust_formula=True"):
        spdyn.load("fit.spdyn").predict(data)
    assert spdyn.load("fit.spdyn", trust_formula=True).predict(data).to_numpy() == pytest.approx(fit.fitted.to_numpy())
