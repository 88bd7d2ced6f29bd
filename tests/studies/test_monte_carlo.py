import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import spdyn
from spdyn.simulate import cross_section, monte_carlo
from tests.samples import weights

W = weights("queen", 40)
STORED = Path(__file__).parents[1] / "reference" / "study-1.jsonl"


def sample(rng):
    return cross_section(W, rho=0.4, seed=rng).sample(frac=1, random_state=0)


def lag(data):
    return spdyn.SAR("y ~ x1", data, W).fit()


def normals(rng):
    return rng.standard_normal(25)


def mean(values):
    return {"mean": (values.mean(), values.std(ddof=1) / 5)}


def test_statistics_equal_a_plain_loop():
    study = monte_carlo(
        sample, {"qml": lag, "wald": lambda data: lag(data).wald_test("x1 = 1")}, 30, truth={"rho": 0.4}
    )
    fits = [lag(sample(np.random.default_rng(each))) for each in np.random.SeedSequence(0).spawn(30)]
    rho, table = np.array([fit.params["rho"] for fit in fits]), study.tidy(0.8)
    covered = np.mean([fit.conf_int(0.8).loc["rho"].sub(0.4).prod() < 0 for fit in fits])
    assert_allclose(
        table.loc[("qml", "rho"), ["bias", "mean_se", "sd", "rmse", "coverage", "draws", "failed"]],
        [
            rho.mean() - 0.4,
            rho.std(ddof=1) / 30**0.5,
            rho.std(ddof=1),
            np.mean((rho - 0.4) ** 2) ** 0.5,
            covered,
            30,
            0,
        ],
    )
    assert table.loc[("wald", "value"), "rejection"] == np.mean([fit.wald_test("x1 = 1").pvalue < 0.2 for fit in fits])


@pytest.mark.heavy
def test_simulation_errors_are_the_spread_between_studies():
    rows = [monte_carlo(normals, mean, 60, truth={"mean": 0}, seed=seed).tidy(0.7).iloc[0] for seed in range(100)]
    for name in ("mean", "sd", "rmse", "coverage"):
        assert np.mean([row[f"{name}_se"] for row in rows]) == pytest.approx(
            np.std([row[name] for row in rows]), rel=0.2
        )


def test_failures_and_warnings_are_counted():
    def generate(rng):
        if (values := normals(rng))[0] > 1:
            raise RuntimeError("no sample")
        return values

    fits = {"mean": mean, "root": lambda values: np.sqrt(values[1]), "never": lambda values: "text"}
    with pytest.warns(spdyn.InferenceWarning, match="50 replications of 50 failed"):
        study = monte_carlo(generate, fits, 50)
    drawn = np.array([normals(np.random.default_rng(each)) for each in np.random.SeedSequence(0).spawn(50)])
    lost, negative = drawn[:, 0] > 1, (drawn[:, 0] <= 1) & (drawn[:, 1] < 0)
    assert study.tidy()["failed"].tolist() == [lost.sum(), (lost | negative).sum()]
    assert (study.tidy()[["draws", "failed"]].sum(axis=1) == 50).all()
    assert study.failures.query("estimator == 'mean'")["replication"].tolist() == np.flatnonzero(lost).tolist()
    for part in ("never: 50 failed", "RuntimeError: no sample", f"root: {negative.sum()} gave a RuntimeWarning"):
        assert part in study.summary()


def test_a_study_in_which_everything_fails_still_reports():
    with pytest.warns(spdyn.InferenceWarning, match=r"call \.fit\(\)"):
        study = monte_carlo(sample, lambda data: spdyn.SAR("y ~ x1", data, W), 3, truth={"rho": 0.4})
    assert "Failed fits:  3" in study.summary()


def test_fits_that_did_not_converge_are_kept_and_counted():
    def near_the_bound(rng):
        return cross_section(W, rho=0.995, beta=[0.3], seed=rng)

    study = monte_carlo(near_the_bound, lambda data: spdyn.SAR("y ~ x1", data, W).fit("2sls"), 30)
    row, beyond = study.tidy().loc["fit", "rho"], (study.draws.query("term == 'rho'")["estimate"] > 1).sum()
    assert (row["draws"], row["unconverged"]) == (30, beyond)
    assert f"{beyond} did not converge" in study.summary()


def test_an_interrupted_study_resumes(tmp_path):
    path, calls = tmp_path / "study.jsonl", []

    def counted(values):
        calls.append(1)
        if len(calls) == 13:
            raise KeyboardInterrupt
        return mean(values)

    with pytest.raises(KeyboardInterrupt):
        monte_carlo(normals, counted, 20, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])
    resumed = monte_carlo(normals, counted, 20, checkpoint=path)
    # The torn replication, the eight that never ended, and one to recognise the design.
    assert len(calls) == 13 + 10
    assert resumed.draws.equals(monte_carlo(normals, mean, 20).draws)
    assert monte_carlo(normals, counted, 5, checkpoint=path).draws.equals(resumed.draws[:5])
    assert len(calls) == 24


@given(st.data())
def test_a_checkpoint_cut_anywhere_gives_the_same_study(tmp_path, data):
    content = STORED.read_bytes()
    (path := tmp_path / "cut.jsonl").write_bytes(content[: data.draw(st.integers(content.index(b"\n"), len(content)))])
    for _ in range(2):
        assert monte_carlo(normals, mean, 6, checkpoint=path).tidy().round(12).equals(expected().tidy().round(12))


def expected():
    return monte_carlo(normals, mean, 6)


def test_a_checkpoint_of_format_1_is_read(tmp_path):
    calls, path = [], shutil.copy(STORED, tmp_path)
    study = monte_carlo(normals, lambda values: calls.append(1) or mean(values), 6, checkpoint=path)
    assert_allclose(study.draws["estimate"], expected().draws["estimate"])
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, {"seed": 1}, "saved with seed 0, not 1"),
        (None, {"fit": {"other": mean}}, "saved with estimators"),
        (None, {"generate": lambda rng: 2 * normals(rng)}, "another design"),
        (b"id,value\n1,2\n", {}, "not the checkpoint"),
        (b"\xff\xfe\x00", {}, "not the checkpoint"),
        (json.dumps({"format": "spdyn study", "version": 2}).encode(), {}, "version 2"),
    ],
)
def test_another_file_is_refused_and_left_whole(tmp_path, content, options, message):
    (path := tmp_path / "other").write_bytes(content := content or STORED.read_bytes())
    with pytest.raises(spdyn.FileError, match=message):
        monte_carlo(**{"generate": normals, "fit": mean, "replications": 9, "checkpoint": path} | options)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n_jobs": 0}, "n_jobs"), ({"n_jobs": 1.5}, "n_jobs"), ({"replications": 0}, "replications"),
     ({"seed": -1}, "seed"), ({"fit": {}}, "are functions"), ({"truth": {"mena": 0}}, "Did you mean 'mean'")],
)  # fmt: skip
def test_bad_options(options, message):
    with pytest.raises(spdyn.OptionError, match=message):
        monte_carlo(**{"generate": normals, "fit": mean, "replications": 2} | options).tidy()
