import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.estimators.dynamic.joint_likelihood import Joint
from spdyn.replication.empirical import cigarettes
from tests.samples import DATA


@pytest.mark.heavy
def test_every_simulated_table_runs():
    cells = spdyn.replicate(["handbook-14.3", "near-unit-root-5", "qu-lee-yu-1", "thesis-2.2"], replications=3)
    cells = pd.concat([cells, spdyn.replicate("thesis-3.5", replications=2)])
    assert cells.groupby("table").size().tolist() == [156, 192, 105, 84, 10]
    assert cells.loc[cells["draws"] > 1, "ours"].notna().all()


@pytest.mark.simulation
def test_simulated_figures_agree_and_resume(tmp_path):
    cells = spdyn.replicate("thesis-2.3", replications=40, checkpoints=tmp_path / "saved")
    assert cells["agrees"].mean() > 0.9
    assert cells.query("estimator == 'kp' and design == 'n=100 lam=0.5'")["published"].tolist() == [0.446, 0.139]
    assert spdyn.replicate("thesis-2.3", replications=40, checkpoints=tmp_path / "saved").equals(cells)


@pytest.mark.heavy
def test_the_cigarette_tables():
    cells = spdyn.replicate(["qu-lee-yu-5", "qu-lee-yu-6"], data=DATA)
    assert cells.groupby("table")["gap"].agg(lambda gap: gap.abs().max()).lt([0.7, 0.15]).all()


@pytest.mark.filterwarnings("ignore:The outcome is too persistent:spdyn.InferenceWarning")
def test_the_printed_joint_estimates_take_the_price_as_uncorrelated_with_its_control(monkeypatch):
    """Table 5's coefficients and standard errors follow once the information matrix loses δ's cross terms."""
    derivatives = Joint.derivatives

    def without_cross_terms(self, theta, rule, variances=None):
        score, information, observed = derivatives(self, theta, rule, variances)
        if variances is not None or abs(score).max() < 1e-2:
            own = information[self.k, self.k]
            information[self.k] = information[:, self.k] = observed[self.k] = observed[:, self.k] = 0
            information[self.k, self.k] = own
        return score, information, observed

    monkeypatch.setattr(Joint, "derivatives", without_cross_terms)
    table = cigarettes(DATA, "joint direct", {"weights": "ratio", "eta": "zero"})
    printed = {"tau": (0.906, 0.013), "income": (0.086, 0.025), "control_price": (-0.390, 0.027)}
    assert_allclose(table.loc[list(printed)], list(printed.values()), atol=1e-3)
    assert_allclose(table.loc["price"], (-0.021, 0.023), atol=4e-3)


def test_the_growth_tables(reference):
    cells = spdyn.replicate("thesis-4", data=[DATA, reference])
    assert cells.query("term != 'loglik'")["agrees"].tolist() == [True] * 22


def test_missing_data_and_unknown_tables(tmp_path):
    with pytest.warns(spdyn.DataWarning, match="Left out thesis-4.2, thesis-4.5.*ertur_koch.csv"):
        assert set(spdyn.replicate(["thesis-4", "qu-lee-yu-6"], data=DATA)["table"]) == {"qu-lee-yu-6"}
    with pytest.warns(spdyn.DataWarning), pytest.raises(spdyn.FileError, match="--data"):
        spdyn.replicate("thesis-4", data=tmp_path)
    with pytest.raises(spdyn.OptionError, match="Did you mean 'handbook-14.1'"):
        spdyn.replicate("handbook14.1")
