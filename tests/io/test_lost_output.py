"""Real failures of writing: a limit on file size, a killed process, a lock, and several writers."""

import os
import resource
import signal
import sqlite3
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest
import shapely
from matplotlib.figure import Figure

import spdyn
from spdyn.io.files import replacing
from spdyn.io.locks import locked
from spdyn.io.writing import geopackage
from spdyn.io.writing.layers import write_layer
from spdyn.io.writing.tables import write_workbook
from spdyn.presentation.maps import save_figure


def layer(order=range(150), **columns):
    """Each row's ``left`` is the left edge of its own shape."""
    left = np.array(order, dtype=float)
    return gpd.GeoDataFrame({"left": left, **columns}, geometry=shapely.box(left, 0, left + 1, 1), crs=3857)


def write(table, path, name=None):
    write_layer(table, path, layer=name, overwrite=True)


def contents(folder):
    return {each.name: each.is_file() and each.read_bytes() for each in folder.iterdir()}


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        # A module that is first imported now would leave its bytecode cut short, for every later test to trip on.
        with mock.patch("sys.dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def forked(work):
    """The id of a child process that does ``work``, and exits with 1 if it fails."""
    if (child := os.fork()) == 0:
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    return child


def exit_code(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@pytest.fixture(scope="module")
def writers():
    table = layer(x=np.random.default_rng(0).random(150))
    w = spdyn.weights.queen(table)
    fit, figure = spdyn.SAR("x ~ left", pd.DataFrame(table[["x", "left"]]), w).fit(), Figure()
    figure.subplots().plot(table["x"])
    wide = table.assign(**{f"c{each}": 1.5 for each in range(9)})
    return {
        **{
            f"o.{kind}": lambda path: write(table, path) for kind in ("shp", "gpkg", "geojson", "fgb", "parquet", "csv")
        },
        "wide.shp": lambda path: write(wide, path),
        "tiny.shp": lambda path: write(table[:1], path),
        **{f"t.{kind}": lambda path: spdyn.export(fit.summary(), path, overwrite=True) for kind in ("xlsx", "tex")},
        **{f"m.{kind}": lambda path: save_figure(figure, path, True) for kind in ("png", "svg", "pdf")},
        "w.gal": lambda path: w.to_file(path, overwrite=True),
    }


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize(
    "name",
    "o.shp wide.shp tiny.shp o.gpkg o.geojson o.fgb o.parquet o.csv t.xlsx t.tex m.png m.svg m.pdf w.gal".split(),  # noqa: SIM905
)
def test_a_disk_that_fills_at_any_point(writers, tmp_path, name):
    writers[name](tmp_path / name)
    before = contents(tmp_path)
    size = max(map(len, before.values()))
    # The stamp of time in a compressed file may change its size by a few bytes.
    last = (20, 100) if name.endswith(("xlsx", "pdf")) else (1, 2, 20, 100)
    for room in {0, size // 3, size // 2, *(max(0, size - each) for each in (*last, 3_000, 5_000, 9_000))}:
        with files_limited_to(room), pytest.raises(spdyn.FileError):
            writers[name](tmp_path / name)
        assert contents(tmp_path) == before, room


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_disk_that_fills_while_a_layer_is_added(tmp_path):
    write(layer(), path := tmp_path / "o.gpkg", "first")
    before, outcomes = path.read_bytes(), set()
    for room in range(len(before), len(before) + 90_000, 4_096):
        path.write_bytes(before)
        try:
            with files_limited_to(room):
                write(layer(), path, "second")
            found = [len(gpd.read_file(path, layer=name, bbox=(0.2, 0, 9.5, 1))) for name in ("first", "second")]
            outcomes.add(found == [10, 10] and "written")
        except spdyn.FileError:
            outcomes.add(path.read_bytes() == before and "refused")
    assert outcomes == {"written", "refused"}


def test_a_checkpoint_on_a_full_disk_resumes(tmp_path):
    def study(**options):
        return spdyn.simulate.monte_carlo(lambda rng: rng.random(), float, 20, **options).draws

    with files_limited_to(1_000), pytest.raises(spdyn.FileError, match="checkpoint"):
        study(checkpoint=tmp_path / "s.jsonl")
    assert study(checkpoint=tmp_path / "s.jsonl").equals(study())


def test_two_studies_do_not_share_a_checkpoint(tmp_path):
    def intrude(value):
        with pytest.raises(spdyn.FileError, match="another run"):
            spdyn.simulate.monte_carlo(lambda rng: 5, float, 2, checkpoint=tmp_path / "s.jsonl")
        return value

    study = spdyn.simulate.monte_carlo(lambda rng: 1, intrude, 2, checkpoint=tmp_path / "s.jsonl")
    assert (list(study.draws["estimate"]), list(contents(tmp_path))) == ([1, 1], ["s.jsonl"])


def at_rename(count, act):
    """Have ``act`` run just before this process's rename of that number."""
    renames = iter(range(10**6))
    sys.addaudithook(lambda event, _: act() if event == "os.rename" and next(renames) == count else None)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_kill_between_any_two_renames_of_a_shapefile(tmp_path):
    path, old, new, seen = tmp_path / "o.shp", layer(), layer(range(149, -1, -1)), []
    for count in range(30):
        write(old, path)
        assert not list(tmp_path.glob(".*"))

        def killed(count=count):
            at_rename(count, lambda: os.kill(os.getpid(), signal.SIGKILL))
            write(new, path)

        code = exit_code(forked(killed))
        for table in [*([gpd.read_file(path)] if path.exists() else []), spdyn.read(path)]:
            assert table["left"].equals(table.bounds["minx"].rename("left"))
            assert table.crs == old.crs
        seen.append((code, table["left"][0]))
        if code == 0:
            break
    assert seen == [(-signal.SIGKILL, 0)] * (len(seen) - 1) + [(0, 149)]
    assert len(seen) > 10


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("count", range(11))
def test_an_interrupt_between_renames_puts_the_old_shapefile_back(tmp_path, count):
    write(layer(), tmp_path / "o.shp")
    before = contents(tmp_path)

    def interrupted():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        at_rename(count, lambda: signal.raise_signal(signal.SIGINT))
        write(layer(range(5)), tmp_path / "o.shp")

    assert (exit_code(forked(interrupted)), contents(tmp_path)) == (1, before)


@pytest.mark.parametrize("part", ["o.shp", "o.dbf", "o.shx"])
def test_a_locked_part_leaves_the_shapefile_whole(tmp_path, part):
    write(layer(), tmp_path / "o.shp")
    before = contents(tmp_path)
    (tmp_path / part).chmod(0o444)
    if os.access(tmp_path / part, os.W_OK):
        # Permissions do not stop root. A folder in the file's place stops anyone.
        (tmp_path / part).unlink()
        (tmp_path / part).mkdir()
        before[part] = False
    with pytest.raises(spdyn.FileError, match=part):
        write(layer(range(5)), tmp_path / "o.shp")
    assert contents(tmp_path) == before


def test_outdated_parts_go_whatever_their_case(tmp_path):
    write(layer(), tmp_path / "o.SHP")
    for name in ("o.qix", "o.qml"):
        (tmp_path / name).touch()
    write(layer(range(5)).set_crs(None, allow_override=True), tmp_path / "o.SHP")
    assert set(contents(tmp_path)) == {"o.SHP", "o.SHX", "o.DBF", "o.CPG", "o.qml"}
    assert len(spdyn.read(tmp_path / "o.SHP")) == 5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["processes", "threads"])
def test_every_writers_layer_survives(tmp_path, kind):
    path, table, names = tmp_path / "o.gpkg", layer(range(2_000)), [*"abcd"]
    if kind == "threads":
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda name: write(table, path, name), names))
    else:
        children = [forked(lambda name=name: write(table, path, name)) for name in names]
        assert list(map(exit_code, children)) == [0] * 4
    assert (sorted(pyogrio.list_layers(path)[:, 0]), list(contents(tmp_path))) == (names, ["o.gpkg"])


def test_without_overwrite_one_writer_wins_and_the_rest_are_told(tmp_path):
    def attempt(text):
        with replacing(tmp_path / "o.txt", overwrite=False) as draft:
            draft.write_text(text)
        return text

    with ThreadPoolExecutor(4) as pool:
        outcomes = [pool.submit(attempt, text) for text in "abcd"]
    assert [each.result() for each in outcomes if not each.exception()] == [(tmp_path / "o.txt").read_text()]


@pytest.mark.parametrize("statement", ["BEGIN IMMEDIATE", "BEGIN EXCLUSIVE", "PRAGMA journal_mode = WAL"])
def test_a_geopackage_that_is_being_edited_is_left_alone(tmp_path, monkeypatch, statement):
    monkeypatch.setattr(geopackage, "_BUSY_SECONDS", 0.05)
    write(layer(), path := tmp_path / "o.gpkg", "first")
    with closing(sqlite3.connect(path)) as editor:
        editor.execute(statement)
        editor.execute("SELECT * FROM first").fetchall()
        with pytest.raises(spdyn.FileError, match="open in another program"):
            write(layer(), path, "second")
    assert list(pyogrio.list_layers(path)[:, 0]) == ["first"]


def test_an_edit_made_during_the_write_is_not_lost(tmp_path):
    write(layer(), path := tmp_path / "o.gpkg", "first")
    with pytest.raises(spdyn.FileError, match="changed o.gpkg"), geopackage.keeping_layers(path, tmp_path / "d.gpkg"):
        layer().to_file(path, layer="theirs")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_another_database_is_not_replaced_by_a_geopackage(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "o.gpkg")) as database:
        database.execute("CREATE TABLE accounts (total)")
    before = path.read_bytes()
    with pytest.raises(spdyn.FileError, match="would lose.*accounts"):
        write(layer(), path)
    assert path.read_bytes() == before


@pytest.mark.filterwarnings("ignore:Field names", "ignore:Creating a 256th")
@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
def test_the_impacts_of_700_dummies_make_room(tmp_path, suffix):
    terms = ["x", *(f"C(town)[T.{each}]" for each in range(700))]
    table = layer(range(3), **{f"{kind}_{term}": 0.5 for term in terms for kind in ("direct", "spill_in", "spill_out")})
    with pytest.warns(spdyn.DataWarning, match="local impacts of 700 terms were left out"):
        write(table, tmp_path / f"o.{suffix}")
    assert list(spdyn.read(tmp_path / f"o.{suffix}").columns[:3]) == ["left", "direct_x", "spill_in_x"]
    with pytest.raises(spdyn.FileError, match=r"2,104 columns.*\.parquet"):
        write(table.rename(columns=lambda name: name.replace("direct", "d")), tmp_path / f"o.{suffix}")


@pytest.mark.parametrize("value", [1.78e26, -1e22, 1e23, 10**18])
def test_a_number_too_long_for_a_shapefile_is_refused(tmp_path, value):
    with pytest.raises(spdyn.FileError, match=r"cannot hold the value .* of 'x'.*\.gpkg"):
        write(layer([0, 1], x=[1, value]), tmp_path / "o.shp")
    write(layer([0, 1], x=[1, value]), tmp_path / "o.gpkg")
    assert spdyn.read(tmp_path / "o.gpkg")["x"][1] == value


def test_the_extremes_that_a_shapefile_holds(tmp_path):
    values = {"x": [9.87654321e22, -9.87654321e21], "n": [10**18 - 1, 1 - 10**17]}
    with pytest.warns(spdyn.DataWarning, match="'small' few digits"):
        write(layer([0, 1], small=1e-20, **values), tmp_path / "o.shp")
    assert spdyn.read(tmp_path / "o.shp")[["x", "n"]].to_dict("list") == values


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "fgb"])
def test_rows_without_shapes_and_layers_without_rows(tmp_path, suffix):
    table = layer(range(3))
    table.loc[2, "geometry"] = None
    for rows in (table, table[2:], table[:0]):
        write(rows, tmp_path / f"o.{suffix}")
        assert len(gpd.read_file(tmp_path / f"o.{suffix}")) == len(rows)


def test_a_draft_has_the_folders_usual_permissions(tmp_path):
    (tmp_path / "usual").mkdir()
    with replacing(tmp_path / "o.txt", overwrite=False) as draft:
        modes = {stat.S_IMODE(each.stat().st_mode) for each in (*draft.parents[:2], tmp_path / "usual")}
        draft.touch()
    assert len(modes) == 1


def test_text_that_looks_like_an_error_stays_text(tmp_path):
    write_workbook([("Sheet1", pd.DataFrame({"#REF!": ["#N/A", "=1"]}))], tmp_path / "t.xlsx")
    found = [(cell.value, cell.data_type) for (cell,) in openpyxl.load_workbook(tmp_path / "t.xlsx").active.rows]
    assert found == [("#REF!", "s"), ("#N/A", "s"), ("=1", "s")]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can be two users")
@pytest.mark.parametrize("mode", [None, 0o644, 0o600])
def test_another_users_lock_is_waited_for(mode, tmp_path, monkeypatch):
    def wait_as_another():
        os.setuid(65534)
        with pytest.raises(spdyn.FileError, match="another run"), locked(Path("a.gpkg"), 0.05):
            pass

    monkeypatch.chdir(tmp_path)
    tmp_path.chmod(0o777)
    with locked(Path("a.gpkg"), 1):
        (lock,) = tmp_path.iterdir()
        assert stat.S_IMODE(lock.stat().st_mode) == 0o666
        lock.chmod(mode or 0o666)
        assert exit_code(forked(wait_as_another)) == 0
