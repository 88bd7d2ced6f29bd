"""Files as users bring them give the clean estimates, or one message; never a traceback."""

import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spdyn
from tests.samples import CIGAR, DATA, cross_section, points, weights

PANEL = [CIGAR, "--unit", "abbr", "--time", "year", "--geometry", DATA / "states.gpkg", "--json"]
pytestmark = pytest.mark.filterwarnings("always::spdyn.SpdynWarning")

SAVERS = {
    "european.csv": lambda table, path: table.to_csv(path, sep=";", decimal=",", encoding="utf-16", index=False),
    "titled.xlsx": lambda table, path: table.to_excel(path, startrow=2, index=False),
    "sloppy ids.csv": lambda table, path: table.assign(abbr=" " + table["abbr"].str.lower()).to_csv(path),
    "dates.csv": lambda table, path: table.assign(year="31/12/" + table["year"].astype(str)).to_csv(path, index=False),
    "labels.dta": lambda table, path: table.assign(year="t" + (table["year"] - 1962).astype(str)).to_stata(path),
    "table.parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_ordinary_variants_give_the_clean_estimates(run, cigar, name):
    SAVERS[name](cigar, name)
    assert json.loads(run("fit", "sdpd", name, *PANEL).out)["params"]["tau"] == pytest.approx(0.928944, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message", "flags"),
    [
        (lambda table: table.iloc[1:], "unbalanced", ["--missing", "drop"]),
        (lambda table: table.assign(sales=[0, *table["sales"][1:]]), "log of zero", ["--missing", "drop"]),
        (
            lambda table: table.assign(ndi=[-9999, *table["ndi"][1:]]),
            "code for no data",
            ["--na-values", "-9999", "--missing", "drop"],
        ),
        (
            lambda table: table.assign(ndi=["secret", *table["ndi"][1:]]),
            "numbers as text",
            ["--na-values", "secret", "--missing", "drop"],
        ),
    ],
)
def test_faults_are_named_and_their_fix_works(run, cigar, change, message, flags):
    change(cigar.sort_values("year", ascending=False)).to_csv("t.csv", index=False)
    refused = run("fit", "sdpd", "t.csv", *PANEL)
    assert (refused.code, message in refused.err) == (2, True)
    assert json.loads(run("fit", "sdpd", "t.csv", *PANEL, *flags).out)["nobs"] == 45 * 29


def test_a_table_of_coordinates_and_a_wide_archive(run, cigar, states):
    sites = points(40)
    cross_section(weights("knn", 40), 0.4).assign(e=sites.geometry.x, n=sites.geometry.y).to_csv("sites.csv")
    assert (
        run(
            "fit",
            "sar",
            "sites.csv",
            "y ~ x1",
            "--x",
            "e",
            "--y",
            "n",
            "--crs",
            "EPSG:3857",
            "--weights",
            "knn:5",
            "--out",
            "p.gpkg",
        ).code
        == 0
    )
    shutil.copy(DATA / "decades.zip", ".")
    outputs = ["--out", "fit.gpkg", "--report", "fit.html", "--table", "fit.tex", "--json"]
    found = json.loads(run("fit", "panel", "decades.zip", "log(SALES) ~ log(PRICE)", "--wide", *outputs).out)
    decades = cigar[cigar["year"].isin([1970, 1980, 1990])]
    expected = spdyn.SpatialPanel(
        "log(sales) ~ log(price/cpi)", decades, spdyn.weights.queen(states, ids="abbr"), unit="abbr", time="year"
    ).fit()
    assert list(found["params"].values()) == pytest.approx(list(expected.params))
    assert (len(spdyn.read("fit.gpkg")), "<img" in Path("fit.html").read_text(encoding="utf-8")) == (138, True)


FILLERS = [b"", b"\n", b'"', b",", b" ", b"-1", b"nan", b"1e999", b"\x00", b"\xff", b"9" * 30, b"u000003", b"0"]
DAMAGE = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), st.sampled_from(FILLERS)), min_size=1, max_size=3)


@pytest.mark.heavy
@pytest.mark.parametrize("target", ["w.gal", "w.gwt", "t.csv"])
@settings(max_examples=80)
@given(damage=DAMAGE)
def test_no_damaged_file_gives_a_traceback(run, target, damage):
    w = weights("knn", 12)
    for name in ("w.gal", "w.gwt"):
        w.to_file(name, overwrite=True)
    cross_section(w).round(2).rename_axis("id").to_csv("t.csv")
    content = Path(target).read_bytes()
    for where, length, filler in damage:
        content = content[: int(where * len(content))] + filler + content[int(where * len(content)) + length :]
    Path(target).write_bytes(content)
    outcome = run("fit", "sar", "t.csv", "y ~ x1", "--unit", "id", "--weights", target.replace("t.csv", "w.gal"))
    assert outcome.code == 0 or (outcome.code == 2 and outcome.err.splitlines()[-1].startswith("Error: "))
