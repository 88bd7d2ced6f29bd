import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.estimators.dynamic.changing_weights import Joint
from spdyn.replication.empirical import cigarettes
from spdyn.replication.error_model import ErrorSample
from spdyn.replication.published import EMPIRICAL, causes, printed_figures
from spdyn.replication.recovered import RECOVERED, decay_by_least_squares, queen_without_edges, triangulated_columbus
from spdyn.replication.simulated import EXPERIMENTS, Experiment, error_moments
from spdyn.replication.tables import _by_family, _settings, efficiency, figures
from tests.samples import DATA
from tools import validation


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("table", "size", "recovered"),
    [("handbook-14.3", 156, 156), ("near-unit-root-5", 192, 192), ("near-unit-root-6", 223, 223),
     ("qu-lee-yu-1", 210, 210), ("qu-lee-yu-2", 140, 140),
     ("thesis-2.2", 84, 0), ("thesis-2.11", 252, 0), ("thesis-3.5", 10, 0)],
)  # fmt: skip
def test_every_kind_of_simulated_table_runs(table, size, recovered):
    cells = spdyn.replicate(table, replications=2)
    assert (len(cells), cells["recovered_agrees"].count()) == (size, recovered)
    assert cells.loc[cells["draws"] > 1, "ours"].notna().all()
    assert cells.loc[cells["recovered_draws"] > 1, "recovered"].notna().all()
    assert (cells["cause"] == "").equals(cells["agrees"])


def test_every_design_can_be_sent_to_a_worker():
    simulated = printed_figures().loc[lambda cells: ~cells["statistic"].isin(EMPIRICAL)]
    for family, rows in _by_family(simulated, EXPERIMENTS):
        for build in (EXPERIMENTS[family], RECOVERED.get(family, EXPERIMENTS[family])):
            experiment = build(**_settings(rows["design"].iloc[0]))
            assert pickle.loads(cloudpickle.dumps(experiment)).truth == experiment.truth


def test_a_whole_name_picks_one_table():
    assert set(printed_figures(["thesis-2.1"])["table"]) == {"thesis-2.1"}
    assert printed_figures(["thesis-2"])["table"].nunique() == 19


def test_wild_draws_do_not_widen_the_tolerance():
    rows = printed_figures(["thesis-3.5"]).query("design == 'n=200 decay=5 rho=0.9' and statistic == 'mean'")
    study = spdyn.simulate.monte_carlo(lambda rng: rng.normal(38, 400), {"estimated": lambda x: {"decay": x}}, 200)
    found = figures(study, rows, Experiment(None, None, {"decay": 5}, 1_000))
    assert_allclose(found["simulation_error"], 0.5005 * np.sqrt(1 / 200 + 1 / 1_000))


def test_the_size_of_an_exact_t_test():
    def mean(sample):
        return {"x1": (sample.mean(), sample.std(ddof=1) / 2)}

    rows = printed_figures(["thesis-2.11"]).query("design == 'n=20 lam=0.0' and estimator == 'ols' and term == 'x1'")
    study = spdyn.simulate.monte_carlo(lambda rng: rng.standard_normal(4), {"ols": mean}, 2_000)
    assert_allclose(figures(study, rows, Experiment(None, None, {"x1": 0}, 3_000, 3))["ours"], [0.05, 0.1], atol=0.015)


def test_efficiency_and_its_error():
    rng = np.random.default_rng(0)
    mixing = [[1, 0.6, 0], [0, 0.3, 0], [0, 0, 2]]
    ratios, errors, _ = np.transpose([efficiency(pd.DataFrame(rng.normal(size=(300, 3)) @ mixing)) for _ in range(400)])
    assert_allclose(ratios.mean(), np.hypot(0.6, 0.3), atol=0.005)
    assert_allclose(errors.mean(), ratios.std(), rtol=0.1)
    assert efficiency(pd.DataFrame([[1, 2], [-1, 3]]))[0] == 1
    twins = pd.DataFrame(rng.normal(size=(300, 3)) @ [[1, 1, 1], [0, 0.01, 0], [0, 0, 0.5]])
    assert efficiency(twins, printed_winner=2)[1] > 10 * efficiency(twins)[1]


@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
def test_the_thesis_varies_the_variance_on_columbus():
    experiment, rng = error_moments(n=49, lam=0.5, variance=0.25), np.random.default_rng(0)
    variances = [experiment.fit("qml", experiment.generate(rng))["sigma2"] for _ in range(10)]
    assert_allclose(np.mean(variances), 0.25 * 45 / 49, atol=0.05)


def test_the_recovered_maps():
    assert np.diff(queen_without_edges(3).sparse.indptr).tolist() == [4, 5, 6, 7, 8, 7, 6, 5, 4]
    assert queen_without_edges(10).sparse[[19]].indices.tolist() == [8, 9, 10, 18, 20, 28, 29, 30]
    assert triangulated_columbus().sparse.nnz == 270


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
@pytest.mark.parametrize(
    ("family", "design", "method", "printed"),
    [
        ("near-unit-root", {"rho": 0.999, "errors": "normal"}, "qml", (0.9993, 0.0003)),
        ("near-unit-root-6", {"rho": 0, "tau": 0, "eta": 0.6}, "linearized", (0.3042, 0.0840)),
    ],
)
def test_the_recovered_estimators_give_the_printed_mean_and_sd(family, design, method, printed):
    """Ours give 0.9989 and 0.40 for the means."""
    experiment, rng = RECOVERED[family](n=245, **design), np.random.default_rng(0)
    estimates = [experiment.fit(method, experiment.generate(rng))["rho"][0] for _ in range(100)]
    assert_allclose([np.mean(estimates), np.std(estimates)], printed, rtol=0, atol=0.3 * printed[1] + 5e-5)


@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
def test_the_thesis_reports_our_fits_with_the_variance_of_the_moments():
    w = spdyn.simulate.delaunay(30)
    data = spdyn.simulate.cross_section(w, lam=0.4, beta=(0, -1))
    found, fit = ErrorSample(data, w).estimates("kp hybrid"), spdyn.SEM("y ~ x1 + x2", data, w).fit("kp")
    m, u = w.sparse.toarray(), spdyn.OLS("y ~ x1 + x2", data).fit().residuals.to_numpy()
    e = u - fit.params["lam"] * m @ u
    observed, expected = np.array([e @ e, e @ m.T @ m @ e, e @ m @ e]), np.array([30, np.sum(m**2), 0])
    assert_allclose([found["lam"], found["sigma2"]], [fit.params["lam"], expected @ observed / (expected @ expected)])
    assert_allclose(found["x2"], [fit.params["x2"], fit.std_errors["x2"] * np.sqrt(found["sigma2"] / fit.sigma2)])


@pytest.mark.simulation
def test_the_recovered_design_gives_the_thesis_figures_for_a_fixed_decay():
    experiment, rng = decay_by_least_squares(n=200, decay=7, rho=0.5), np.random.default_rng(0)
    estimates = [experiment.fit("fixed at 5", experiment.generate(rng))["rho"] for _ in range(400)]
    assert_allclose([np.mean(estimates), np.std(estimates)], [0.773, 0.337], atol=0.06)


def test_the_page_counts_the_stored_rows():
    cells = validation.stored()
    assert validation.outcome(cells) in validation.PAGE.read_text(encoding="utf-8")
    assert causes(cells).tolist() == cells["cause"].tolist()
    assert len(cells) == len(printed_figures())
    assert "not known" not in set(cells["cause"])
    again = validation.merged(cells, cells[5:7].assign(ours=9.0))
    assert again["ours"].ne(cells["ours"])[cells["ours"].notna()].loc[lambda each: each].index.tolist() == [5, 6]


@pytest.mark.simulation
def test_simulated_figures_agree_and_resume(tmp_path):
    cells = spdyn.replicate("thesis-2.3", replications=40, checkpoints=tmp_path / "saved")
    assert cells["agrees"].mean() > 0.9
    assert cells.query("estimator == 'kp' and design == 'n=100 lam=0.5'")["published"].tolist() == [0.446, 0.139]
    assert spdyn.replicate("thesis-2.3", replications=40, checkpoints=tmp_path / "saved").equals(cells)


@pytest.mark.heavy
def test_the_cigarette_tables():
    cells = spdyn.replicate(["qu-lee-yu-5", "qu-lee-yu-6"], data=DATA)
    assert cells.query("table == 'qu-lee-yu-6' and statistic == 'std_error'")["agrees"].tolist() == [True] * 36
    assert cells.query("term in ['z: adults', 'loglik']")["agrees"].tolist() == [True] * 32
    assert cells.groupby("table")["gap"].agg(lambda gap: gap.abs().max()).lt([0.7, 0.15]).all()


@pytest.mark.filterwarnings("ignore:The outcome is too persistent:spdyn.InferenceWarning")
def test_the_printed_joint_estimates_take_the_price_as_uncorrelated_with_its_control(monkeypatch):
    """Table 5's coefficients and standard errors follow once δ has no cross terms, as in the paper's eq. 24."""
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
    assert_allclose(table.loc["price"], (-0.021, 0.023), atol=3e-3)


def test_the_growth_tables(reference):
    cells = spdyn.replicate("thesis-4", data=[DATA, reference])
    assert cells.query("term != 'loglik' and statistic == 'estimate'")["agrees"].tolist() == [True] * 22
    assert cells.query("table in ['thesis-4.3', 'thesis-4.4']")["agrees"].tolist() == [True] * 30


def test_missing_data_and_unknown_tables(tmp_path):
    with pytest.warns(spdyn.DataWarning, match="Left out thesis-4.2, thesis-4.3.*ertur_koch.csv"):
        assert set(spdyn.replicate(["thesis-4", "qu-lee-yu-6"], data=DATA)["table"]) == {"qu-lee-yu-6"}
    with pytest.warns(spdyn.DataWarning), pytest.raises(spdyn.FileError, match="--data"):
        spdyn.replicate("thesis-4", data=tmp_path)
    with pytest.raises(spdyn.OptionError, match="Did you mean 'handbook-14.1'"):
        spdyn.replicate("handbook14.1")
