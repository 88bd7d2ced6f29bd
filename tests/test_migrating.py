"""The manual sets every model class of spreg beside a call that runs."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import spreg

import spdyn
from tests.samples import cross_section, panel, weights

PAGE = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text(encoding="utf-8")
SECTION = PAGE.partition("## Every model of spreg")[2].partition("\n## ")[0]
ROWS = [line.split("|")[1:3] for line in SECTION.splitlines() if line.startswith("| `")]
# Tests, and the parts that models are built from.
NOT_MODELS = {"LMtests", "MoranRes", "AKtest", "Chow", "Wald", "Regimes_Frame", "RegressionPropsY", "RegressionPropsVM"}


def test_no_model_of_spreg_is_missing():
    classes = {name for name, each in inspect.getmembers(spreg, inspect.isclass) if each.__module__.startswith("spreg")}
    models = {name for name in classes - NOT_MODELS if not name.startswith("Base")}
    assert len(models) > 40
    assert models - {name for theirs, _ in ROWS for name in re.findall(r"`(\w+)`", theirs)} == set()


def with_extras(data):
    noise = np.random.default_rng(0).standard_normal(len(data))
    return data.assign(q=data["x2"] + noise / 2, side=np.arange(len(data)) % 2)


@pytest.mark.filterwarnings("ignore:The checks found:spdyn.InferenceWarning")
@pytest.mark.parametrize("call", sorted({ours.strip(" `") for _, ours in ROWS} - {"None"}))
def test_our_calls_run(call):
    w = weights("queen", 200)
    names = {name: getattr(spdyn, name) for name in ("OLS", "SAR", "SEM", "SARAR", "SpatialPanel")}
    names |= {"f": "y ~ x1 + x2", "w": w, "iv": "x2 ~ q", "g": "side", "keys": {"unit": "id", "time": "year"}}
    names |= {"data": with_extras(cross_section(w, rho=0.3, signal=2)), "panel": panel(w, 3, tau=0, eta=0)}
    fit = eval(call, names)
    assert fit.converged
    assert (fit.std_errors > 0).all()
