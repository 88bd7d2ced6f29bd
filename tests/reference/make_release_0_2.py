"""Freezes the saved fits and pickles of release 0.2, with the values that it computed from them.

Run it outside this repository, with this folder and a checkout of commit 24f6c0b on the path:

    PYTHONPATH=<checkout> python make_release_0_2.py <folder>
"""

import io
import json
import lzma
import pickle
import sys
import tempfile
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

import spdyn
from tests.reference.make_pickles import FORMULA, KEYS, inputs, models, observed, others


def later_models():
    """By name, the models and options that release 0.1 lacked, each with the keywords of its fit."""
    layer, w, section, long, _ = inputs()
    holed = section.assign(x1=section["x1"].mask(section.index == "u03"), people=np.exp(section["x2"]))
    static = partial(spdyn.SpatialPanel, FORMULA, **KEYS)
    family, endogenous = spdyn.weights.decay(layer, k=6), {"instruments": "x2 ~ q"}
    section, long = (frame.assign(q=frame["x2"] + frame["z"]) for frame in (section, long))
    ragged = long.drop(long[KEYS["time"]].idxmax())
    zoned = section.assign(zone=np.arange(30) // 5, town=np.arange(30) % 10, lone=np.minimum(np.arange(30), 12))
    errors = {"lag": False, "error": True}
    return {
        "ols-instruments": (spdyn.OLS(FORMULA, section, w, **endogenous), {}),
        "static-instruments": (static(long, w, **endogenous), {}),
        "random-instruments": (static(long, w, effects="random", **endogenous), {}),
        "sdpd-instruments": (spdyn.SDPD(FORMULA, long, w, **endogenous, **KEYS), {}),
        "sdpd-factors": (spdyn.SDPD(FORMULA, long, w, factors=1, **KEYS), {}),
        "sar-regimes": (spdyn.SAR("y ~ x1", section, w, regimes="kind", regime_lag=True), {}),
        "sem-decay": (spdyn.SEM(FORMULA, section, family), {}),
        "static-decay": (static(long, family), {}),
        "static-error-decay": (static(long, family, **errors), {}),
        "slx-unobserved": (spdyn.OLS(FORMULA, holed, w, durbin=True, missing="unobserved"), {}),
        "sar-unobserved": (spdyn.SAR(FORMULA, holed, w, missing="unobserved"), {}),
        "sar-absorbed": (spdyn.SAR(FORMULA, section, w, absorb="kind"), {"method": "robust"}),
        "sem-weighted": (spdyn.SEM("y ~ x2", holed, w, case_weights="people"), {}),
        "static-absent": (static(ragged, w, missing="absent"), {}),
        "sdpd-absent": (spdyn.SDPD(FORMULA, ragged, w, missing="absent", **KEYS), {}),
        "static-factors": (static(long, w, factors=1), {}),
        "sar-robust": (spdyn.SAR(FORMULA, section, w), {"method": "robust"}),
        "sar-hac": (spdyn.SAR(FORMULA, section, w), {"method": "2sls", "cov_type": "hac"}),
        "sem-ma": (spdyn.SEM(FORMULA, section, w, error_process="ma"), {}),
        "sem-absorbed": (spdyn.SEM(FORMULA, zoned, w, absorb="zone"), {}),
        "sarar-gmm": (spdyn.SARAR(FORMULA, section, w), {"method": "gmm", "cov_type": "robust"}),
        "ols-variances": (spdyn.OLS("y ~ x1", section, w, regimes="kind", regime_variance=True), {}),
        "ols-cluster": (spdyn.OLS(FORMULA, zoned, w), {"cluster": "town"}),
        "ols-absorbed-cluster": (spdyn.OLS(FORMULA, zoned, w, absorb="zone"), {"cluster": "town"}),
        "ols-absorbed-singletons": (spdyn.OLS(FORMULA, zoned, w, absorb="lone"), {"cluster": "lone"}),
        "ols-absorbed-instruments": (spdyn.OLS(FORMULA, zoned, w, absorb="zone", **endogenous), {"cov_type": "robust"}),
        "static-robust": (static(long, w), {"method": "robust"}),
        "static-twoway-robust": (static(long, w, effects="twoway"), {"method": "robust"}),
        "static-error-absent": (static(ragged, w, missing="absent", **errors), {}),
        "static-cluster": (static(long, w, lag=False), {"cov_type": "cluster"}),
        "static-driscoll-kraay": (static(long, w, lag=False), {"cov_type": "driscoll-kraay"}),
        "sdpd-error": (spdyn.SDPD(FORMULA, long, w, error=True, **KEYS), {"method": "adjusted"}),
        "sdpd-robust": (spdyn.SDPD(FORMULA, long, w, **KEYS), {"method": "adjusted", "cov_type": "robust"}),
        "sdpd-serial": (spdyn.SDPD(FORMULA, long, w, **KEYS), {"method": "gmm", "serial": True}),
    }


def later_others(fits):
    model = spdyn.SAR(FORMULA, inputs()[2], inputs()[1])
    return {
        "comparison": spdyn.compare([fits["sar-qml"], fits["sem-qml"]]),
        "cross-validation": spdyn.cross_validate(model, folds=3),
        "likelihood-ratio": spdyn.lr_test(fits["sar-qml"], model.__class__("y ~ x1", inputs()[2], inputs()[1]).fit()),
    }


def saved(fit):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.spdyn"
        fit.save(path)
        return path.read_bytes()


def answers(fit, name):

    return observed(fit, name) | {"summary": fit.summary().as_text()}


def main(folder):
    warnings.simplefilter("ignore")
    unfitted = models() | later_models()
    fits = {name: model.fit(**options) for name, (model, options) in unfitted.items()}
    members = {f"fits/{name}": pickle.dumps(fit) for name, fit in fits.items()}
    members |= {f"saved/{name}": saved(fit) for name, fit in fits.items()}
    values = {name: answers(fit, name) for name, fit in fits.items()}
    # After use, a fit also holds what it has cached.
    used = ("sarar", "mrsar", "static-random", "changing", "sar-absorbed", "sar-unobserved", "sdpd-robust")
    members |= {f"used/{name}": pickle.dumps(fits[name]) for name in used}
    members |= {f"models/{name}": pickle.dumps(pair) for name, pair in unfitted.items()}
    members |= {f"others/{name}": pickle.dumps(thing) for name, thing in (others(fits) | later_others(fits)).items()}
    # Stored plainly inside one xz stream, because the pickles have most of their bytes in common.
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
        archive.writestr("values.json", json.dumps(values))
    (Path(folder) / "release-0.2.zip.xz").write_bytes(lzma.compress(buffer.getvalue()))


if __name__ == "__main__":
    main(sys.argv[1])
