"""Freezes pickles of release 0.1, with the values that it computed from them.

Run it outside this repository, on a checkout of commit 9699f9d:

    PYTHONPATH=<checkout> python make_pickles.py <folder>

The tests import ``observed``, so that both releases are asked the same questions.
"""

import io
import json
import lzma
import pickle
import sys
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spdyn

FORMULA = "y ~ x1 + x2"
KEYS = {"unit": "id", "time": "year"}


def inputs():
    import geopandas as gpd

    rng, n = np.random.default_rng(0), 30
    ids = pd.Index([f"u{each:02d}" for each in rng.permutation(n)])
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*rng.random((2, n)) * 10), index=ids, crs=3857)
    w = spdyn.weights.knn(layer, 4, symmetric=True)
    solve = np.linalg.inv(np.eye(n) - 0.4 * w.sparse.toarray())
    frames, y, effects = [], np.zeros(n), rng.standard_normal(n)
    for year in range(2000, 2008):
        x1, x2, z, noise = rng.standard_normal((4, n))
        y = solve @ (0.3 * y + x1 - 0.5 * x2 + effects + noise)
        frames.append(pd.DataFrame({"id": ids, "year": year, "y": y, "x1": x1, "x2": x2, "z": np.exp(z / 4)}))
    panel = pd.concat(frames, ignore_index=True).sample(frac=1, random_state=0)
    kinds = rng.choice(["a", "b", "c"], n)
    section = layer.join(frames[-1].set_index("id")).assign(kind=kinds).sample(frac=1, random_state=0)
    return layer, w, section, panel[panel["year"] < 2007], panel


def models():
    """By name, each model with the keywords of its fit."""
    layer, w, section, panel, whole = inputs()
    directed, family = spdyn.weights.knn(layer, 3), spdyn.weights.decay(layer, k=6)
    holed = section.assign(x1=section["x1"].mask(section.index == "u03"))
    sar, sem = spdyn.SAR(FORMULA, section, w), spdyn.SEM(FORMULA, section, w)
    static = partial(spdyn.SpatialPanel, FORMULA, panel, w, geometry=layer, **KEYS)
    dynamic = partial(spdyn.SDPD, FORMULA, panel, geometry=layer, **KEYS)
    by_period = partial(spdyn.weights.time_varying, whole, w, on="z", **KEYS)
    changing, uniform = by_period("inverse_distance"), by_period("price_ratio", empty_rows="uniform")
    return {
        "ols": (spdyn.OLS(FORMULA, pd.DataFrame(section.drop(columns="geometry"))), {}),
        "slx": (spdyn.OLS(FORMULA, section, w, durbin=True), {"cov_type": "robust"}),
        **{f"sar-{each}": (sar, {"method": each}) for each in ("qml", "2sls", "best2sls", "linearized")},
        **{f"sar-{each}": (sar, {"logdet": each, "seed": 3}) for each in ("lanczos", "cholesky", "lu")},
        "sar-terms": (spdyn.SAR("y ~ scale(x1) + log(z) + I(x2**2) + C(kind)", section, w, durbin=["log(z)"]), {}),
        "sar-drop": (spdyn.SAR(FORMULA, holed, w, missing="drop"), {"cov_type": "qml"}),
        "sar-bare": (spdyn.SAR(FORMULA, section.loc[w.ids].reset_index(drop=True), w.sparse), {}),
        **{f"sem-{each}": (sem, {"method": each}) for each in ("qml", "kp", "kpw", "bb", "aw", "aww", "ll")},
        "sem-hybrid": (sem, {"method": "kp", "hybrid": True}),
        "sarar": (spdyn.SARAR(FORMULA, section, w, error_weights=directed), {}),
        "mrsar": (spdyn.MRSAR(FORMULA, section, family, durbin=["x1"]), {}),
        "mrsar-fixed": (spdyn.MRSAR(FORMULA, holed, family, missing="drop"), {"decay": 0.5}),
        **{f"static-{each}": (static(effects=each), {}) for each in ("unit", "time", "twoway", "random")},
        "static-direct": (static(effects="twoway", error=True), {"approach": "direct"}),
        "static-plain": (static(lag=False), {}),
        "static-serial": (static(effects="random", serial=True, period_effects=True), {}),
        **{
            f"static-{each}": (static(effects="random", lag=False, error=True, random_effects=each), {})
            for each in ("anselin", "kkp", "general")
        },
        "static-gm": (static(effects="random", lag=False, error=True), {"method": "gm", "moments": "full"}),
        "static-gm-fixed": (static(lag=False, error=True), {"method": "gm"}),
        **{f"sdpd-{each}": (dynamic(w), {"method": each}) for each in ("qml", "adjusted", "gmm")},
        **{
            f"sdpd-{each}": (dynamic(w, effects="twoway"), {"approach": each})
            for each in ("transform", "direct", "unified")
        },
        "sdpd-uncorrected": (dynamic(w, space_time_lag=False, durbin=True), {"bias_correction": False}),
        "sdpd-best": (dynamic(w), {"method": "gmm", "moments": "best", "cov_type": "robust"}),
        "sdpd-lanczos": (dynamic(directed), {"logdet": "lanczos", "approach": "unified"}),
        "changing": (dynamic(changing, durbin=["x1"]), {}),
        "changing-lanczos": (dynamic(changing, effects="twoway"), {"logdet": "lanczos"}),
        "changing-uniform": (dynamic(uniform), {}),
        "changing-endogenous": (dynamic(changing, endogenous="z ~ x1"), {}),
    }


def observed(fit, name):
    """What a fit answers, as flat lists of numbers."""
    _, w, section, panel, whole = inputs()
    data = panel if isinstance(fit, spdyn.PanelResult) else section
    data = section.loc[w.ids].reset_index(drop=True) if name == "sar-bare" else data
    future, rule = whole[whole["year"] == 2007], "price_ratio" if "uniform" in name else "inverse_distance"
    questions = {
        "params": lambda: fit.params,
        "std_errors": lambda: fit.std_errors,
        "scalars": lambda: [fit.sigma2, fit.loglik, fit.nobs, fit.numerics.probes, fit.numerics.factorisations],
        "residuals": lambda: fit.residuals,
        "impacts": lambda: fit.impacts(),
        "predict": lambda: fit.predict(data.assign(x1=data["x1"] / 2)),
        "diagnostics": lambda: fit.diagnostics()["statistic"],
        "shock": lambda: fit.shock("x2", [1 if name == "sar-bare" else "u01"]),
        "local_impacts": lambda: fit.local_impacts("x2"),
        "components": lambda: fit.components(),
        "layer": lambda: fit.to_geodataframe().geometry.x,
    }
    if isinstance(fit, spdyn.PanelResult):
        questions["unit_effects"] = lambda: fit.unit_effects
    if isinstance(fit, spdyn.StaticResult):
        questions["sigma2_unit"] = lambda: [fit.sigma2_unit]
    if isinstance(fit, spdyn.DecayResult):
        questions["decay_interval"] = lambda: [fit.decay, *fit.decay_interval()]
    if isinstance(fit, spdyn.DynamicResult):
        questions["hansen"] = lambda: [fit.hansen_test().statistic]
        questions["forecast"] = lambda: fit.forecast(future)
    if isinstance(fit, spdyn.VaryingResult):
        empty = "uniform" if "uniform" in name else "zero"
        later = spdyn.weights.time_varying(future, w, rule, on="z", empty_rows=empty, **KEYS)
        questions["forecast"] = lambda: fit.forecast(future, later)
        questions["weights_equation"] = lambda: fit.weights_equation()
    answers = {}
    for question, ask in questions.items():
        try:
            answer = ask()
        except spdyn.SpdynError:
            answers[question] = None
            continue
        numbers = answer.select_dtypes("number") if isinstance(answer, pd.DataFrame) else answer
        answers[question] = np.asarray(numbers, dtype=float).ravel().tolist()
    return answers


def others(fits):
    layer, w, section, _, whole = inputs()
    generate = partial(spdyn.simulate.cross_section, w, rho=0.3)
    return {
        "weights": w,
        "weights-spectral": w.standardize("spectral"),
        "weights-by-period": spdyn.weights.time_varying(whole, w, "price_ratio", on="z", empty_rows="uniform", **KEYS),
        "family": spdyn.weights.decay(layer, "power", k=6),
        "summary": fits["sar-qml"].summary(),
        "search": spdyn.search([FORMULA, "y ~ x1"], section, w, models=[spdyn.SAR, spdyn.SEM]),
        "study": spdyn.simulate.monte_carlo(
            lambda rng: generate(seed=rng), lambda data: spdyn.SAR("y ~ x1", data, w).fit(), 4, truth={"rho": 0.3}
        ),
        "small": [fits["sdpd-qml"].stability(), fits["sar-qml"].wald_test("rho = 0"), fits["sar-qml"].conf_set()],
    }


def main(folder):
    warnings.simplefilter("ignore")
    unfitted = models()
    fits = {name: model.fit(**options) for name, (model, options) in unfitted.items()}
    # Some are pickled fresh and some after use, when they hold what they have cached.
    pickles = {f"fits/{name}": pickle.dumps(fit) for name, fit in fits.items()}
    values = {name: observed(fit, name) | {"summary": fit.summary().as_text()} for name, fit in fits.items()}
    pickles |= {f"used/{name}": pickle.dumps(fits[name]) for name in ("sarar", "mrsar", "static-random", "changing")}
    pickles |= {f"models/{name}": pickle.dumps(each) for name, each in unfitted.items()}
    pickles |= {f"others/{name}": pickle.dumps(each) for name, each in others(fits).items()}
    # Stored plainly inside one xz stream, because the pickles have most of their bytes in common.
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in pickles.items():
            archive.writestr(name, content)
        archive.writestr("values.json", json.dumps(values))
    (Path(folder) / "pickles-0.1.zip.xz").write_bytes(lzma.compress(buffer.getvalue()))


if __name__ == "__main__":
    main(sys.argv[1])
