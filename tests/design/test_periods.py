"""Periods go in time order however they are spelt, or are refused where the order matters."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spdyn
from spdyn.design.periods import doubt_of_order, time_order
from spdyn.design.reshaping import columns_ahead
from tests.samples import panel, quietly, weights

W = weights("queen", 60)
PANEL = panel(W, 11)
KEYS = {"unit": "id", "time": "year"}
MONTHS = pd.date_range("2018-07-01", periods=12, freq="MS")
QUARTERS = pd.date_range("1998-07-01", periods=12, freq="QS")
WEEKS = pd.date_range("2015-11-16", periods=12, freq="7D")
WORKING_DAYS = pd.bdate_range("2019-12-23", periods=12)


def spelt(form, dates):
    serial_days = (dates - pd.Timestamp("1899-12-30")).days
    return [
        f"{day:{form}}".format(month=day.month, quarter=day.quarter, serial=serial)
        for day, serial in zip(dates, serial_days, strict=True)
    ]


FORMS = [
    *((form, MONTHS) for form in (
        "%m.%Y", "%m%Y", "%y-%b", "%B %y", "%b%y", "%y%b", "%b%Y", "%Y-{month}", "%Y.%m", "%Y{month}", "%m_%Y", "%yM%m",
        "m%m%Y", "%d/%m/%Y", "{month}/1/%Y", "%d.%m.%y", "%y-%m-%d", "%y-%b-%d", "%d%b%Y", "%d%m%Y", "{serial}",
    )),
    *((form, QUARTERS) for form in (
        "{quarter}Q%Y", "Q{quarter}-%y", "{quarter}Q%y", "%yQ{quarter}", "%Y-{quarter}", "%Y.{quarter}",
        "%Y_Q{quarter}", "{quarter}.%Y", "%d/%m/%Y", "%b-%y", "{serial}",
    )),
    *((form, WEEKS) for form in ("%G%V", "%G-%V", "%Gw%V", "W%V %G", "%V.%G")),
    ("{serial}", WORKING_DAYS),
    ("%b-%y", pd.date_range("1968-07-01", periods=12, freq="MS")),
]  # fmt: skip


def versions(labels):
    """As text, and as a reader that knows nothing of leading zeros gives them."""
    typed = pd.read_csv(io.StringIO("\n".join(["t", *labels])), sep=";")["t"]
    return [pd.Index(labels), pd.Index(typed)]


def shuffled(periods):
    return periods[np.random.default_rng(0).permutation(len(periods))]


def relabelled(labels, data=PANEL):
    return data.assign(year=data["year"].map(dict(enumerate(labels, 2000))))


@pytest.mark.parametrize(("form", "dates"), FORMS, ids=[spelt(form, dates)[0] for form, dates in FORMS])
def test_time_order(form, dates):
    for periods in versions(spelt(form, dates)):
        mixed = shuffled(periods)
        assert list(mixed[time_order(mixed, "t", even=True)]) == list(periods)
        assert doubt_of_order(periods) is None
        assert "not in time order" in doubt_of_order(mixed)
        with pytest.raises(spdyn.PanelError, match=r"gap|could be"):
            time_order(shuffled(periods.delete(3)), "t", even=True)


@pytest.mark.parametrize(
    "labels",
    [["98", "99", "00", "01"], ["FY98", "FY99", "FY00"], spelt("%d-%b", WEEKS), ["30-Dec", "31-Dec", "1-Jan"],
     ["2018.8", "2018.9", "2018.10", "2018.11"], [0.5, 1.0, 1.5], [1.19, 2.19, 3.19],
     [f"2021-03-28T{hour}" for hour in ("00:00+01:00", "01:00+01:00", "03:00+02:00")]],
    ids=lambda labels: str(labels[0]),
)  # fmt: skip
def test_other_labels(labels):
    mixed = pd.Index(labels[::-1])
    assert list(mixed[time_order(mixed, "t", even=True)]) == labels


@pytest.mark.parametrize("form", ["%m.%Y", "%m%Y", "%y-%b", "%B %y", "%b%y"])
def test_months_from_a_file_give_the_same_fit(form, tmp_path):
    relabelled(spelt(form, MONTHS)).to_csv(tmp_path / "panel.csv", index=False)
    fit, expected = (spdyn.SDPD("y ~ x1", data, W, **KEYS) for data in (spdyn.read(tmp_path / "panel.csv"), PANEL))
    assert_allclose(fit.fit(checks=False).params, expected.fit(checks=False).params, rtol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [spelt("%m%y", MONTHS), [float(label) for label in spelt("%m.%y", MONTHS)], spelt("%m/%y", MONTHS),
     [int(label) for label in spelt("%m%d%y", MONTHS)], spelt("%b", MONTHS), spelt("%d-%b", MONTHS),
     [year % 100 for year in range(1994, 2006)]],
    ids=lambda labels: str(labels[0]),
)  # fmt: skip
def test_nothing_that_needs_the_order_goes_on_in_doubt(labels):
    data = relabelled(labels)
    with pytest.raises(spdyn.PanelError, match=r"time order.*ordered categorical"):
        spdyn.SDPD("y ~ x1", data, W, **KEYS)
    with pytest.raises(spdyn.PanelError, match="time order"):
        spdyn.SpatialPanel("y ~ x1", data, W, serial=True, **KEYS)
    model, clear = (spdyn.SpatialPanel("y ~ x1 + x2", frame, W, **KEYS) for frame in (data, PANEL))
    with pytest.raises(spdyn.PanelError, match=r"lags=0.*ordered categorical"):
        model.fit(lags=2)
    with quietly(spdyn.InferenceWarning):
        fit = model.fit()
        assert_allclose(fit.params, clear.fit(checks=False).params, rtol=1e-6)
        assert_allclose(model.fit(lags=0).std_errors, clear.fit(lags=0).std_errors, rtol=1e-6)
    assert fit.checks().loc["serial_correlation", "verdict"] == "not tested"


@pytest.mark.parametrize("labels", [[*range(7, 13), *range(1, 7)], spelt("%m%y", MONTHS)], ids=["months", "0718"])
def test_an_ordered_categorical_settles_the_order(labels):
    mixed = shuffled(pd.CategoricalIndex(labels, labels, ordered=True))
    assert list(mixed[time_order(mixed, "t", even=True)]) == labels


def test_a_forecast_reads_its_periods_beside_the_fitted_ones():
    labels = spelt("%d/%m/%Y", MONTHS)
    forecasts = []
    for data in (PANEL, relabelled(labels)):
        future = (PANEL["year"] >= 2010).to_numpy()
        fit = spdyn.SDPD("y ~ x1", data[~future], W, **KEYS).fit(checks=False)
        forecasts.append(fit.forecast(data[future])["forecast"])
    assert_allclose(*forecasts)


@pytest.mark.parametrize("form", ["%m%Y", "_%b%y", "_%Y_%m", "%YM{month}", ".%m.%Y"])
def test_wide_columns_keep_their_order_in_time(form):
    wide = PANEL.pivot(index="id", columns="year", values="y").set_axis(spelt(f"y{form}", MONTHS), axis=1)
    long = spdyn.wide_to_long(wide[shuffled(wide.columns)].assign(yield2=1.0), "y")
    fit, expected = spdyn.SDPD("y ~ 1", long, W, unit="id", time="time"), spdyn.SDPD("y ~ 1", PANEL, W, **KEYS)
    assert_allclose(fit.fit(checks=False).params, expected.fit(checks=False).params)
    regressors = spelt(f"x{form}", MONTHS)
    assert columns_ahead(pd.Index([*wide.columns[:4], *regressors]), "y", ["y", "x"]) == regressors[4:]


def test_decades_that_fill_a_century_are_in_doubt():
    wide = pd.DataFrame(1.0, ["a", "b"], [f"HR{decade}0" for decade in range(10)])
    with pytest.warns(spdyn.DataWarning, match="four digits"):
        spdyn.wide_to_long(wide, "HR")
