"""Help, the names of models, advice in flags, and what is printed of shocks and forecasts."""

import dataclasses
import inspect
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import typer

import spdyn
from spdyn.cli import app
from spdyn.cli.help import EXAMPLES, FEW_NEED, MODEL_EXAMPLES
from spdyn.cli.specification import DESCRIPTIONS, MODELS, NAMES, Specification
from spdyn.methods.catalogue import methods_of
from tests.samples import cross_section, grid, panel, points, weights

pytestmark = pytest.mark.filterwarnings("always::spdyn.SpdynWarning")
GROUP = typer.main.get_command(app)
FLAGS = {each.name: each.opts[0] for each in GROUP.commands["fit"].params if each.param_type_name == "option"}
HOUSES = ["sample:boston", "log(value) ~ rooms + crime"]


def listed(text):
    return {*re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)}


@pytest.mark.parametrize("model", MODELS)
def test_a_models_help_has_all_that_it_takes(run, model):
    text, records = run("fit", model, "--help").out, methods_of(MODELS[model])
    taken = inspect.signature(getattr(spdyn, MODELS[model])).parameters
    names = [each.name for each in dataclasses.fields(Specification) if each.name in taken]
    # The others take it only to refuse it by name.
    names = [each for each in names if each != "regime_lag" or model == "sar"]
    names += [option.name for each in records for option in each.options]
    assert {FLAGS[each] for each in names} <= listed(text)
    assert all(re.search(rf"^  {each.name} ", text, re.MULTILINE) for each in records)
    assert all(kind in "".join(text.split()) for each in records for kind in each.cov_types)


def test_help_leaves_out_what_a_model_does_not_take_and_hides_nothing_from_all(run):
    shown = {name: listed(run("fit", name, "--help").out) for name in NAMES}
    assert not {"--effects", "--time-lag", "--forecast", "--hybrid", "--lags", "--decay"} & shown["sdm"]
    assert {*FLAGS.values()} <= set().union(*shown.values())
    assert {*FLAGS.values()} <= {*re.findall(r"--[\w-]+", run("fit", "--help").out)}
    assert {*DESCRIPTIONS} == {*NAMES}


def test_options_that_few_need_come_last(run):
    assert {*FLAGS} >= FEW_NEED
    usual, _, last = run("fit", "sar", "--help").out.partition("Options that few need:")
    assert "--logdet" in listed(last) <= {FLAGS[name] for name in FEW_NEED} - listed(usual)
    assert "--weights" in listed(usual) & listed(run("fit", "mrsar", "--help").out)


@pytest.mark.parametrize(
    "examples", [*MODEL_EXAMPLES.values(), *[EXAMPLES[each] for each in EXAMPLES if each != "fit"]]
)
@pytest.mark.heavy
def test_the_examples_in_help_run(run, examples):
    for _, command in examples:
        outcome = run(*shlex.split(command)[1:])
        assert outcome.code == 0, outcome.err


@pytest.mark.parametrize(
    ("name", "same"),
    [("sdm", "sar --durbin"), ("SLX", "ols --durbin"), ("sdem", "sem --durbin"), ("lag", "sar"), ("error", "sem")],
)
def test_the_usual_names_of_models(run, name, same):
    first, second = (json.loads(run("fit", *each.split(), *HOUSES, "--json").out) for each in (name, same))
    assert first == second


def test_names_work_in_a_search_and_with_chosen_durbin_terms(run):
    assert [*json.loads(run("fit", "sdm", *HOUSES, "--durbin-term", "crime", "--json").out)["params"]][3:] == [
        "W_crime",
        "rho",
    ]
    ranked = json.loads(run("search", *HOUSES, "--model", "sdm", "--model", "lag", "--durbin", "--json").out)
    aic = {each["model"]: each["aic"] for each in ranked}
    assert aic["sdm"] == pytest.approx(aic["lag Durbin"])
    assert len(aic) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--conf-int x", "--conf-int x is not available"),
        ("--weights knn:0", "The number after knn: must be"),
        ("--weights knn:600", "knn:600"),
        ("--weights band:-1", "The number after band: must be"),
        ("--clusters-level 5", "--clusters-level"),
        ("--no-lag", "--no-lag does not apply"),
    ],
)
def test_an_error_names_what_was_typed(run, flags, message):
    assert message in run("fit", "ols", *HOUSES, "--weights", "knn:4", *flags.split()).err.partition("Error: ")[2]


def test_following_the_printed_advice_ends_the_warning_and_the_saved_fit_keeps_python(run):
    outcome = run("fit", "sar", *HOUSES, "--save", "fit.spdyn", "--checks-table")
    assert "fit(" not in outcome.out + outcome.err
    advice = re.search(r"use (--.*)\.$", outcome.err)[1]
    assert run("fit", "sar", *HOUSES, *shlex.split(advice)).err == ""
    assert "fit(" in spdyn.load("fit.spdyn").summary()
    assert "--method kp" in run("fit", "sem", *HOUSES, "--method", "kp", "--cov-type", "robust").err


def test_diagnostics_of_least_squares_use_the_layers_neighbours(run):
    found = json.loads(run("fit", "ols", *HOUSES, "--diagnostics", "--json").out)
    assert (found["weights"][:5], "robust_lm_lag" in found["diagnostics"]) == ("queen", True)
    assert found["verdicts"][0].startswith("The LM tests point to")
    data = cross_section(weights("knn", 80), 0.5)
    points(80).join(data).to_file("points.gpkg")
    data.to_csv("table.csv")
    assert "6 nearest neighbours" in run("fit", "ols", "points.gpkg", "y ~ x1", "--diagnostics").out
    assert "--geometry" in run("fit", "ols", "table.csv", "y ~ x1", "--diagnostics").out


def test_a_printed_shock_has_its_totals_and_largest_responses(run):
    command = ["fit", "sar", *HOUSES, "--unit", "tract", "--shock", "3501", "--shock-term", "rooms"]
    responses = pd.DataFrame(json.loads(run(*command, "--json").out)["shock"]).set_index("tract")["response"]
    text = run(*command).out.partition("Shock: rooms rises by 1 in '3501'.")[2]
    assert float(re.search(r"Whole map +(\S+)", text)[1]) == pytest.approx(responses.sum(), abs=1e-4)
    largest = re.findall(r"^(\d{4})", text, re.MULTILINE)
    assert responses[largest].tolist() == responses.nlargest(10).tolist()


@pytest.fixture
def decades(run):
    """A wide layer of 1950 to 1990, and its forecast for two more decades, as the library makes it."""
    cells = grid(6, 6).rename_axis("id")
    w = spdyn.weights.queen(cells)
    long = panel(w, 6).assign(year=lambda data: (data["year"] - 2000) * 10 + 1950)
    table = long.pivot(index="id", columns="year", values=["y", "x1"])
    fit = spdyn.SDPD("y ~ x1", long[long["year"] < 2000], w, unit="id", time="year").fit(checks=False)
    expected = fit.forecast(long[long["year"] >= 2000]).set_index(["id", "year"])["forecast"]
    table = table.drop(columns=[("y", 2000), ("y", 2010)])
    layer = cells.join(table.set_axis([f"{name}_{year % 100:02}" for name, year in table.columns], axis=1))
    layer.drop(columns=["x1_00", "x1_10"]).to_file("past.gpkg")
    layer.to_file("all.gpkg")
    ahead = table["x1"][[2000, 2010]]
    ahead.add_prefix("x1_").to_csv("years.csv")
    ahead.set_axis(["x1_00", "x1_10"], axis=1).to_csv("digits.csv")
    ahead[[2010]].add_prefix("x1_").to_csv("late.csv")
    rows = long[long["year"] >= 2000].rename(columns={"year": "time"})
    rows.to_csv("long.csv", index=False)
    rows.assign(time=rows["time"] - 1900).to_csv("counted.csv", index=False)
    return expected


@pytest.mark.parametrize(
    ("data", "future", "century"),
    [
        ("past.gpkg", "years.csv", 0),
        ("past.gpkg", "digits.csv", 0),
        ("past.gpkg", "long.csv", 0),
        ("past.gpkg", "counted.csv", 1900),
        ("all.gpkg", "all.gpkg", 0),
    ],
)
def test_a_forecast_after_wide_takes_wide_columns_and_real_years(run, decades, data, future, century):
    outcome = run(
        "fit", "sdpd", data, "y ~ x1", "--wide", "--unit", "id", "--forecast", future, "--json", "--out", "o.gpkg"
    )
    assert outcome.code == 0, outcome.err
    found = pd.DataFrame(json.loads(outcome.out)["forecast"])
    assert np.allclose(found["forecast"], decades[list(zip(found["id"], found["time"] + century, strict=True))])
    assert len(found) == len(decades) == len(spdyn.read("o.gpkg", layer="o_forecast"))


def test_a_wide_forecast_must_follow_the_panel(run, decades):
    command = ["fit", "sdpd", "past.gpkg", "y ~ x1", "--wide", "--unit", "id", "--forecast"]
    assert "none for a period after 90" in run(*command, "past.gpkg").err
    assert run(*command, "late.csv").code == 2
