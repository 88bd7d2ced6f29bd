"""The same results from this process, from local workers, from threads and from a Dask cluster."""

import json
import os
import signal
import socket
from contextlib import contextmanager, nullcontext
from pathlib import Path

import joblib
import pytest

import spdyn
from spdyn import _parallel, simulate
from spdyn.linalg.engine import Engine
from tests.samples import BOSTON, DATA, cross_section, points, shuffled, weights

pytestmark = pytest.mark.filterwarnings("ignore::spdyn.SpdynWarning")


@pytest.fixture
def workers(request):
    """Gives the keywords for a call within it."""

    @contextmanager
    def working(kind):
        address = request.getfixturevalue("scheduler") if kind == "dask" else None
        threads = joblib.parallel_config(backend="threading") if kind == "threads" else nullcontext()
        with _parallel.cluster(address), threads:
            yield {} if address else {"n_jobs": 2}

    return working


def study(**options):
    w = weights("queen", 450)
    return simulate.monte_carlo(
        lambda rng: simulate.cross_section(w, rho=0.5, seed=rng),
        lambda data: spdyn.SAR("y ~ x1", data, w).fit(),
        12,
        **options,
    ).draws


def bootstrap(**options):
    family = spdyn.weights.decay(points(60))
    return spdyn.MRSAR("y ~ x1", cross_section(family.at(0.01), 0.2), family).fit().sup_lr_test(199, **options)


def search(**options):
    choices = [weights(kind, 450) for kind in ("queen", "knn")]
    found = spdyn.search("y ~ x1", cross_section(choices[0], 0.5), choices, models=[spdyn.SAR, spdyn.SEM], **options)
    return found.table


def changing(n=450, **options):
    data = shuffled(simulate.endogenous_sdpd(weights("queen", n), 3, burn_in=2)[0])
    keys = {"unit": "unit", "time": "time"}
    by_period = spdyn.weights.time_varying(
        data, weights("queen", n), lambda own, other: 1.0 * (other > own), on="z1", empty_rows="uniform", **keys
    )
    return spdyn.SDPD("y ~ x1", data, by_period, **keys).fit(logdet="lu", **options).tidy()


@pytest.mark.parametrize("kind", ["processes", "threads", pytest.param("dask", marks=pytest.mark.heavy)])
def test_results_are_identical(workers, kind):
    for work in (study, bootstrap, search, changing):
        with workers(kind) as options:
            shared = work(**options)
        assert shared == work() if work is bootstrap else shared.equals(work()), work.__name__


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_the_work_is_done_elsewhere(workers, kind, monkeypatch):
    here, original = [], Engine._factorised
    monkeypatch.setattr(Engine, "_factorised", lambda *each: here.append(each[2]) or original(*each))
    changing(bias_correction=False)
    alone = here.count("lu")
    with workers(kind) as options:
        changing(bias_correction=False, **options)
        processes = simulate.monte_carlo(lambda rng: 0, lambda _: os.getpid(), 8, **options).draws["estimate"]
    assert (alone >= 6, here.count("lu")) == (True, alone)
    assert os.getpid() not in set(processes)


def test_tasks_within_tasks_run_in_place():
    nested = simulate.monte_carlo(
        lambda rng: 0,
        lambda _: (
            simulate.monte_carlo(lambda rng: 0, lambda _: os.getpid(), 2, n_jobs=2).draws["estimate"].mean()
            == os.getpid()
        ),
        3,
    )
    assert nested.draws["estimate"].all()


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_a_killed_worker_costs_nothing(workers, kind, tmp_path):
    def dying(value):
        if value > 0.8 and not Path(tmp_path, "died").exists():
            Path(tmp_path, "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return value

    with workers(kind) as options:
        survived = simulate.monte_carlo(lambda rng: rng.random(), dying, 30, **options)
    assert Path(tmp_path, "died").exists()
    assert survived.draws.equals(simulate.monte_carlo(lambda rng: rng.random(), float, 30).draws)


@pytest.mark.heavy
@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_a_replication_that_kills_every_worker_is_reported(workers, kind, tmp_path):
    whole, path = simulate.monte_carlo(lambda rng: rng.random(), float, 3).draws, tmp_path / "study.jsonl"
    fatal = whole["estimate"][1]
    with workers(kind) as options, pytest.warns(spdyn.InferenceWarning, match="1 replication of 3 failed.*worker died"):
        survived = simulate.monte_carlo(
            lambda rng: rng.random(),
            lambda value: os._exit(1) if value == fatal else value,
            3,
            checkpoint=path,
            **options,
        )
    assert survived.draws["estimate"].tolist() == whole["estimate"][[0, 2]].tolist()
    assert simulate.monte_carlo(lambda rng: rng.random(), float, 3, checkpoint=path).draws.equals(whole)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "arguments",
    [
        ["search", DATA / "boston.shp", BOSTON, "--model", "sar", "--model", "sem", "--weights", "knn:4", "--durbin"],
        ["replicate", "handbook-14.1", "--replications", "3"],
        ["fit", "sdpd", DATA / "cigar.csv", "log(sales) ~ log(ndi)", "--geometry", DATA / "states.gpkg", "--unit",
         "abbr", "--time", "year", "--vary-on", "ndi", "--vary-by", "price_ratio"],
    ],
    ids=lambda arguments: arguments[0],
)  # fmt: skip
def test_the_command_line_gives_the_same_on_a_cluster(run, scheduler, arguments):
    alone, local, remote = (
        json.loads(run(*arguments, "--json", *extra).out)
        for extra in ([], ["--n-jobs", "2"], ["--scheduler", scheduler])
    )
    assert alone == local == remote


def test_a_scheduler_that_does_not_answer(run, monkeypatch):
    monkeypatch.setattr(_parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        outcome = run("replicate", "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert (outcome.code, outcome.out, "No Dask scheduler answers" in outcome.err) == (2, "", True)
