import os
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import spdyn
from spdyn.cli import main
from tests.samples import DATA, fails_checks, shuffled

matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # Real data have unequal variances and serial correlation, which tests of other things need not hear of. And among
    # the thousands of fits of a simulation, some fail a check by chance.
    for item in items:
        real = {"boston", "cigar", "reference"} & set(getattr(item, "fixturenames", ()))
        if real or item.get_closest_marker("simulation"):
            item.add_marker(fails_checks, append=False)


def pytest_runtest_setup(item):
    # Mark a test with `stored_pickle` if it loads a pickle from tests/reference.
    if item.get_closest_marker("stored_pickle") and int(pd.__version__.partition(".")[0]) < 3:
        pytest.skip("pandas 2 cannot load pickles that pandas 3 wrote")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def reference():
    """The folder of published data sets that the project does not ship."""
    if not os.environ.get("SPDYN_REFERENCE_DATA"):
        pytest.skip("SPDYN_REFERENCE_DATA is not set")
    return Path(os.environ["SPDYN_REFERENCE_DATA"])


@pytest.fixture(scope="session")
def boston():
    return shuffled(spdyn.read(DATA / "boston.shp").set_index("tract"))


@pytest.fixture(scope="session")
def states():
    return shuffled(spdyn.read(DATA / "states.gpkg"))


@pytest.fixture(scope="session")
def cigar():
    return shuffled(spdyn.read(DATA / "cigar.csv"))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(each) for each in arguments])
        return SimpleNamespace(code=stopped.value.code, **capsys.readouterr()._asdict())

    return call
