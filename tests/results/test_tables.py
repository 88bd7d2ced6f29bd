"""Tables for a paper, read back from every format."""

import html
import json
import re
import shutil
import subprocess

import docx
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import spdyn
from tests.samples import cross_section, panel, points, weights

W = weights("knn", 120)
DATA = cross_section(W, 0.4).assign(kind=lambda data: ["a", "b", "c"] * 40)
HOSTILE = [r"=1+2 <b>a_b</b> \input{x} 5% #1 $a$ ρ² ~^", "[link](x) *it* `c` a|b &amp; __init__", "- item"]


@pytest.fixture(scope="module")
def fits():
    return {
        "Plain": spdyn.OLS("y ~ x1 + x2 + C(kind)", DATA).fit(checks=False),
        "Durbin": spdyn.SAR("y ~ x1 + x2", DATA, W, durbin=["x1"]).fit(checks=False),
    }


def cells(table, name, column, occurrence=0):
    """The estimate in that row, and what is under it."""
    frame = table.to_frame()
    at = frame.index[frame[""] == name][occurrence]
    return frame.loc[at, column], frame.loc[at + 1, column]


def test_stars_rounding_and_what_goes_under_the_estimate(fits):
    row = fits["Durbin"].tidy(0.9).loc["rho"]
    under = {
        "std_error": f"({row['std_error']:.2f})",
        "interval": f"[{row['lower']:.2f}, {row['upper']:.2f}]",
        "z": f"({row['z']:.2f})",
        "p": "(< 0.001)",
    }
    for statistic, expected in under.items():
        table = spdyn.compare(fits, stars=True, digits=2, statistic=statistic, level=0.9)
        assert cells(table, "rho", "Durbin") == (f"{row['estimate']:.2f}***", expected)
        assert cells(table, "rho", "Plain") == ("", "")
    p = fits["Plain"].pvalues["C(kind)[T.b]"]
    table = spdyn.compare(fits, stars=[p / 2, (1 + p) / 2], statistic=None)
    assert cells(table, "C(kind)[T.b]", "Plain")[0].count("*") == 1
    assert f"** p < {p / 2:g}" in table


def test_rows_can_be_chosen_ordered_and_labelled(fits):
    labels = {"x1": "Income", "y": "Price", "unused": "Ignored"}
    options = {"statistic": None, "labels": labels, "measures": ["Outcome", "R2"]}
    table = spdyn.compare(fits, terms=["rho", "W_x1", "x1", "C(kind)"], drop="C(kind)[T.c]", **options).to_frame()
    assert table[""].tolist() == ["rho", "W × Income", "Income", "C(kind)[T.b]", "Outcome", "R²"]
    assert table["Durbin"].tolist()[-2:] == ["Price", f"{fits['Durbin'].r2:.3f}"]


def test_impacts_follow_the_coefficients(fits):
    table, expected = spdyn.compare(fits, impacts=True, digits=4, drop="C(kind)"), fits["Durbin"].impacts().loc["x1"]
    for at, kind in enumerate(("direct", "indirect", "total"), 1):
        assert cells(table, "x1", "Durbin", at) == (f"{expected[kind]:.4f}", f"({expected[kind + '_se']:.4f})")
    assert cells(table, "x1", "Plain", 2) == ("0.0000", "")
    assert "kind" not in table


def test_impacts_are_by_variable_where_one_enters_several_terms(fits):
    curved = spdyn.SAR("y ~ x1 + I(x1**2)", DATA, W).fit(checks=False)
    table = spdyn.compare({"Curved": curved, **fits}, impacts=True, digits=4, drop="C(kind)")
    assert cells(table, "x1", "Curved", 3)[0] == f"{curved.impacts(by='variable').loc['x1', 'total']:.4f}"
    assert "kind" not in table


@pytest.mark.filterwarnings("ignore::spdyn.InferenceWarning")
def test_with_few_clusters_an_impact_has_the_p_value_of_its_coefficient():
    fit = spdyn.OLS("y ~ x1 + x2", DATA.assign(zone=[*"abcde"] * 24)).fit(cluster="zone")
    frame = fit.summary(impacts=True).to_frame().set_index("term")
    assert frame.loc["Impacts: x2, direct"].tolist() == pytest.approx(frame.loc["x2"].tolist())


def test_long_run_impacts_keep_their_own_intervals():
    w = weights("queen", 60)
    fit = spdyn.SDPD("y ~ x1", panel(w, 20), w, unit="id", time="year").fit(checks=False)
    table, row = (
        spdyn.compare({"a": fit}, impacts="long", statistic="interval", digits=3),
        fit.impacts("long").loc["x1"],
    )
    assert "Long-run impacts: total" in table
    assert cells(table, "x1", "a", 3)[1] == f"[{row['total_lower']:.3f}, {row['total_upper']:.3f}]"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stars": [5]}, "levels such as"),
        ({"stars": "yes"}, "levels such as"),
        ({"digits": -1}, "whole number"),
        ({"statistic": "se"}, "Choose from"),
        ({"terms": ["X1"]}, "Did you mean 'x1'"),
        ({"measures": ["aic"]}, "Did you mean 'AIC'"),
        ({"labels": ["a"]}, "must map"),
        ({"level": 95}, "such as 0.95"),
        ({"impacts": "all"}, "number of periods"),
        ({"path": "table.pdf"}, r"\.docx"),
    ],
)
def test_bad_options_are_named(fits, options, message):
    with pytest.raises(spdyn.SpdynError, match=message):
        spdyn.compare(fits, **options)


def texts_of_html(page):
    assert not re.search("<(b|a|em|code|li)[ >]", page)
    found = re.findall(r"<(?:td|th|p|h3|strong)\b[^>]*>([^<]*)(?=<)", page)
    return [html.unescape(text) for text in found]


def texts_in(path):
    if path.suffix == ".docx":
        document = docx.Document(path)
        return [paragraph.text for paragraph in document.paragraphs] + [cell.text for cell in document.tables[0]._cells]
    if path.suffix == ".xlsx":
        found = [cell for sheet in openpyxl.load_workbook(path) for row in sheet.iter_rows() for cell in row]
        assert "f" not in {entry.data_type for entry in found}
        return [entry.value for entry in found]
    text = path.read_text(encoding="utf-8")
    return texts_of_html(MarkdownIt().enable("table").render(text) if path.suffix == ".md" else text)


def hostile_table(fits, text, path):
    named = {text: fits["Durbin"], "b\x00\n": fits["Plain"]}
    return spdyn.compare(named, stars=True, labels={"x2": text}, title=text, notes=[text], impacts=True, path=path)


@pytest.mark.parametrize("suffix", ["docx", "html", "md", "xlsx"])
@pytest.mark.parametrize("text", HOSTILE)
def test_users_text_and_the_numbers_come_back_from_each_format(fits, tmp_path, suffix, text):
    table = hostile_table(fits, text, path := tmp_path / f"table.{suffix}")
    found = texts_in(path)
    # The title, the heading, the note, and the label of a coefficient and three impacts.
    assert found.count(text) >= 7
    assert {*cells(table, "rho", text)} <= {*found}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages(fits, tmp_path):
    hostile_table(fits, " ".join(HOSTILE), tmp_path / "a.tex")
    spdyn.export(fits["Durbin"].summary(impacts=True, diagnostics=True), tmp_path / "b.tex")
    (tmp_path / "paper.tex").write_text(r"\documentclass{article}\begin{document}\input{a}\input{b}\end{document}")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert run.returncode == 0, run.stdout[-600:]


def test_a_workbook_has_the_unrounded_numbers_and_csv_no_guarded_figures(fits, tmp_path):
    for suffix in ("xlsx", "csv"):
        spdyn.compare(fits, stars=True, digits=1, path=tmp_path / f"t.{suffix}")
    numbers = pd.read_excel(tmp_path / "t.xlsx", "Numbers").set_index(["fit", "term"])
    assert numbers.loc["Durbin", "estimate"].to_dict() == pytest.approx(fits["Durbin"].params.to_dict())
    assert "'" not in (tmp_path / "t.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("suffix", ["docx", "html", "md"])
def test_any_frame_can_be_exported(fits, tmp_path, suffix):
    spdyn.export(fits["Durbin"].impacts(), path := tmp_path / f"impacts.{suffix}")
    assert f"{fits['Durbin'].impacts().loc['x1', 'total']:#.4g}" in texts_in(path)


def test_the_command_line_compares_saved_fits(fits, run):
    for name, fit in fits.items():
        fit.save(f"{name}.spdyn")
    command = ["compare", "Plain.spdyn", "Durbin.spdyn", "--stars", "--digits", 2, "--impacts", "--label", "x1=a=b"]
    found = json.loads(run(*command, "--name", "Plain", "--name", "Durbin", "--json", "--table", "t.docx").out)
    expected = spdyn.compare(fits, stars=True, digits=2, impacts=True, labels={"x1": "a=b"})
    assert found == expected.to_frame().to_dict("records")
    assert "(2) SDM" in run(*command).out
    assert "for each of the 2 files" in run(*command, "--name", "One").err
    assert "--digits must be" in run(*command, "--digits", 99).err


@pytest.mark.filterwarnings("always::spdyn.SpdynWarning")
def test_a_table_includes_the_impacts_that_were_asked_for(run, tmp_path):
    points(120).join(DATA).to_file("layer.gpkg")
    for suffix in ("csv", "docx"):
        run("fit", "lag", "layer.gpkg", "y ~ x1", "--weights", "knn:5", "--impacts", "--table", f"t.{suffix}")
    expected = spdyn.SAR("y ~ x1", DATA, W).fit(checks=False).impacts().loc["x1", "indirect"]
    assert pd.read_csv("t.csv", index_col="term").loc["Impacts: x1, indirect", "estimate"] == pytest.approx(expected)
    assert docx.Document("t.docx").tables[1].cell(2, 0).text == "x1, indirect"
