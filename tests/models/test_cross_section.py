import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.linalg import engine
from tests import dense, samples
from tests.samples import KINDS, assert_covers, cross_section, strength, weights

FORMULA = "y ~ x1 + x2"
pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning")


@pytest.fixture(params=["dense", "factor"])
def route(request, monkeypatch):
    """Sends a small problem down the path that larger ones take, too."""
    if request.param != "dense":
        monkeypatch.setattr(engine, "DENSE_LIMIT", 0)
        monkeypatch.setattr(engine, "FULL_LIMIT", 0)
    return request.param


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ["SAR", "SEM", "SARAR", "SARAR with other error weights"])
def test_estimates_and_both_covariances_equal_the_dense_formulas(kind, model, route):
    w = weights(kind, 120).subset(weights(kind, 120).ids)
    m = weights("knn" if kind == "queen" else "queen", 120).subset(w.ids) if "other" in model else w
    rho, lam = 0.5 * strength(kind) * (model != "SEM"), 0.3 * (strength(kind) if m is w else 1) * (model != "SAR")
    data = cross_section(w, rho, lam, errors="skewed", error_weights=m)
    ordered = data.loc[w.ids]
    params, sigma2, loglik, normal, sandwich = dense.sarar(
        ordered["y"].to_numpy(),
        np.column_stack([np.ones(w.n), ordered[["x1", "x2"]]]),
        w.sparse.toarray() if rho else None,
        m.sparse.toarray() if lam else None,
        start=(rho, lam),
    )
    options = {"error_weights": m.subset(m.ids[::-1])} if m is not w else {}
    specified = getattr(spdyn, model.split()[0])(FORMULA, data, w, **options)
    for cov_type, cov in (("normal", normal), ("qml", sandwich)):
        fit = specified.fit(cov_type=cov_type, logdet="eigen")
        assert_allclose([*fit.params, fit.sigma2, fit.loglik], [*params, sigma2, loglik], rtol=0, atol=1e-6)
        scale = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))[:-1, :-1]
        assert_allclose(fit.cov / scale, cov[:-1, :-1] / scale, atol=1e-5)
        assert fit.sigma2_se == pytest.approx(np.sqrt(cov[-1, -1]), rel=1e-5)


@pytest.mark.parametrize(("kind", "rho"), [("queen", 0.999), ("queen", -1.4), ("knn", -1.3), ("binary", 0.15)])
@pytest.mark.parametrize("logdet", ["eigen", "lu"])
def test_the_whole_admissible_range_is_searched(kind, rho, logdet):
    w = weights(kind, 500)
    fit = spdyn.SAR(FORMULA, cross_section(w, rho, signal=20), w).fit(logdet=logdet)
    assert fit.converged
    assert abs(fit.params["rho"] - rho) < 4 * fit.std_errors["rho"] < 0.05


def test_a_model_may_have_no_regressors():
    w = weights("queen", 300)
    data = cross_section(w, 0.5, signal=0)
    lag, error = (model("y ~ 0", data, w).fit() for model in (spdyn.SAR, spdyn.SEM))
    assert_allclose(lag.tidy(), error.tidy())
    assert lag.impacts().empty


def test_an_estimate_on_its_bound_is_not_converged():
    w = weights("queen", 40)
    data = samples.panel(w, 4, rho=0.0)
    # With period effects removed, nothing in the likelihood keeps rho below one.
    ordered = samples.wide(data, "x1", w) + 1e-3 * samples.wide(data, "x2", w)
    outcome = np.linalg.solve(np.eye(w.n) - 1.6 * w.sparse.toarray(), ordered)
    data["y"] = outcome[w.ids.get_indexer(data["id"]), data["year"] - 2000]
    explosive = pytest.warns(spdyn.InferenceWarning, match="explosive")
    with explosive, pytest.warns(spdyn.ConvergenceWarning, match="admissible range"):
        fit = spdyn.SDPD("y ~ x1", data, w, unit="id", time="year", effects="twoway").fit()
    assert not fit.converged
    assert "Warning: rho" in fit.summary()
    with pytest.raises(spdyn.EstimationError, match="did not converge"):
        fit.impacts()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mle"}, "method='mle'"),
        ({"logdet": "dense"}, "Choose from 'auto'"),
        ({"method": "qml", "cov_type": "robust"}, "'normal', 'qml'"),
        ({"seed": -1}, "seed"),
        ({"logdet": "cholesky"}, "directed.*logdet='lu'"),
    ],
)
def test_bad_fit_options(options, message):
    w = weights("knn", 60)
    with pytest.raises(spdyn.OptionError, match=message):
        spdyn.SAR(FORMULA, cross_section(w), w).fit(**options)


def test_progress_is_reported_to_a_callable_or_on_stderr(capsys):
    w, steps = weights("queen", 60), []
    model = spdyn.SAR(FORMULA, cross_section(w), w)
    model.fit(progress=steps.append)
    model.fit(progress=True)
    captured = capsys.readouterr()
    assert steps[-1] in captured.err
    assert not captured.out


@pytest.mark.simulation
@pytest.mark.parametrize(("errors", "cov_type"), [("normal", "normal"), ("skewed", "qml")])
@pytest.mark.parametrize(
    ("model", "kind", "process"),
    [("SAR", "islands", {"rho": 0.6}), ("SEM", "knn", {"lam": 0.5}), ("SARAR", "queen", {"rho": 0.4, "lam": 0.3})],
)
def test_coverage(model, kind, process, errors, cov_type):
    w, draws = weights(kind, 300), []
    for seed in range(600):
        data = cross_section(w, **process, seed=seed, errors=errors)
        fit = getattr(spdyn, model)(FORMULA, data, w).fit(cov_type=cov_type)
        impacts = fit.impacts().loc["x1"]
        draws.append(
            (
                {**fit.params, "sigma2": fit.sigma2, **impacts},
                {
                    **fit.std_errors,
                    "sigma2": fit.sigma2_se,
                    **impacts.rename(lambda name: name.removesuffix("_se"))[3:6],
                },
            )
        )
    direct, _, total = dense.impacts(w.sparse.toarray(), 1.0, rho=process.get("rho", 0))
    assert_covers(draws, {"Intercept": 1, "x1": 1, "x2": -0.5, "direct": direct, "total": total} | process)
    # The estimate of a variance is itself skewed at this n, and more so with exponential errors.
    assert_covers(draws, {"sigma2": 1}, lowest=0.92 if errors == "normal" else 0.88)


@pytest.mark.simulation
def test_robust_ols_covers_under_heteroskedasticity():
    w, draws = weights("queen", 400), []
    for seed in range(600):
        data = cross_section(w, seed=seed)
        data["y"] += (data["y"] - 1 - data["x1"] + 0.5 * data["x2"]) * data["x1"].abs()
        fit = spdyn.OLS(FORMULA, data).fit(cov_type="robust")
        draws.append((dict(fit.params), dict(fit.std_errors)))
    assert_covers(draws, {"Intercept": 1, "x1": 1, "x2": -0.5})
