"""Every file, however damaged, gives a table or a named error, within a cap on memory and time.

``SPDYN_FUZZ_ROUNDS`` makes the run longer.
"""

import io
import json
import os
import resource
import struct
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

import spdyn
from spdyn.io.encoded import is_encoded, kept_encoded
from tests import samples

ROUNDS = int(os.environ.get("SPDYN_FUZZ_ROUNDS", "20"))
WORDS = ["", "\n", "\r", '"', '\\"', ",", ";", "\t", " ", "-", "NA", "nan", "1e999", "9" * 30, "0", "$", "%", "(", "１"]
FILLERS = [*(word.encode() for word in WORDS), b"\0", b"\xff", b"\xff\xff\xff\x7f", b"\1\0\0\0", b"sep=;\n", b"Total"]
HOLED = shapely.box(0, 0, 9, 9).difference(shapely.box(1, 1, 2, 2))
SHAPES = [HOLED, shapely.MultiPolygon([shapely.box(-3, 0, -2, 1), HOLED]), shapely.box(1, 1, 2, 2)]
TABLE = pd.DataFrame({"id": ["01", "b", "c"], "use": ["a b", None, 'é"'], "x": [1.5, None, -1234.5], "n": [1, 2, 3]})


def damaged(content, rng):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        filler = FILLERS[rng.integers(len(FILLERS))]
        way = rng.integers(5)
        if way == 0:
            content = content[:at] + filler + content[at + rng.integers(12) :]
        elif way == 1:
            content = content[:at] + content[at : at + rng.integers(30)] * rng.integers(2, 40) + content[at:]
        elif way == 2:
            content = content[:at] + rng.bytes(1) + content[at + 1 :]
        else:
            content = content[:at] + filler + content[at + len(filler) :]
    return content


def with_damaged_sheet(content, rng):
    """Inside the archive, whose checksum would otherwise catch everything."""
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed, "w") as new:
        for name in old.namelist():
            parts = old.read(name).split(b"<v>")
            at = rng.integers(len(parts))
            if "worksheets" in name:
                value, end, rest = parts[at].partition(b"</v>")
                parts[at] = damaged(value, rng) + end + rest if rng.integers(4) else damaged(parts[at], rng)
            new.writestr(name, b"<v>".join(parts))
    return packed.getvalue()


def sound_files(folder):
    layer = gpd.GeoDataFrame(TABLE, geometry=SHAPES, crs=3857)
    TABLE.to_csv(folder / "a.csv", index=False)
    TABLE.to_csv(folder / "european.csv", sep=";", decimal=",", encoding="utf-16")
    TABLE.to_csv(folder / "a.txt", sep=" ", na_rep="NA", index_label=False, quoting=2)
    (folder / "titled.tsv").write_text(
        "Survey\n\nid\tx\ty\n\tkm\t%\na\t$1,200\t5%\nb\t($3)\t7%\nTotal\t1\t2\nSource: x\n"
    )
    TABLE.to_excel(folder / "a.xlsx", index=False)
    for version in (114, 118):
        labels = {"n": {1: "one", 2: "two", 3: "two"}}
        TABLE.to_stata(
            folder / f"{version}.dta", version=version, value_labels=labels, time_stamp=pd.Timestamp(2020, 1, 1)
        )
    layer.to_parquet(folder / "a.parquet", compression=None)
    for name in ("a.geojson", "a.gml", "a.shp"):
        layer.to_file(folder / name)
    return [path for path in sorted(folder.iterdir()) if path.suffix not in (".cpg", ".prj", ".shx", ".xsd")]


def read_damaged_files(folder, seed):
    """Each outcome is counted. An error that only wraps one from spdyn's own code is no named error."""
    rng = np.random.default_rng(seed)
    counts = {"read": 0, "refused": 0, "faults": []}
    for path in sound_files(folder):
        sound = path.read_bytes()
        for _ in range(ROUNDS):
            content = (with_damaged_sheet if path.suffix == ".xlsx" else damaged)(sound, rng)
            path.write_bytes(content)
            try:
                spdyn.read(path)
                counts["read"] += 1
            except spdyn.SpdynError as error:
                counts["refused"] += 1
                is_ours = path.suffix in (".csv", ".txt", ".tsv") and "may be damaged" in str(error)
                if is_ours or isinstance(error.__cause__, MemoryError):
                    counts["faults"].append(f"{error!r} from {content[:300]!r}")
        path.write_bytes(sound)
    return counts


def read_costly_files(folder):
    """Small files that claim, or would expand to, far more than they hold."""
    count = 100_000
    texts = {"spaces.csv": f"a,b\n1{' ' * count}x,2\n1,2\n", "wide.csv": "a," * count + "\n" + "1," * count}
    texts["ragged.csv"] = "a,b\n" + "," * 30_000 + "\n" + "1,2\n" * count
    for name, text in texts.items():
        (folder / name).write_text(text)
    TABLE.to_stata(path := folder / "rows.dta", version=114)
    path.write_bytes(path.read_bytes()[:6] + struct.pack("<I", 2**31 - 1) + path.read_bytes()[10:])
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": {"encoding": "WKB"}}}
    nested = pa.table({"geometry": [struct.pack("<BII", 1, 7, 1) * count + HOLED.wkb]})
    pq.write_table(nested.replace_schema_metadata({"geo": json.dumps(geo)}), folder / "nested.parquet")
    outcomes = {}
    for name in [*texts, "rows.dta", "nested.parquet"]:
        try:
            outcomes[name] = f"{len(spdyn.read(folder / name))} rows"
        except spdyn.SpdynError as error:
            outcomes[name] = str(error)
    return outcomes


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """From a process of its own, so that the caps hold and a crash is a failure."""
    command = [sys.executable, "-m", "tests.io.test_fuzzed_files", tmp_path_factory.mktemp("fuzzed"), "0"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", cwd=samples.DATA.parent)
    assert done.returncode == 0, done.stderr[-2_000:]
    return json.loads(done.stdout)


def test_damaged_files_give_a_table_or_a_named_error(outcomes):
    assert outcomes["faults"] == []
    assert min(outcomes["read"], outcomes["refused"]) > ROUNDS


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("spaces.csv", "2 rows"),
        ("wide.csv", "100,001 columns"),
        ("ragged.csv", "far more cells than it fills"),
        ("rows.dta", "too short for the 2,147,483,647 rows"),
        ("nested.parquet", "nests collections"),
    ],
)
def test_costly_files_are_judged_before_the_cost(outcomes, name, expected):
    assert expected in outcomes[name]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_damaged_shapes_are_read_as_shapely_reads_them_or_left_to_it():
    rng = np.random.default_rng(0)
    kept = 0
    for _ in range(40 * ROUNDS):
        values = [shape.wkb for shape in SHAPES]
        at = rng.integers(len(values))
        values[at] = damaged(values[at], rng)
        try:
            shapes = kept_encoded(pa.chunked_array([values], pa.binary()))
        except (shapely.errors.ShapelyError, NotImplementedError):
            with pytest.raises((shapely.errors.ShapelyError, NotImplementedError)):
                shapely.from_wkb(values)
            continue
        if is_encoded(shapes):
            kept += 1
            assert np.array_equal(shapes.rings()[0], shapely.get_coordinates(shapely.from_wkb(values)))
    assert kept > ROUNDS


@pytest.mark.parametrize("options", [{"flavor": "iso"}, {"byte_order": 0, "include_srid": True}])
def test_long_sound_collections_are_not_taken_for_deep_ones(options):
    parts = [shapely.GeometryCollection([*SHAPES, shapely.Point(1, 2), HOLED.exterior])] * 600
    shape = shapely.set_srid(shapely.force_3d(shapely.GeometryCollection(parts), 1), 4326)
    assert kept_encoded(pa.chunked_array([[shapely.to_wkb(shape, **options)]]))[0].area == shape.area


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    # Far above what a sound run needs, so that only a runaway meets them.
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (60 + ROUNDS, 60 + ROUNDS))
    print(json.dumps(read_damaged_files(Path(sys.argv[1]), int(sys.argv[2])) | read_costly_files(Path(sys.argv[1]))))
