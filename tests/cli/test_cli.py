import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import spdyn
from tests.samples import BOSTON, CIGAR, DATA

TRACTS = DATA / "boston.shp"
PANEL = ["fit", "sdpd", DATA / "cigar.csv", CIGAR, "--unit", "abbr", "--time", "year"]
pytestmark = pytest.mark.filterwarnings("always::spdyn.SpdynWarning")


def printed(outcome):
    assert outcome.code == 0, outcome.err
    return json.loads(outcome.out)


@pytest.mark.parametrize(
    ("model", "flags", "build", "options"),
    [
        ("ols", [], lambda gdf: None, {}),
        ("ols", ["--durbin"], spdyn.weights.queen, {"durbin": True}),
        ("sar", ["--weights", "rook", "--order", "2"], lambda gdf: spdyn.weights.rook(gdf, order=2), {}),
        ("sar", ["--standardize", "none"], lambda gdf: spdyn.weights.queen(gdf, standardize=None), {}),
        (
            "sem",
            ["--weights", "knn:6", "--durbin-term", "rooms"],
            lambda gdf: spdyn.weights.knn(gdf, 6),
            {"durbin": ["rooms"]},
        ),
        ("sem", ["--weights", "band:8"], lambda gdf: spdyn.weights.distance_band(gdf, 8), {}),
        ("sarar", ["--weights", "exp:0.5", "--neighbors", "9"], lambda gdf: spdyn.weights.decay(gdf, k=9).at(0.5), {}),
    ],
)
def test_json_equals_the_library(run, boston, model, flags, build, options):
    found = printed(run("fit", model, TRACTS, BOSTON, "--json", "--impacts", *flags))
    fit = getattr(spdyn, model.upper())(BOSTON, boston, build(boston), **options).fit()
    assert found["params"] == pytest.approx(fit.params.to_dict())
    assert found["std_errors"] == pytest.approx(fit.std_errors.to_dict())
    assert found["impacts"]["rooms"]["total"] == pytest.approx(fit.impacts().loc["rooms", "total"])


def test_a_panel_becomes_a_summary_a_layer_and_a_map(run):
    outcome = run(*PANEL, "--geometry", DATA / "states.gpkg", "--effects", "twoway", "--wald", "eta = 0",
                  "--out", "fit.gpkg", "--map", "fit.png", "--progress")  # fmt: skip
    assert "0.8668" in outcome.out
    assert "Wald test of eta = 0" in outcome.out
    assert "writing fit.gpkg" in outcome.err
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    # The layer repeats each shape by period, and is a panel in its own right.
    again = printed(run(*PANEL[:2], "fit.gpkg", *PANEL[3:], "--effects", "twoway", "--json"))
    assert again["params"]["tau"] == pytest.approx(0.866773, abs=1e-6)


def test_a_weights_file_names_its_id_column(run):
    assert (
        "Units:        506"
        in run("weights", TRACTS, "--kind", "knn:6", "--unit", "tract", "--out", "w.gal", "--map", "w.png").out
    )
    fits = [printed(run("fit", "sar", TRACTS, BOSTON, "--json", "--weights", spec)) for spec in ("w.gal", "knn:6")]
    assert fits[0]["params"] == pytest.approx(fits[1]["params"])


def test_warnings_go_to_stderr(run):
    outcome = run("fit", "sar", TRACTS, BOSTON, "--weights", "band:3", "--json")
    assert outcome.err.startswith("Warning: The weights have")
    assert "islands" in printed(outcome)["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "sar", "absent.shp", BOSTON], "no file"),
        (["fit", "gwr", TRACTS, BOSTON], "Choose from"),
        (["fit", "sar", TRACTS, "value ~ Rooms"], "Did you mean 'rooms'"),
        (["fit", "sar", TRACTS, BOSTON, "--weights", "knn"], "number after a colon"),
        (["fit", "sar", TRACTS, BOSTON, "--weights", "bishop"], "not a kind of weights"),
        (["fit", "sar", TRACTS, BOSTON, "--effects", "twoway"], "--effects does not apply to sar"),
        (["fit", "sar", TRACTS, BOSTON, "--cutoff", "3"], "--cutoff does not apply to queen"),
        (["fit", "sar", TRACTS, BOSTON, "--out", TRACTS], "already exists"),
        (["fit", "sar", TRACTS, BOSTON, "--map", "map.doc"], "Cannot draw"),
        (PANEL, "Add a layer with --geometry"),
        ([*PANEL[:4], "--geometry", DATA / "states.gpkg"], "--unit"),
        ([*PANEL, "--geometry", TRACTS], "--geometry-unit"),
        (["weights", DATA / "cigar.csv"], "need geometry"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(run, arguments, message):
    outcome = run(*arguments)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert message in outcome.err


@pytest.mark.parametrize(
    "term", ["open('made', 'w')", "I(np.save('made', rooms))", "{rooms.to_csv('made')}", "log([x for x in rooms])"]
)
def test_a_formula_cannot_run_code(run, term):
    outcome = run("fit", "ols", TRACTS, f"value ~ {term}")
    assert outcome.code == 2
    assert "not allowed" in outcome.err
    assert not list(Path().iterdir())


def test_help_loads_no_heavy_library():
    script = "import sys, spdyn.cli; print({'numpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.strip() == "set()"


def test_dynamic_analyses_reach_the_json_and_the_layers(run, cigar):
    cigar[cigar["year"] == 1992].assign(year=1993).to_csv("next.csv", index=False)
    analyses = ["--test", "cointegration", "--alternative", "less", "--test", "hansen", "--impacts", "--horizon", "3"]
    analyses += ["--shock", "KY", "--shock-term", "log(price/cpi)", "--components", "--forecast", "next.csv"]
    outputs = ["--out", "fit.gpkg", "--map", "shock.png", "--map-column", "shock", "--json"]
    estimator = ["--method", "gmm", "--moments", "best", "--approach", "unified"]
    found = printed(run(*PANEL, "--geometry", DATA / "states.gpkg", *estimator, *analyses, *outputs))
    assert [test["distribution"] for test in found["tests"]] == ["z", "chi2"]
    assert found["stability"]["largest_root"] > 0.5
    rows = {name: len(spdyn.read("fit.gpkg", layer=f"fit_{name}")) for name in ("shock", "components", "forecast")}
    assert rows == {"shock": 46, "components": 1380, "forecast": 46} == {name: len(found[name]) for name in rows}
    assert spdyn.read("fit.gpkg", layer="fit_shock").set_index("abbr")["after_0"].idxmin() == "KY"


def test_cross_section_estimators_and_diagnostics(run):
    assert "robust_lm_lag" in run("fit", "ols", TRACTS, BOSTON, "--weights", "queen", "--diagnostics").out
    assert "by BB" in run("fit", "sem", TRACTS, BOSTON, "--method", "bb", "--hybrid").out
    flags = [
        "--weights",
        "power",
        "--neighbors",
        "10",
        "--decay-interval",
        "--test",
        "sup-lr",
        "--diagnostics",
        "--json",
    ]
    found = printed(run("fit", "mrsar", TRACTS, BOSTON, *flags, "--map", "curve.png", "--map-column", "decay"))
    assert found["decay_interval"][0] < found["params"]["decay"] < found["decay_interval"][1]
    assert found["tests"][0]["pvalue"] == 0.002
    assert Path("curve.png").exists()


def test_static_panels_and_changing_weights(run):
    keys = [*PANEL[2:], "--geometry", DATA / "states.gpkg", "--json"]
    flags = [
        "--effects",
        "random",
        "--no-lag",
        "--error",
        "--random-effects",
        "kkp",
        "--test",
        "hausman",
        "--diagnostics",
    ]
    found = printed(run("fit", "panel", *keys, *flags))
    assert (found["tests"][0]["name"], "bsk_joint" in found["diagnostics"]) == ("Hausman test", True)
    flags = [
        "--vary-on",
        "price",
        "--vary-by",
        "price_ratio",
        "--endogenous",
        "log(price/cpi) ~ log(pop)",
        "--test",
        "endogeneity",
    ]
    found = printed(run("fit", "sdpd", *keys, *flags, "--by-period"))
    assert (len(found["weights_equation"]), len(found["impacts"])) == (2, 58)


def test_weights_and_distances_from_tables(run, cigar, states):
    w = spdyn.weights.queen(states, ids="abbr")
    links = w.sparse.tocoo()
    by_year = [
        pd.DataFrame({"t": year, "a": w.ids[links.row], "b": w.ids[links.col], "w": 1}) for year in range(1963, 1993)
    ]
    pd.concat(by_year).to_csv("links.csv", index=False)
    found = printed(run(*PANEL, "--weights-table", "links.csv", "--no-bias-correction", "--json"))
    assert found["params"]["rho"] == pytest.approx(0.302486, abs=1e-6)

    centres = states.set_index("abbr").centroid
    centres.apply(centres.distance).to_csv("distances.csv")
    cigar[cigar["year"] == 1980].to_csv("year.csv", index=False)
    fit = ["fit", "sar", "year.csv", "log(sales) ~ log(price)", "--unit", "abbr", "--weights", "power:2", "--json"]
    given, measured = (
        printed(run(*fit, *flags)) for flags in (["--distances", "distances.csv"], ["--geometry", DATA / "states.gpkg"])
    )
    assert given["params"] == pytest.approx(measured["params"])
