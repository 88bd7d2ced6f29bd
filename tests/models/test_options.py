"""Every flag is checked, and every size has a limit."""

import inspect

import numpy as np
import pytest

import spdyn
from tests.samples import cross_section, panel, points, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
W = weights("queen", 40)
LAYER, PANEL = points(40).join(cross_section(W, 0.5)), panel(W, 8)
KEYS = {"unit": "id", "time": "year", "geometry": points(40)}
MODELS = {
    **{name: (getattr(spdyn, name), LAYER, W, {}) for name in ("OLS", "SAR", "SEM", "SARAR")},
    "MRSAR": (spdyn.MRSAR, LAYER, spdyn.weights.decay(LAYER, "exp", k=6), {}),
    "static": (spdyn.SpatialPanel, PANEL, W, KEYS),
    "dynamic": (spdyn.SDPD, PANEL, W, KEYS),
    "changing": (spdyn.SDPD, PANEL, dict.fromkeys(range(2000, 2009), W), KEYS),
}


def model(name, **options):
    kind, data, w, keys = MODELS[name]
    return kind("y ~ x1", data, w, **keys, **options)


def flags(function):
    parameters = inspect.signature(function).parameters
    # impacts= also takes a horizon, and has a message of its own.
    return [name for name, each in parameters.items() if "bool" in str(each.annotation) and name != "impacts"]


@pytest.mark.parametrize("value", ["no", 2, 0.5])
@pytest.mark.parametrize("name", MODELS)
def test_every_flag_is_checked(name, value, tmp_path):
    for flag in flags(MODELS[name][0]):
        with pytest.raises(spdyn.OptionError, match=f"{flag} must be True or False"):
            model(name, **{flag: value})
    result = model(name).fit()
    methods = [getattr(result, each) for each, _ in inspect.getmembers(type(result), inspect.isfunction)]
    needed = {"path": tmp_path / "out.csv", "term": "x1", "units": W.ids[0], "table": result.tidy()}
    for method in (model(name).fit, spdyn.export, *(each for each in methods if not each.__name__.startswith("_"))):
        arguments = {key: each for key, each in needed.items() if key in inspect.signature(method).parameters}
        for flag in flags(method):
            with pytest.raises(spdyn.OptionError, match=f"{flag} must be True or False"):
                method(**arguments, **{flag: value})


def test_numpy_booleans_and_zero_or_one_are_flags():
    assert list(model("static", lag=0, error=np.True_, durbin=np.True_).fit().params.index) == ["x1", "W_x1", "lam"]


def test_sizes_have_limits():
    dynamic, decay = model("dynamic").fit(), model("MRSAR").fit()
    for call in (
        lambda: dynamic.impacts(10**9),
        lambda: model("changing").fit().impacts(10**9, by="variable"),
        lambda: dynamic.shock("x1", W.ids[0], horizon=10**9),
        lambda: decay.sup_lr_test(10**9),
        lambda: dynamic.conf_set(["rho", "tau"]).boundary(10**12),
    ):
        with pytest.raises(spdyn.SizeError, match="at most"):
            call()


@pytest.mark.parametrize("value", ["0.9", None, np.nan])
def test_levels_and_sizes_must_be_numbers(value):
    result = model("SAR").fit()
    for call in (result.conf_int, result.residual_clusters, lambda size: result.shock("x1", W.ids[0], size=size)):
        with pytest.raises(spdyn.OptionError, match="level|size"):
            call(value)
