"""Maps, charts and reports: what they show is what the numbers say."""

import re

import esda
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.colors import to_hex
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.testing import assert_allclose
from pyproj import Geod

import spdyn
from spdyn.cli import main
from spdyn.presentation.maps import canvas
from spdyn.presentation.maps.canvas import Canvas
from tests.samples import panel, points, shuffled, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.ConnectivityWarning", "ignore::spdyn.InferenceWarning")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def grid(side=30, west=-100.0, south=30.0, step=0.5, crs=4326):
    x, y = (axis.ravel() * step for axis in np.meshgrid(np.arange(side), np.arange(side)))
    boxes = shapely.box(west + x, south + y, west + x + step, south + y + step)
    rng, ids = np.random.default_rng(0), pd.Index([f"u{unit}" for unit in range(side**2)], name="code")
    layer = gpd.GeoDataFrame({"x": rng.normal(size=side**2), "name": "Place " + ids}, ids, geometry=boxes, crs=crs)
    return shuffled(layer.assign(y=layer["x"] + np.sin(x / step / 4) + rng.normal(size=side**2)))


@pytest.fixture(scope="module")
def fit():
    return spdyn.SAR("y ~ x", layer := grid(), spdyn.weights.queen(layer)).fit()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def bar_of(ax):
    """Its length in the units of the map, and its label."""
    bars = [artist for artist in ax.artists if isinstance(artist, AnchoredSizeBar)]
    return bars and (bars[0].size_bar.get_children()[0].get_width(), bars[0].txt_label.get_text())


def test_observed_and_fitted_share_their_scale(fit):
    assert fit.plot("observed").collections[0].get_clim() == fit.plot("fitted").collections[0].get_clim()
    observed, fitted = (legend_of(fit.plot(column, classes=4)) for column in ("observed", "fitted"))
    assert [label.split(" (")[0] for label in observed] == [label.split(" (")[0] for label in fitted]


def test_a_narrow_range_does_not_fill_the_ramp(fit):
    values = pd.Series(np.linspace(0.310, 0.322, 900), fit.residuals.index)
    low, high = fit.plot(values).collections[0].get_clim()
    assert low < 0.310 < 0.322 < high
    assert 0.012 / (high - low) < 0.15
    assert fit.plot("direct_x").collections[0].get_clim()[0] == 0


def test_classes_count_their_units(fit):
    counts = pd.cut(fit.residuals, [-np.inf, -1, 0, 2, np.inf]).value_counts(sort=False)
    names = ["up to −1", "−1 to 0", "0 to 2", "over 2"]
    assert legend_of(fit.plot(classes=[-1, 0, 2])) == [f"{a} ({b})" for a, b in zip(names, counts, strict=True)]
    assert len(legend_of(fit.plot("x", scheme="natural_breaks", k=3))) == 3


def test_clusters_give_their_level_and_legends_cover_nothing(fit):
    assert "false discovery rate 5%" in fit.plot("cluster").get_legend().get_title().get_text()
    table = fit.residual_clusters(0.1, fdr=False)
    for ax in (fit.plot(table["cluster"]), fit.plot(table, ax=plt.subplots()[1])):
        ax.figure.canvas.draw()
        assert "10% level" in ax.get_legend().get_title().get_text()
        assert f"low-low ({(table['cluster'] == 'low-low').sum()})" in legend_of(ax)
        assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)


def test_a_shock_is_shown_where_it_acts(fit):
    shock = fit.shock("x", "u465")
    near, whole = fit.plot(shock), fit.plot(shock, extent="full")
    assert np.ptp(near.get_xlim()) < np.ptp(whole.get_xlim()) / 2
    assert near.collections[0].get_array().sum() > 0.98 * shock.sum()
    assert near.get_title() == "Response of y to a shock"


def test_the_periods_of_a_shock_are_named():
    w = weights("queen", 40)
    fit = spdyn.SDPD("y ~ x1", panel(w, 8), w, unit="id", time="year", geometry=points(40)).fit()
    path = fit.shock("x1", w.ids[0], horizon=2)
    for table in (path, path.add_prefix("after_")):
        assert [ax.get_title() for ax in fit.plot(table).axes[:3]] == ["At once", "After 1 period", "After 2 periods"]
    assert fit.plot(path[2]).get_title() == "Response of y to a shock, after 2 periods"


@pytest.mark.parametrize(("west", "south", "step"), [(-120, 25, 4), (170, -45, 2), (10, 72, 1), (30, -5, 0.01)])
def test_degrees_are_drawn_with_true_areas(west, south, step):
    layer = grid(8, west, south, step).geometry.segmentize(step / 10)
    layer = layer.map(lambda box: shapely.affinity.translate(box, -360 * (box.bounds[0] >= 180)))
    drawn = Canvas(layer)
    true = [abs(Geod(ellps="WGS84").geometry_area_perimeter(shape)[0]) for shape in layer]
    assert_allclose(shapely.area(drawn.shapes(slice(None))), true, rtol=2e-3)
    assert np.ptp(drawn.view[::2]) < 8 * step * 130_000


@pytest.mark.parametrize("crs", [3857, 2263, 4326])
def test_the_scale_bar_is_true_on_the_ground(crs):
    layer = grid(6, -74.2, 40.5, 0.05)
    ax = spdyn.OLS("y ~ x", layer.to_crs(crs)).fit().plot()
    length, label = bar_of(ax)
    drawn = np.concatenate([path.vertices[:, 0] for path in ax.collections[0].get_paths()])
    across = Geod(ellps="WGS84").line_length([-74.2, -73.9], [40.65, 40.65])
    assert length / np.ptp(drawn) * across == pytest.approx(1000 * float(label.removesuffix(" km")), rel=0.01)


def test_a_missing_crs_is_pointed_out():
    degrees, unknown = (spdyn.OLS("y ~ x", grid(6, *at, crs=None)).fit() for at in ((-100, 30), (0, 0)))
    assert "No CRS" in degrees.plot().figure.texts[0].get_text()
    assert (bool(bar_of(degrees.plot())), bool(bar_of(unknown.plot()))) == (True, False)
    with pytest.warns(spdyn.DataWarning, match="no CRS"):
        degrees.explore()


def test_other_layers_and_geopandas_keywords_still_combine(fit):
    for ax in (fit.plot(projection="none"), fit.plot(ax=grid().boundary.plot())):
        assert_allclose(ax.get_xlim(), (-100, -85), atol=0.5)
    assert fit.plot(hatch="//", legend_kwds={"label": "mine"}).figure.axes[-1].get_ylabel() == "mine"
    assert fit.plot("y", vmin=0, vmax=1, cmap="Greys", edgecolor="k").collections[0].get_clim() == (0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": 1}, "from 2 to 20"),
        ({"classes": [2, 1]}, "rising breaks"),
        ({"scheme": "quantile"}, "Did you mean 'quantiles'"),
        ({"extent": (0, 0, 1, 1)}, "No unit lies"),
        ({"extent": (1, 2)}, "west, south"),
        ({"projection": "flat"}, "EPSG:5070"),
        ({"cmap": "virdis"}, "viridis"),
    ],
)
def test_bad_map_options(fit, options, message):
    with pytest.raises(spdyn.OptionError, match=message):
        fit.plot(**options)


def test_a_raster_puts_each_value_where_its_shape_is(monkeypatch):
    monkeypatch.setattr(canvas, "MOST_SHAPES", 100)
    layer = grid(200, 0, 0, 10, 32618)
    layer.loc["u0", "geometry"] = shapely.box(-300, 0, 0, 300)
    ax = spdyn.OLS("y ~ x", layer).fit().plot("x")
    image, (west, east, south, north) = ax.images[0].get_array(), ax.images[0].get_extent()
    centres = (small := layer.drop("u0")).centroid
    rows = ((centres.y - south) / (north - south) * image.shape[0]).astype(int)
    assert_allclose(image[rows, ((centres.x - west) / (east - west) * image.shape[1]).astype(int)], small["x"])
    assert list(ax.collections[0].get_array()) == [layer.loc["u0", "x"]]


def test_dense_weights_get_a_close_up():
    whole, close = spdyn.weights.knn(layer := points(20_000), 4).plot(layer).figure.axes
    assert 100 < len(close.collections[0].get_offsets()) < 200 < len(whole.collections[0].get_offsets())


def test_charts_show_the_fits_numbers(fit):
    spread = grid()["x"].std(ddof=0)
    ax = fit.plot_coefficients(0.9)
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], fit.conf_int(0.9).loc["x"] * spread)
    drawn = {line.get_label(): line.get_xdata()[0] for line in fit.plot_impacts().lines[1:]}
    assert drawn == pytest.approx(dict(fit.impacts().loc["x", ["direct", "indirect", "total"]] * spread))
    for column, values in (("residual", fit.residuals), ("observed", grid()["y"])):
        expected = esda.Moran(values.to_numpy(), fit.weights.to_W(), permutations=0).I
        assert fit.plot_moran(column).get_title().replace("−", "-").endswith(f"{expected:.3f}")
    assert_allclose(np.sort(fit.plot_residuals().axes[0].lines[0].get_ydata()), np.sort(fit.residuals))


def test_tooltips_name_their_units(fit):
    page = fit.explore("fitted", classes=3)
    (shapes,) = (child for child in page._children.values() if hasattr(child, "data"))
    tips = pd.DataFrame(feature["properties"] for feature in shapes.data["features"]).set_index("code")
    assert (tips["name"] == "Place " + tips.index).all()
    assert_allclose(tips["fitted"].astype(float), fit.fitted[tips.index], rtol=1e-4)
    drawn = fit.plot("fitted", classes=3).collections[0]
    assert list(tips["__folium_color"]) == [to_hex(colour) for colour in drawn.to_rgba(drawn.get_array())]


def fit_of(kind):
    layer, w = grid(9).assign(zone=np.arange(81) % 5), weights("queen", 40)
    queen, data, keys = spdyn.weights.queen(layer), panel(w, 6), {"unit": "id", "time": "year", "geometry": points(40)}
    holed = layer.assign(y=layer["y"].mask(layer["zone"] == 0))
    changing, by_period = spdyn.simulate.endogenous_sdpd(w, 6)
    varying = {"unit": "unit", "time": "time", "geometry": points(40)}
    return {
        "no weights": lambda: spdyn.OLS("y ~ 1", layer).fit(checks=False),
        "absorbed": lambda: spdyn.SAR("y ~ x + I(x**2)", layer, queen, absorb="zone").fit("robust"),
        "unobserved": lambda: spdyn.SEM("y ~ x", holed, queen, missing="unobserved").fit(),
        "dropped": lambda: spdyn.SAR("y ~ x", holed, queen, missing="drop").fit(),
        "decay": lambda: spdyn.MRSAR("y ~ x", layer, spdyn.weights.decay(layer, "power")).fit(),
        "gaps": lambda: spdyn.SpatialPanel("y ~ x1", data.iloc[15:], w, missing="unobserved", **keys).fit(),
        "random": lambda: spdyn.SpatialPanel("y ~ x1", data, w, effects="random", error=True, **keys).fit(),
        "changing": lambda: spdyn.SpatialPanel("y ~ x1", changing, by_period, **varying).fit(),
        "dynamic": lambda: spdyn.SDPD("y ~ x1", changing, by_period, **varying).fit(),
    }[kind]()


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")
@pytest.mark.parametrize(
    "kind", ["no weights", "absorbed", "unobserved", "dropped", "decay", "gaps", "random", "changing", "dynamic"]
)
def test_every_kind_of_fit_has_a_report_and_a_geopackage(kind, tmp_path):
    fit = fit_of(kind)
    fit.report(tmp_path / "fit.html")
    page = re.sub('src="[^"]*"', "", (tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert re.findall("<h2>(.*?)</h2>", page)[:2] == ["Findings", "Verdicts"]
    assert all(f": {verdict}.</b>" in page for verdict in {"fails"} & {*fit.checks()["verdict"]})
    assert not re.search(r"\bnan\b", page)
    titles = " ".join(re.findall('alt="(.*?)"', page))
    assert "y: residual" in titles
    assert ("Moran" in titles, "Weights" in titles) == (kind != "no weights",) * 2
    assert not plt.get_fignums()
    fit.to_file(tmp_path / "fit.gpkg")
    assert_allclose(spdyn.read(tmp_path / "fit.gpkg")["residual"], fit.residuals)


def test_the_command_line_styles_maps_and_draws_charts(fit, tmp_path, monkeypatch, capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*arguments, "--map", "map.png", "--overwrite"])
        return stop.value.code

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("spdyn.presentation.maps.save_figure", lambda figure, *_: drawn.append(figure.axes[0]))
    drawn, frame = [], ["--map-title", "Mine", "--map-extent=-95,35,-90,40", "--map-projection", "none"]
    fit.save("fit.spdyn")
    grid().to_file("grid.gpkg")
    assert run("show", "fit.spdyn", *frame, "--map-classes=-1,1") == run("weights", "grid.gpkg", *frame) == 0
    assert [(ax.get_title(), ax.get_xlim()) for ax in drawn] == [("Mine", (-95, -90))] * 2
    assert len(legend_of(drawn[0])) == 3
    assert run("fit", "sar", "grid.gpkg", "y ~ x", "--map-column", "moran:observed") == 0
    assert drawn[-1].get_title().startswith("Moran's I of y")
    assert run("show", "fit.spdyn", "--map-extent", "1,2") == 2
    assert "--map-extent is west" in capsys.readouterr().err


def test_a_shape_off_the_globe_is_named_as_the_cause(boston):
    layer = boston.copy()
    layer.loc[layer.index[0], "geometry"] = shapely.box(50_000, 42, 50_001, 43)
    fit = spdyn.OLS("value ~ rooms", layer).fit()
    with pytest.raises(spdyn.GeometryError, match="do not fit the layer's CRS"):
        fit.plot()
    assert fit.plot(projection="none").collections
