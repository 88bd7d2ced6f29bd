"""The examples in ``--help``, each with its purpose. Those of one list run in order, in an empty folder."""

from __future__ import annotations

_HOUSES = 'sample:boston "log(value) ~ rooms + crime"'
_SALES = 'sample:cigar "log(sales) ~ log(price/cpi)" --geometry sample:states --unit abbr --time year'
_DIAGNOSE = ("Is a spatial model needed, and which?", f"spdyn fit ols {_HOUSES} --diagnostics")
_SAVE = ("Keep a fit", f"spdyn fit sar {_HOUSES} --method robust --save lag.spdyn")

MODEL_EXAMPLES = {
    "ols": [_DIAGNOSE, ("Standard errors that allow for neighbours", f"spdyn fit ols {_HOUSES} --cov-type hac")],
    "slx": [("The effects of the neighbours' regressors", f"spdyn fit slx {_HOUSES} --cov-type robust --impacts")],
    "sar": [
        ("Impacts, and a table for Word", f"spdyn fit sar {_HOUSES} --method robust --impacts --table lag.docx"),
        (
            "Six nearest neighbours, a layer and a map",
            f"spdyn fit sar {_HOUSES} --weights knn:6 --out a.gpkg --map a.png",
        ),
    ],
    "sdm": [
        ("Local and global spillovers", f"spdyn fit sdm {_HOUSES} --method robust --impacts"),
        (
            "Lag one regressor, and test for a simpler model",
            f"spdyn fit sdm {_HOUSES} --durbin-term crime --wald W_crime=0",
        ),
    ],
    "sem": [("Is anything left in the residuals?", f"spdyn fit sem {_HOUSES} --method robust --diagnostics")],
    "sdem": [("Spillovers from next door only", f"spdyn fit sdem {_HOUSES} --method robust --impacts")],
    "sarar": [("Other weights for the error", f"spdyn fit sarar {_HOUSES} --error-weights knn:10")],
    "mrsar": [("How far do neighbours matter?", f"spdyn fit mrsar {_HOUSES} --neighbors 20 --decay-interval")],
    "panel": [
        ("A spatial lag, with unit and period effects", f"spdyn fit panel {_SALES} --effects twoway --method robust"),
        (
            "Columns SALES70, SALES80, ... and a spatial error",
            'spdyn fit panel sample:decades "log(SALES) ~ log(PRICE)" --wide --unit abbr --no-lag --error',
        ),
    ],
    "sdpd": [
        ("Impacts after ten periods", f"spdyn fit sdpd {_SALES} --effects twoway --impacts --horizon 10"),
        ("How a shock to Kentucky spreads", f"spdyn fit sdpd {_SALES} --effects twoway --shock KY"),
    ],
}
EXAMPLES = {
    "fit": [_DIAGNOSE, MODEL_EXAMPLES["sar"][0], MODEL_EXAMPLES["sdpd"][0]],
    "show": [_SAVE, ("Ask it for more", "spdyn show lag.spdyn --impacts --diagnostics")],
    "compare": [
        ("Keep two fits", f"spdyn fit ols {_HOUSES} --cov-type robust --save plain.spdyn"),
        ("", _SAVE[1]),
        (
            "A table for a paper",
            "spdyn compare plain.spdyn lag.spdyn --stars --digits 3 --impacts --label crime=Crime --table t.docx",
        ),
    ],
    "weights": [("Weights for GeoDa or R", "spdyn weights sample:boston --kind knn:6 --unit tract --out knn6.gal")],
    "search": [
        (
            "Which model, on which weights?",
            f"spdyn search {_HOUSES} --model lag --model error --model sdm --weights queen --weights knn:6",
        )
    ],
}
