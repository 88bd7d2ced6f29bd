import shutil
import zipfile

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import spdyn
from tests.samples import DATA

CLEAN = pd.DataFrame(
    {
        "code": ["01001", "10003", "02005"],
        "name": ["Doña Ana", "NA", "Öl, Ost"],
        "pop": [1234567, 89, 4500],
        "rate": [1.5, -0.25, 1234.125],
    }
)
PLAIN = 'code,name,pop,rate\n01001,Doña Ana,1234567,1.5\n10003,NA,89,-0.25\n02005,"Öl, Ost",4500,1234.125\n'
EUROPEAN = "code;name;pop;rate\n01001;Doña Ana;1.234.567;1,5\n10003;NA;89;-0,25\n02005;Öl, Ost;4.500;1.234,125\n"
VARIANTS = {
    **{encoding: PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "windows lines": PLAIN.replace("\n", "\r\n").encode(),
    "european": EUROPEAN.encode("cp1252"),
    "declared separator": ("sep=;\n" + EUROPEAN).encode(),
    "tabs and spaces": EUROPEAN.replace(";", "\t").replace(".", "\u00a0").replace("-", "−").encode(),
    "accounting": PLAIN.replace("-0.25", "(0.25)").encode(),
    "thousands": PLAIN.replace("1234567", '"1,234,567"').replace("4500", '"4,500"').encode(),
    "title and notes": ("Counties, 2020,,,\n".replace("s, ", "s ") + ",,,\n" + PLAIN + "\nSource: census\n").encode(),
    "blank rows and columns": PLAIN.replace("\n", ",,\n,,,,,\n\n").encode(),
    "padding": PLAIN.replace(",1", ", 1").replace("\n", " \n").replace("name", " name ").encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_text_tables_read_as_the_clean_file(tmp_path, variant):
    (path := tmp_path / "table.csv").write_bytes(VARIANTS[variant])
    assert_frame_equal(spdyn.read(path), CLEAN, check_dtype=False, check_exact=True)


def test_binary_tables_read_as_the_clean_file(tmp_path):
    CLEAN.to_excel(tmp_path / "table.xlsx", index=False, startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "table.parquet")
    CLEAN.to_stata(tmp_path / "table.dta", write_index=False, version=118)
    for path in tmp_path.iterdir():
        assert_frame_equal(spdyn.read(path), CLEAN, check_dtype=False)


def test_an_ambiguous_mark_is_not_guessed(tmp_path):
    (path := tmp_path / "table.csv").write_text("id;pop\na;1.234\nb;12.000\n")
    with pytest.raises(spdyn.FileError, match=r"'pop' holds '1\.234'.*decimal="):
        spdyn.read(path)
    assert list(spdyn.read(path, decimal=",")["pop"]) == [1234, 12000]
    assert list(spdyn.read(path, decimal=".")["pop"]) == [1.234, 12]


def test_a_total_row_is_not_a_unit(tmp_path):
    (path := tmp_path / "table.csv").write_text(PLAIN + "Total,,1239156,1235.375\n", encoding="utf-8")
    with pytest.warns(spdyn.DataWarning, match="total"):
        assert_frame_equal(spdyn.read(path), CLEAN, check_dtype=False)


def test_no_data_codes(tmp_path):
    (path := tmp_path / "table.csv").write_text("a,b,c\n-9999,secret,n/a\n2,3,4\n")
    table = spdyn.read(path, na_values=[-9999, "secret"])
    assert table.iloc[0].isna().all()
    assert list(table.iloc[1]) == [2, 3, 4]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", b"", "empty"),
        ("t.csv", b"a,b\n", "no rows"),
        ("t.csv", b"a,a\n1,2\n", "more than one column named 'a'"),
        ("t.csv", b"a,b\n1,2\n1,2,3\n4,5\n", "more cells than its header"),
        ("t.csv", b"\x00\x01\x02binary data that is no table", "not text"),
        ("t.csv", "a,b\nМосква,1\n".encode("cp1251"), "line 2.*encoding="),
        ("t.gpkg", b"nonsense", "damaged"),
        ("t.xlsx", b"nonsense", "damaged"),
        ("t.zip", b"nonsense", "damaged"),
        ("t.doc", b"", "not a kind of file"),
    ],
)
def test_bad_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(spdyn.FileError, match=message):
        spdyn.read(tmp_path / name)


def test_a_misspelt_name_is_suggested():
    with pytest.raises(spdyn.FileError, match=r"Did you mean 'boston\.shp'"):
        spdyn.read(DATA / "bostn.shp")


@pytest.mark.parametrize("lacking", [None, ".prj", ".shx", ".dbf"])
@pytest.mark.parametrize("zipped", [False, True])
def test_shapefiles(tmp_path, lacking, zipped):
    with zipfile.ZipFile(tmp_path / "tracts.zip", "w") as archive:
        for part in DATA.glob("boston.*"):
            if part.suffix != lacking:
                shutil.copy(part, tmp_path)
                archive.write(part, f"my tracts/{part.name}")
                archive.writestr(f"__MACOSX/._{part.name}", "")
    path = tmp_path / ("tracts.zip" if zipped else "boston.shp")
    if lacking in (".shx", ".dbf"):
        with pytest.raises(spdyn.FileError, match=f"lacks boston{lacking}"):
            spdyn.read(path)
    else:
        layer = spdyn.read(path)
        assert (len(layer), layer.loc[0, "tract"], layer.crs is None) == (506, "0001", lacking == ".prj")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_shapefile_without_its_code_page(states, tmp_path, encoding):
    states.assign(name="Doña Ana").to_file(tmp_path / "s.shp", encoding=encoding)
    (tmp_path / "s.cpg").unlink()
    for name in ("s.shp", "s.dbf"):
        assert set(spdyn.read(tmp_path / name)["name"]) == {"Doña Ana"}


def test_several_layers(states, tmp_path):
    for name in ("east", "west"):
        states.to_file(path := tmp_path / "both.gpkg", layer=name)
    with pytest.raises(spdyn.FileError, match="several layers: 'east', 'west'.*layer="):
        spdyn.read(path)
    assert len(spdyn.read(path, layer="west")) == 46


def test_coordinate_columns_become_points(tmp_path):
    (path := tmp_path / "sites.csv").write_text("Lon,Lat,east,north\n10,50,4e5,5e6\n11,,5e5,6e6\n")
    found, named = spdyn.read(path), spdyn.read(path, x="east", y="north", crs="EPSG:25832")
    assert (found.crs.to_epsg(), found.geometry[0].y, found.geometry[1]) == (4326, 50, None)
    assert (named.crs.to_epsg(), named.geometry[1].x) == (25832, 5e5)
    for options, message in (
        ({"x": "east"}, "both"),
        ({"x": "East", "y": "north"}, "Did you mean"),
        ({"crs": "flat"}, "not a coordinate"),
    ):
        with pytest.raises(spdyn.SpdynError, match=message):
            spdyn.read(path, **options)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(3 * 10**9)
    with pytest.raises(spdyn.SizeError, match=r"3\.0 GB.*Parquet"):
        spdyn.read(path)
