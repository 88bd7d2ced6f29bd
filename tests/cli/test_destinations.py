"""No output destroys an input or another output."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
from numpy.testing import assert_allclose

import spdyn
from tests import samples

pytestmark = [pytest.mark.filterwarnings("always::spdyn.SpdynWarning"), samples.fails_checks]
FIT = "fit sar in.gpkg y~x1 --no-checks --overwrite"


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as database, database:
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(name, 1, lambda shape: 0)
        return database.execute(statement, values).fetchall()


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def layers(path):
    return {name for name, shape in pyogrio.list_layers(path) if shape}


@pytest.fixture(scope="module")
def cells():
    grid = samples.grid(6, 6)
    return grid.join(samples.cross_section(spdyn.weights.queen(grid), 0.5)).rename_axis("name").reset_index()


@pytest.fixture(scope="module")
def prepared(cells, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for name in ("in.gpkg", "in.shp", "in.geojson", "o_fitted.geojson"):
        cells.to_file(folder / name)
    for name in ("in.csv", "o_forecast.csv", "data/deep/cigar.csv"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        cells.drop(columns="geometry").to_csv(folder / name, index=False)
    cells.to_file(folder / "in.gdb", driver="OpenFileGDB", layer="cells")
    for part in folder.glob("in.*"):
        if part.suffix in (".shp", ".shx", ".dbf"):
            shutil.copy(part, folder / f"upper{part.suffix.upper()}")
    cells.to_file(folder / "two.gpkg", layer="two_shock")
    spdyn.weights.queen(cells, ids="name").to_file(folder / "w.gal")
    spdyn.OLS("y ~ x1", cells).fit(checks=False).save(folder / "fit.spdyn")
    return folder


@pytest.fixture
def inputs(prepared, run):
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    os.link("in.csv", "hard.csv")
    os.symlink("in.geojson", "soft.geojson")
    os.symlink("fit.spdyn", "fit.csv")
    os.symlink(".", "here")


@pytest.mark.parametrize(
    "command",
    [
        "fit sar in.gpkg y~x1 --save in.gpkg",
        "fit sar in.gpkg y~x1 --report here/in.gpkg",
        "fit sar in.gpkg y~x1 --missing unobserved --predict-missing --out in.gpkg",
        "fit sar in.geojson y~x1 --predict in.gpkg --out in.gpkg",
        "fit panel in.gpkg y~x1 --wide --out in.gpkg",
        "fit sar in.csv y~x1 --geometry in.gpkg --unit name --out in.gpkg",
        "fit sar two.gpkg y~x1 --shock 3 --out two.gpkg",
        "fit sar in.geojson y~x1 --out soft.geojson",
        "fit sar in.shp y~x1 --out in.shp",
        "fit sar in.shp y~x1 --save in.dbf",
        "fit sar in.shp y~x1 --report in.prj",
        "fit sar upper.SHP y~x1 --out upper.shp",
        "fit ols in.dbf y~x1 --geometry in.gpkg --unit name --out in.shp",
        "fit sar in.gdb y~x1 --save in.gdb/a00000001.gdbtable",
        "fit sar in.gdb y~x1 --out in.gdb/new.csv",
        "fit ols in.csv y~x1 --table hard.csv",
        "fit sar in.gpkg y~x1 --weights w.gal --save w.gal",
        "fit sarar in.gpkg y~x1 --error-weights w.gal --report w.gal",
        "fit sar in.gpkg y~x1 --rival-weights in.csv --table in.csv",
        "fit sar in.gpkg y~x1 --kernel w.gal --save w.gal",
        "fit mrsar in.gpkg y~x1 --distances in.csv --out in.csv",
        "fit sdpd in.gpkg y~x1 --weights-table in.csv --table in.csv",
        "fit sdpd in.gpkg y~x1 --forecast o_forecast.csv --out o.csv",
        "fit sar in.gpkg y~x1 --predict o_fitted.geojson --out o.geojson",
        "fit sar in.gpkg y~x1 --predict in.shp --predict-weights w.gal --save w.gal",
        "show fit.spdyn --report fit.spdyn",
        "compare in.csv fit.spdyn --table fit.csv",
        "weights in.gpkg --kind w.gal --out w.gal",
        "search in.csv y~x1 --table in.csv",
        "search in.gpkg y~x1 --weights queen --weights in.csv --table hard.csv",
        "replicate qu-lee-yu-1 --table data/deep/cigar.csv",
    ],
)
def test_an_output_that_is_an_input_is_refused_before_the_work(command, inputs, run):
    before = contents()
    outcome = run(*command.split(), "--overwrite")
    assert (outcome.code, outcome.out) == (2, "")
    assert "which is an input" in outcome.err
    assert contents() == before


@pytest.mark.parametrize(
    "flags",
    [
        "--out r.csv --table r.csv",
        "--out r.csv --table here/R.csv",
        "--out r.shp --save r.dbf",
        "--map r.png --report r.png",
        "--out r.csv --shock 3 --table r_shock.csv",
        "--out in.csv --table hard.csv",
    ],
)
def test_two_outputs_cannot_be_one_file(flags, inputs, run):
    before = contents()
    outcome = run(*FIT.split(), *flags.split())
    assert (outcome.code, outcome.out, contents()) == (2, "", before)
    assert "would write the same file" in outcome.err


def test_a_further_file_that_exists_is_refused_before_the_work(inputs, run):
    outcome = run("fit", "sar", "in.gpkg", "y ~ x1", "--predict", "in.shp", "--out", "o.geojson")
    assert (outcome.code, outcome.out) == (2, "")
    assert "'o_fitted.geojson' already exists" in outcome.err


@pytest.mark.parametrize("flag", ["--out", "--table", "--save", "--report", "--predict"])
def test_a_loop_of_links_is_named(flag, inputs, run):
    os.symlink("loop.csv", "loop.csv")
    outcome = run(*FIT.split(), flag, "loop.csv")
    assert (outcome.code, "links lead in a circle" in outcome.err) == (2, True)


@pytest.fixture
def own(cells, run):
    """A layer with all that a round trip through a frame would change, and what reads it as it is stored."""
    keyed = cells.assign(tract=1001 + 7 * np.arange(len(cells)), fitted="by hand", note=" padded ")
    pyogrio.write_dataframe(keyed, "in.gpkg", layer="In", layer_options={"FID": "tract"})
    for name, kind in {"day": "DATE", "stamp": "DATETIME", "photo": "BLOB", "code": "INTEGER", "edits": "INT"}.items():
        sql("in.gpkg", f"ALTER TABLE 'in' ADD COLUMN {name} {kind}")
    values = "day = '2020-02-29', stamp = '2020-01-01T10:00:00.500Z', photo = ?, code = ? + tract, edits = 0, x2 = -9"
    sql("in.gpkg", f"UPDATE 'in' SET {values} WHERE tract > 1001", b"\0\xff", 10**17)
    sql("in.gpkg", "CREATE TRIGGER counting AFTER UPDATE ON 'in' BEGIN UPDATE 'in' SET edits = edits + 1; END")
    columns = ", ".join(column[1] for column in sql("in.gpkg", "PRAGMA table_info('in')"))
    triggers = "SELECT sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 'In' ORDER BY name"
    return lambda: (sql("in.gpkg", f"SELECT {columns} FROM 'in'"), sql("in.gpkg", triggers))


def test_the_inputs_own_layer_only_gains_columns(own, cells, run):
    before = own()
    weights = spdyn.weights.queen(cells)
    for model in ("sar", "sem"):
        outcome = run(*FIT.replace("sar", model).split(), "--na-values", "-9", "--out", "in.gpkg")
        assert outcome.code == 0, outcome.err
        assert "fitted -> fitted_fit" in outcome.err
        assert own() == before
    found = spdyn.read("in.gpkg")
    assert_allclose(found["residual"], spdyn.SEM("y ~ x1", cells, weights).fit(checks=False).residuals, atol=1e-6)
    assert_allclose(found["residual_input"], spdyn.SAR("y ~ x1", cells, weights).fit(checks=False).residuals, atol=1e-6)
    assert "direct_x1" not in found


@pytest.mark.parametrize("how", ["part", "projected", "geopandas"])
def test_python_adds_to_the_fitted_layer_too(how, own):
    before = own()
    data = gpd.read_file("in.gpkg") if how == "geopandas" else spdyn.read("in.gpkg")
    data = samples.shuffled(data.set_index("name").assign(extra=np.arange(len(data))))
    data = {"part": data[:20], "projected": data.to_crs(4326), "geopandas": data}[how]
    fit = spdyn.OLS("y ~ x1", data).fit(checks=False)
    with pytest.warns(spdyn.DataWarning, match="fitted -> fitted_fit"):
        fit.to_file("in.gpkg", overwrite=True)
    with pytest.raises(spdyn.FileError, match="write over"):
        fit.to_file("in.gpkg", values=fit.residuals, overwrite=True)
    found = spdyn.read("in.gpkg").set_index("name")
    assert own() == before
    assert_allclose(
        found[["residual", "extra"]],
        data[["extra"]].join(fit.residuals.rename("r"))[["r", "extra"]].reindex(found.index),
    )


def test_python_spares_the_files_that_were_read(inputs):
    before = contents()
    part = spdyn.OLS("y ~ x1", spdyn.read("in.shp")[:20]).fit(checks=False)
    joined = spdyn.OLS("y ~ x1", spdyn.read("in.csv"), unit="name", geometry=spdyn.read("in.gpkg")).fit(checks=False)
    for write, path in [
        (part.to_file, "in.shp"),
        (part.save, "in.dbf"),
        (joined.report, "hard.csv"),
        (joined.to_file, "in.gpkg"),
    ]:
        with pytest.raises(spdyn.FileError, match="which is an input"):
            write(path, overwrite=True)
    assert contents() == before


def test_one_fits_layers_come_and_go_together(cells, inputs, run):
    assert run(*FIT.split(), "--residual-clusters", "--shock", "3", "--predict", "in.shp", "--out", "o.gpkg").code == 0
    assert layers("o.gpkg") == {"o", "o_shock", "o_residual_clusters", "o_fitted"}
    metadata = pyogrio.read_info("o.gpkg", layer="o_shock")["layer_metadata"]
    cells.to_file("o.gpkg", layer="o_mine", metadata=metadata)
    outcome = run("fit", "sem", "o.gpkg", "y ~ x1", "--layer", "o_fitted", "--out", "o.gpkg", "--overwrite")
    assert (outcome.code, "the layer 'o_fitted'" in outcome.err) == (2, True)
    assert run(*FIT.replace("sar", "sem").split(), "--out", "o.gpkg").code == 0
    assert layers("o.gpkg") == {"o", "o_mine"}
    with closing(sqlite3.connect("o.gpkg")) as database:
        left = [line for line in database.iterdump() if "o_shock" in line or "o_fitted" in line]
    assert left == []


def test_what_may_be_the_users_is_pointed_out_and_kept(cells, inputs, run):
    fit = spdyn.SAR("y ~ x2", cells, spdyn.weights.queen(cells)).fit(checks=False)
    fit.to_file("o.gpkg", values=fit.shock("x2", 3), layer="o_shock")
    assert "still holds 'o_shock'" in run(*FIT.split(), "--out", "o.gpkg").err
    assert layers("o.gpkg") == {"o", "o_shock"}
    assert "'o_forecast.csv', which is not from this fit" in run(*FIT.split(), "--out", "o.csv").err
    assert len(pd.read_csv("o_forecast.csv")) == len(cells)


def test_edited_numbers_are_not_written_over_the_inputs_own(cells, inputs):
    data = spdyn.read("in.gpkg")
    data["x1"] *= 2
    with pytest.warns(spdyn.DataWarning, match="other values of 'x1'"):
        spdyn.OLS("y ~ x1", data).fit(checks=False).to_file("in.gpkg", overwrite=True)
    assert_allclose(spdyn.read("in.gpkg")["x1"], cells["x1"])
    cells.to_file("other.gpkg")
    spdyn.OLS("y ~ x1", data).fit(checks=False).to_file("other.gpkg", overwrite=True)
    assert_allclose(spdyn.read("other.gpkg")["x1"], data["x1"])


def test_an_output_that_is_fitted_again_describes_the_new_fit(inputs, run):
    assert run(*FIT.split(), "--out", "o.gpkg").code == 0
    assert run("fit", "sem", "o.gpkg", "y ~ I(x2 < 0)", "--out", "o.gpkg", "--overwrite").code == 0
    metadata = pyogrio.read_info("o.gpkg", layer="o")["layer_metadata"]
    assert (metadata["FORMULA"], "SEM" in metadata["DESCRIPTION"]) == ("y ~ I(x2 < 0)", True)
