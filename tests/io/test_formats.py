"""GDAL's formats are read, unless a file leads to other files or hosts."""

import gzip
import json
import shutil
import sqlite3
import threading
import zipfile
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose

import spdyn
from tests import samples

DRIVERS = {
    "a.gdb": "OpenFileGDB",
    "a.kml": "KML",
    "a.gml": "GML",
    "a.tab": "MapInfo File",
    "a.mif": "MapInfo File",
    "a.sqlite": "SQLite",
    "a.geojsonl": "GeoJSONSeq",
    "a.fgb": "FlatGeobuf",
    "a.jml": "JML",
}


@pytest.fixture(scope="module")
def cells():
    grid = samples.grid(3, 3).set_crs(4326, allow_override=True)
    return grid.rename_axis("cell").reset_index().assign(rate=lambda rows: rows.index / 4)


def write_kml(cells, path):
    """As Google Earth does, without types. Older versions of pyogrio lose fields in writing KML."""
    placemarks = []
    for row in cells.itertuples():
        fields = f'<Data name="cell"><value>{row.cell}</value></Data><Data name="rate"><value>{row.rate}</value></Data>'
        ring = " ".join(f"{x},{y}" for x, y in row.geometry.exterior.coords)
        shape = f"<outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs>"
        placemarks.append(f"<Placemark><ExtendedData>{fields}</ExtendedData><Polygon>{shape}</Polygon></Placemark>")
    path.write_text(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{"".join(placemarks)}</Document></kml>')


def assert_is(found, cells):
    found = found.set_index("cell").loc[cells["cell"]]
    assert_allclose(found["rate"], cells["rate"])
    assert_allclose(found.bounds, cells.bounds, atol=1e-5)


@pytest.mark.parametrize("packing", ["plain", "zipped", "in a folder named with!"])
@pytest.mark.parametrize("name", DRIVERS)
def test_layers_are_read_and_nothing_is_left_beside_them(name, packing, cells, tmp_path):
    (folder := tmp_path / "layer").mkdir()
    if name == "a.kml":
        write_kml(cells, folder / name)
    else:
        cells.to_file(folder / name, driver=DRIVERS[name])
    (folder / "a.xsd").unlink(missing_ok=True)
    if packing == "zipped" and name != "a.jml":
        path = shutil.make_archive(tmp_path / name, "zip", folder)
    else:
        path = folder.rename(tmp_path / packing) / name
    before = set(tmp_path.rglob("*"))
    assert_is(spdyn.read(path), cells)
    assert set(tmp_path.rglob("*")) == before


def test_other_packings(cells, tmp_path):
    write_kml(cells, tmp_path / "doc.kml")
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.write(tmp_path / "doc.kml", "layers/a.kml")
        archive.writestr("doc.kml", "<kml><NetworkLink><Link><href>layers/a.kml</href></Link></NetworkLink></kml>")
    (tmp_path / "a.geojson.gz").write_bytes(gzip.compress(cells.to_json().encode()))
    (tmp_path / "wide.geojson").write_text(cells.to_json(), encoding="utf-16")
    (tmp_path / "no suffix").write_text(cells.to_json(), encoding="utf-8")
    (tmp_path / "folder").mkdir()
    cells.to_file(tmp_path / "folder" / "a.shp")
    for name in ("a.kmz", "a.geojson.gz", "wide.geojson", "no suffix", "folder"):
        assert_is(spdyn.read(tmp_path / name), cells)


def test_a_geodatabase_has_layers_and_keys(cells, tmp_path):
    for name in ("east", "west"):
        cells.to_file(tmp_path / "a.gdb", layer=name, driver="OpenFileGDB")
    for path in (tmp_path / "a.gdb", shutil.make_archive(tmp_path / "bare", "zip", tmp_path / "a.gdb")):
        with pytest.raises(spdyn.FileError, match="several layers: 'east', 'west'"):
            spdyn.read(path)
        assert list(spdyn.read(path, layer="west")["OBJECTID"]) == list(range(1, 10))


def collection(*properties, **members):
    point = {"type": "Point", "coordinates": [1, 2]}
    features = [{"type": "Feature", "properties": item, "geometry": point} for item in properties or [{"a": 1}]]
    return {"type": "FeatureCollection", **members, "features": features}


def test_geojson_keeps_its_ids_lists_and_rows(tmp_path):
    content = collection({"crs": "crs", "tags": [1, 2], "rate": "n/a"}, {"crs": None, "tags": [3], "rate": "2.5"})
    for feature, key in zip(content["features"], (17, 5), strict=True):
        feature["id"] = key
    (path := tmp_path / "a.geojson").write_text(json.dumps(content))
    found = spdyn.read(path)
    assert (list(found["id"]), list(found["tags"][0]), list(found["rate"].dropna())) == ([17, 5], [1, 2], [2.5])
    content["features"][1]["type"] = "feature"
    path.write_text(json.dumps(content))
    with pytest.raises(spdyn.FileError, match="2 features, of which only 1"):
        spdyn.read(path)


def test_long_integers_in_a_wide_field_and_beside_a_code_for_no_data(cells, tmp_path):
    codes = [2**62 + row for row in range(8)]
    cells.assign(code=[*codes, -1]).to_file(path := tmp_path / "a.shp")
    assert list(spdyn.read(path, na_values=-1)["code"].dropna()) == codes
    (path := tmp_path / "a.csv").write_text("id,code\n" + "".join(f"a,{-code}\n" for code in codes) + "b,\n")
    assert spdyn.read(path)["code"].nunique() == 8


def test_blank_categories_are_missing(tmp_path):
    kind = pd.Categorical(["low", "", " low", "high"], ["low", " low", "", "high"], ordered=True)
    pd.DataFrame({"kind": kind}).to_parquet(path := tmp_path / "a.parquet")
    found = spdyn.read(path)["kind"]
    assert (list(found.cat.categories), list(found.cat.codes)) == (["low", "high"], [0, -1, 0, 1])


@pytest.fixture(scope="module")
def server():
    """The address of a server on this machine, and the requests that it got."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *arguments):
            requests.append(self.path)

    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}", requests
        listening.shutdown()


VRT = """<OGRVRTDataSource>
<OGRVRTLayer name="a"><SrcDataSource>HOST/a.geojson</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"""
CRS = {"type": "link", "properties": {"href": "HOST/crs", "type": "proj4"}}
LINK = json.dumps(collection(crs=CRS))
GML = (
    '<wfs:FeatureCollection xmlns:wfs="http://www.opengis.net/wfs" xmlns:gml="http://www.opengis.net/gml" xmlns:n="n" '
    'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xmlns:xlink="http://www.w3.org/1999/xlink" {}>'
    "<gml:featureMember><n:a><n:b {}>1</n:b></n:a></gml:featureMember></wfs:FeatureCollection>"
)
SCHEMA = 'xsi:schemaLocation="n HOST/wfs?service=WFS&amp;version=1.0.0&amp;request=DescribeFeatureType&amp;typeName=a"'
POINTERS = {
    "vrt": {"a.vrt": VRT},
    "vrt as geojson": {"a.geojson": VRT},
    "vrt as geopackage": {"a.gpkg": f"<!-- a layer -->\n{VRT}"},
    "vrt as shapefile": {"a.shp": VRT, "a.shx": "", "a.dbf": ""},
    "web service": {"a.gml": "<OGRWFSDataSource><URL>HOST/wfs</URL></OGRWFSDataSource>"},
    "commands": {"a.json": '{"type": "gdal_streamed_alg", "command_line": "gdal vector pipeline read HOST/a.json"}'},
    "crs link": {"a.geojson": LINK},
    "crs url": {"a.geojson": LINK.replace('"link"', '"URL"').replace("href", "url")},
    "crs link, escaped": {"a.geojson": LINK.replace('"crs"', '"\\u0043rs"').replace("link", "l\\u0069nk")},
    "crs link, with a comment": {"a.geojson": LINK.replace('"crs":', '"crs" /* */ :')},
    "crs link of a shape": {"a.json": json.dumps(collection()).replace('"coord', f'"crs": {json.dumps(CRS)}, "coord')},
    "gml schema": {"a.gml": GML.format(SCHEMA, "")},
    "gml xlink": {"a.gml": GML.format("", 'xlink:href="HOST/b.gml#b"')},
    "gml include": {"a.gml": GML.format("", ""), "a.xsd": '<schema><include schemaLocation="HOST/b.xsd"/></schema>'},
    "entity": {"a.gml": '<!DOCTYPE a [<!ENTITY b SYSTEM "HOST/b">]>' + GML.format("", "")},
    "network link": {"a.kml": "<kml><NetworkLink><Link><href>HOST/b.kml</href></Link></NetworkLink></kml>"},
    "mapinfo view": {"a.tab": '!Table\n!Version 100\nOpen Table "b" Hide\nCreate View a As\nSelect * From b\n'},
}  # fmt: skip


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("kind", POINTERS)
def test_a_file_that_leads_elsewhere_is_refused_unfollowed(kind, zipped, server, tmp_path):
    address, requests = server
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for name, text in POINTERS[kind].items():
            (tmp_path / name).write_text(text.replace("HOST", address))
            archive.write(tmp_path / name, name)
    with pytest.raises(spdyn.FileError, match="no layer" if zipped and kind == "vrt" else "other files or hosts"):
        spdyn.read(tmp_path / ("a.zip" if zipped else next(iter(POINTERS[kind]))))
    assert requests == []


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_addresses_that_are_only_names_are_not_fetched(server, tmp_path):
    address, requests = server
    (tmp_path / "a.gml").write_text(GML.format(f'xsi:schemaLocation="n {address}/a.xsd" srsName="{address}/crs"', ""))
    (tmp_path / "a.json").write_text(
        json.dumps(collection({"b": 1}, crs={"type": "name", "properties": {"name": address}}))
    )
    assert [list(spdyn.read(tmp_path / name)["b"]) for name in ("a.gml", "a.json")] == [[1], [1]]
    assert requests == []


def test_one_page_of_a_service_is_not_the_layer(tmp_path):
    (path := tmp_path / "a.json").write_text(json.dumps(collection(exceededTransferLimit=True)))
    with pytest.raises(spdyn.FileError, match="only one page"):
        spdyn.read(path)


@pytest.mark.parametrize("name", ["a.gpkg", "a.sqlite"])
@pytest.mark.parametrize(
    "statement",
    [
        "CREATE VIRTUAL TABLE b USING VirtualOGR('b.shp')",
        "CREATE /* */ VIRTUAL TABLE \"b USING rtree(\" USING VirtualText('b.csv')",
        "CREATE VIEW b AS SELECT ogr_datasource_load_layers('b.shp')",
    ],
)
def test_a_database_that_reads_other_files_is_refused(name, statement, cells, tmp_path):
    pyogrio.write_dataframe(cells, path := tmp_path / name)
    kind = "view" if "VIEW" in statement else "table"
    table = "b USING rtree(" if "rtree" in statement else "b"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        database.execute("INSERT INTO sqlite_master VALUES (?, ?, ?, 0, ?)", [kind, table, table, statement])
    with pytest.raises(spdyn.FileError, match="other files or hosts"):
        spdyn.read(path)


def test_a_name_that_gdal_would_split_is_not_written(cells, tmp_path):
    fit = spdyn.OLS("rate ~ 1", cells.assign(geometry=shapely.centroid(cells.geometry.array))).fit(checks=False)
    with pytest.raises(spdyn.FileError, match="parts of an address"):
        fit.to_file(tmp_path / "new!a.gpkg")


def test_a_geodatabase_that_is_cut_short_is_not_read_in_part(cells, tmp_path):
    cells.to_file(path := tmp_path / "a.gdb", driver="OpenFileGDB")
    table = max(path.glob("*.gdbtable"))
    table.write_bytes(table.read_bytes()[:-100])
    with pytest.raises(spdyn.FileError, match="damaged"):
        spdyn.read(path)


def test_a_field_named_geometry_is_kept(tmp_path):
    (path := tmp_path / "a.geojson").write_text(json.dumps(collection({"geometry": "round"})))
    found = spdyn.read(path)
    assert (found.loc[0, "geometry_input"], found.geometry[0].x) == ("round", 1)


def test_a_link_says_that_its_target_is_an_archive(tmp_path):
    shutil.copy(samples.DATA / "decades.zip", tmp_path / "3f9a")
    (tmp_path / "a.zip").symlink_to("3f9a")
    assert len(spdyn.read(tmp_path / "a.zip")) == 46
