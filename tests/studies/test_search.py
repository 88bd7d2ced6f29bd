from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests.samples import cross_section, weights

CHOICES = {"queen": weights("queen", 300), "knn": weights("knn", 300)}
DATA = cross_section(CHOICES["knn"], rho=0.5, theta=1.0)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_the_true_model_is_found_and_each_row_is_its_own_fit(criterion):
    models = {"SAR": spdyn.SAR, "SEM": spdyn.SEM, "Durbin": partial(spdyn.SAR, durbin=True)}
    found = spdyn.search(["y ~ x1", "y ~ x1 + x2"], DATA, CHOICES, models=models, criterion=criterion)
    table = found.table
    assert table.loc[1, ["model", "formula", "weights"]].tolist() == ["Durbin", "y ~ x1 + x2", "knn"]
    assert (len(table), table[criterion].is_monotonic_increasing) == (12, True)
    fits = [models[row.model](row.formula, DATA, CHOICES[row.weights]).fit() for row in table.itertuples()]
    assert_allclose(table[["loglik", "aic", "bic"]], [[fit.loglik, fit.aic, fit.bic] for fit in fits])
    assert found.best.tidy().equals(fits[0].tidy())


def test_probed_likelihoods_are_made_exact_for_ranking():
    w = weights("queen", 51_000)
    data = cross_section(w, 0.6)
    model = spdyn.SAR("y ~ x1", data, w)
    exact = model.fit(logdet="cholesky").loglik
    assert abs(spdyn.search("y ~ x1", data, w).table.loc[1, "loglik"] - exact) < 1e-3 < abs(model.fit().loglik - exact)


def test_what_cannot_be_ranked_is_reported():
    data = DATA.assign(holed=DATA["x2"].mask(np.arange(300) < 5))
    formulas = ["y ~ absent", "y ~ x1 + holed", "x2 ~ x1", "y ~ x1", "y ~ x2"]
    with pytest.warns(spdyn.InferenceWarning, match="3 candidates of 5"):
        found = spdyn.search(formulas, data, CHOICES["queen"], options={"missing": "drop"})
    assert found.failures["error"].str.partition(":")[0].tolist() == ["FormulaError", *["Not comparable"] * 2]
    assert found.table["formula"].tolist()[:2] == ["y ~ x1", "y ~ x2"]
    assert "Failed, 3: FormulaError" in found.summary()
    with pytest.raises(spdyn.EstimationError, match="No candidate.*no likelihood"):
        spdyn.search("y ~ x1", data, CHOICES, fit_options={"method": "2sls"})
    with pytest.raises(spdyn.OptionError, match="one model"):
        spdyn.search("y ~ x1", data, CHOICES, models=["sar"])
