"""Fits, refusals and stored options all follow from the methods' records."""

import dataclasses
import inspect
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.estimators.core.problem import extra_kinds
from spdyn.methods.catalogue import METHODS
from spdyn.methods.choice import choose
from spdyn.methods.record import FEATURES
from tests.samples import cross_section, panel, points, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning", "ignore::spdyn.ConvergenceWarning")
W = weights("queen", 40)
LAYER, PANEL = points(40).join(cross_section(W, 0.5)), panel(W, 8)
KEYS = {"unit": "id", "time": "year"}
DECAY, BY_PERIOD = spdyn.weights.decay(LAYER, "exp", k=6), dict.fromkeys(range(2000, 2009), W)
CASES = {
    "ols": (spdyn.OLS, LAYER, W, {"durbin": ["x1"]}, {"cov_type": "robust"}),
    "2sls": (spdyn.SAR, LAYER, W, {}, {"method": "2sls"}),
    "hybrid": (spdyn.SEM, LAYER, W, {}, {"method": "bb", "hybrid": np.True_}),
    "sarar": (spdyn.SARAR, LAYER, W, {}, {"seed": np.int64(3)}),
    "decay": (spdyn.MRSAR, LAYER, DECAY, {"durbin": True}, {}),
    "held": (spdyn.MRSAR, LAYER, DECAY, {}, {"decay": np.float64(2)}),
    "mixed": (spdyn.SpatialPanel, PANEL, W.standardize("spectral"), KEYS | {"effects": "twoway"}, {}),
    "random": (spdyn.SpatialPanel, PANEL, W, KEYS | {"effects": "random", "error": 1}, {}),
    "gm": (spdyn.SpatialPanel, PANEL, W, KEYS | {"effects": "random", "error": True, "lag": False}, {"method": "gm"}),
    "gmm": (spdyn.SDPD, PANEL, W, KEYS, {"method": "gmm"}),
    "endogenous": (spdyn.SDPD, PANEL, BY_PERIOD, KEYS | {"endogenous": "x2 ~ x1"}, {}),
}


def specified(case):
    kind, data, w, options, _ = CASES[case]
    return kind("y ~ x1", data, w, **options)


@pytest.mark.parametrize("record", METHODS, ids=lambda each: f"{each.models[0]}-{each.name}")
def test_every_record_can_be_reached_and_its_options_can_be_given(record):
    features = {*record.supports, *record.requires}
    assert features <= set(FEATURES)
    assert list(inspect.signature(record.load()).parameters) == ["problem", "settings"]
    for model in record.models:
        assert choose(model, features, record.name) is record
        assert {each.name for each in record.options} <= set(inspect.signature(getattr(spdyn, model).fit).parameters)


@pytest.mark.parametrize("case", CASES)
def test_the_options_that_a_fit_keeps_give_it_again(case):
    kind, data, w, _, options = CASES[case]
    result = specified(case).fit(**options)
    fit = result._fit
    model_options, fit_options, _ = json.loads(json.dumps([fit.model_options, fit.fit_options, fit.options]))
    given = {"formula", "data", "weights", "error_weights", "geometry"}
    assert set(model_options) == set(inspect.signature(kind).parameters) - given
    assert kind("y ~ x1", data, w, **model_options).fit(**fit_options).summary() == result.summary()


@pytest.mark.parametrize("case", CASES)
def test_a_result_is_rebuilt_from_its_estimate_without_estimating(case, monkeypatch):
    result = specified(case).fit(**CASES[case][-1])
    estimate, kinds = result._fit.estimate, extra_kinds()
    extras = tuple(kinds[each.tag](**dataclasses.asdict(each)) for each in estimate.extras)
    monkeypatch.delattr("spdyn.estimators.core.likelihood.ConcentratedLikelihood.maximise")
    model = specified(case)
    rebuilt = model._wrap(model._plan(**result._fit.fit_options), dataclasses.replace(estimate, extras=extras))
    assert (type(rebuilt), rebuilt.summary()) == (type(result), result.summary())
    assert_allclose(rebuilt.fitted, result.fitted)


def test_the_covariance_selects_the_method_where_none_is_named():
    model = specified("gmm")
    assert model.fit().summary() == model.fit("qml", cov_type="normal").summary()
    assert "robust" in choose("SDPD", {"lag", "unit effects"}, cov_type="robust").cov_types


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("random", {"method": "best2sls"}, "'best2sls' does not take a spatial error.* Use method='qml' or 'gm'"),
        ("mixed", {"method": "gm"}, "needs a spatial error"),
        ("gmm", {"moments": "best"}, "does not apply to method='qml'. It goes with method='gmm'"),
        ("gmm", {"method": "gmm", "moments": "full"}, "Choose from 'optimal'"),
        ("gmm", {"method": "qml", "cov_type": "robust"}, "only 'normal', 'qml'. Use method=.*'gmm'"),
        ("endogenous", {"cov_type": "robust"}, "nearest is method='qml' with cov_type='normal'"),
        ("endogenous", {"approach": "unified"}, "Choose from 'transform', 'direct'"),
        ("sarar", {"method": ["qml"]}, "not available"),
    ],
)
def test_an_invalid_combination_is_refused_with_the_nearest_valid_one(case, options, message):
    with pytest.raises(spdyn.OptionError, match=message):
        specified(case).fit(**options)
