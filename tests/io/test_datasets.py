"""The sample data are found by name from any folder, and carry their credits."""

import json
from pathlib import Path

import pandas as pd
import pytest

import spdyn
from spdyn.cli import main
from spdyn.io.reading.samples import FOLDER, SAMPLES

ROOT = Path(__file__).parents[2]
ROWS = {"boston": 506, "cigar": 1380, "decades": 46, "lucas": 25_357, "states": 46}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main(list(arguments))
    return stopped.value.code


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_loads_by_either_name(name):
    data = spdyn.datasets.load(name)
    assert len(data) == ROWS[name]
    assert name == "cigar" or data.crs is not None
    pd.testing.assert_frame_equal(data, spdyn.read(Path(f"sample:{name}")))


def test_each_file_is_listed_and_credited():
    listed = spdyn.datasets.available()
    assert {each.stem for each in FOLDER.iterdir() if each.suffix not in (".md", ".txt", ".R")} == set(listed.index)
    credits, manual = (path.read_text("utf-8") for path in (FOLDER / "README.md", ROOT / "docs" / "index.md"))
    for each in listed.itertuples():
        assert f"`{Path(each.path).name}`" in credits
        assert f"`{each.Index}`" in manual
        assert (FOLDER / f"{each.licence.removesuffix('-or-later')}.txt").is_file()


def test_the_paths_of_a_checkout_lead_to_the_same_files():
    assert all((ROOT / "data" / each.file).samefile(each.path) for each in SAMPLES.values())


def test_an_unknown_name_is_answered_with_the_nearest():
    with pytest.raises(spdyn.FileError, match="no sample 'bostn'.*boston"):
        spdyn.datasets.load("bostn")
    with pytest.raises(spdyn.FileError, match="no sample 'bostn'.*boston"):
        spdyn.read("sample:bostn")


def test_replications_find_the_samples():
    assert set(spdyn.replicate("qu-lee-yu-6")["table"]) == {"qu-lee-yu-6"}


def test_a_file_of_the_users_comes_first():
    Path("sample:boston.csv").write_text("a,b\n1,2\n")
    assert spdyn.read("sample:boston.csv").shape == (1, 2)


def test_the_command_line_reads_samples_as_tables_and_as_geometry(capsys):
    keys = ["--geometry", "sample:states", "--unit", "abbr", "--time", "year"]
    assert run("fit", "panel", "sample:cigar", "log(sales) ~ log(price/cpi)", *keys, "--no-checks", "--json") == 0
    assert json.loads(capsys.readouterr().out)["params"]["log(price / cpi)"] < 0
    assert run("weights", "sample:states", "--unit", "abbr", "--out", "states.gal") == 0
    assert spdyn.weights.read("states.gal").n == 46
