"""--error-process, and --error and --no-lag for dynamic panels."""

import pytest

import spdyn
from spdyn.cli import main
from tests import samples

pytestmark = pytest.mark.filterwarnings("always::spdyn.SpdynWarning")
KEYS = {"unit": "unit", "time": "time"}


@pytest.mark.parametrize(
    ("word", "flags", "model", "options"),
    [
        ("sem", "--error-process ma", spdyn.SEM, {"unit": "unit", "error_process": "ma"}),
        ("sarar", "--error-process ma", spdyn.SARAR, {"unit": "unit", "error_process": "ma"}),
        ("panel", "--error --error-process ma", spdyn.SpatialPanel, KEYS | {"error": True, "error_process": "ma"}),
        ("sdpd", "--error --no-lag", spdyn.SDPD, KEYS | {"error": True, "lag": False}),
    ],
)
def test_flags_give_the_fit_of_python(word, flags, model, options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = samples.grid(9, 9).rename_axis("unit")
    w = spdyn.weights.queen(cells)
    data = samples.shuffled(spdyn.simulate.static_panel(w, 12, rho=0.2, lam=0.5, error_process="ma"))
    data = data if "time" in options else data[data["time"] == 1]
    cells.reset_index().to_file("cells.gpkg")
    data.to_parquet("data.parquet", index=False)
    keys = "--unit unit --geometry cells.gpkg" + " --time time" * ("time" in options)
    with pytest.raises(SystemExit) as stopped:
        main(["fit", word, "data.parquet", "y ~ x1", *f"{flags} {keys} --save fit.spdyn --out fit.gpkg".split()])
    assert not stopped.value.code
    expected = model("y ~ x1", data, w, **options).fit(checks=False)
    assert dict(spdyn.load("fit.spdyn").params) == pytest.approx(dict(expected.params))
    layer = spdyn.read("fit.gpkg")
    assert (layer["residual"] ** 2).sum() == pytest.approx((expected.residuals**2).sum())
