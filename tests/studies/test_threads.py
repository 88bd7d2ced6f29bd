"""Fits and studies that overlap in one process leave it as they found it, and never wait for each other for ever."""

import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import spdyn
from spdyn import _threads, simulate
from spdyn._errors import ignoring_warnings, recording_warnings
from tests.samples import cross_section, weights

PATIENCE = 60


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def overlapping(first, second, inside):
    """Enter ``first`` and ``second`` on two threads, leave ``first``, and call ``inside`` before leaving ``second``."""
    entered, left = threading.Event(), threading.Event()

    def later():
        with second() as value:
            entered.set()
            assert left.wait(PATIENCE)
            return inside(value)

    with ThreadPoolExecutor(1) as pool:
        with first():
            outcome = pool.submit(later)
            assert entered.wait(PATIENCE)
        left.set()
    return outcome.result()


@pytest.mark.parametrize("second", [_threads.serial_blas, _threads.one_blas_thread])
def test_blas_gets_its_threads_back(second):
    _threads._pools()
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert overlapping(_threads.serial_blas, second, lambda _: blas_threads()) == {1}
        assert blas_threads() == before
        with second(), _threads.parallel_blas(True):
            assert blas_threads() == (before if second is _threads.serial_blas else {1})
        assert (blas_threads(), max(before)) == (before, 2)


@pytest.mark.parametrize("first", [ignoring_warnings, recording_warnings])
def test_no_warning_filter_is_left_behind(first):
    def warned(caught):
        warnings.warn("mine", spdyn.DataWarning, stacklevel=1)
        return list(map(str, caught))

    before = list(warnings.filters), warnings.showwarning
    assert overlapping(first, recording_warnings, warned) == ["mine"]
    assert (warnings.filters, warnings.showwarning) == before
    with first(), ThreadPoolExecutor(1) as pool, pytest.raises(spdyn.DataWarning):
        pool.submit(warned, []).result()


def test_overlapping_studies_each_get_their_own_results():
    w = weights("queen", 450)

    def study(rho):
        return simulate.monte_carlo(
            lambda rng: simulate.cross_section(w, rho=rho, seed=rng), lambda data: spdyn.SAR("y ~ x1", data, w).fit(), 8
        ).draws

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(study, (0.2, 0.5, 0.7)))
    assert all(each.equals(study(rho)) for each, rho in zip(together, (0.2, 0.5, 0.7), strict=True))


def test_an_estimator_may_search_from_a_thread():
    w = weights("queen", 60)

    def estimator(data):
        found = []
        thread = threading.Thread(target=lambda: found.append(spdyn.search("y ~ x1", data, w).best), daemon=True)
        thread.start()
        thread.join(PATIENCE)
        return found[0]

    assert simulate.monte_carlo(lambda rng: cross_section(w, 0.5), estimator, 1).failures.empty


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_process_forked_during_a_study_can_run_its_own():
    running, done = threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(simulate.monte_carlo, lambda rng: running.set(), lambda _: done.wait(PATIENCE), 1)
        assert running.wait(PATIENCE)
        if (child := os.fork()) == 0:
            threading.Timer(PATIENCE, os._exit, [1]).start()
            try:
                os._exit(len(simulate.monte_carlo(lambda rng: 1, float, 7).draws))
            finally:
                os._exit(1)
        done.set()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


def test_a_cluster_without_workers_is_named():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask", wait_for_workers_timeout=0.2),
        pytest.raises(spdyn.WorkerError, match="no worker for 0.2 seconds"),
    ):
        simulate.monte_carlo(lambda rng: 1, float, 2)


@pytest.mark.heavy
def test_the_only_worker_may_be_slow_to_start_again(tmp_path):
    def dying(value):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return value

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0, "distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config("dask", wait_for_workers_timeout=0.01),
    ):
        assert list(simulate.monte_carlo(lambda rng: 1, dying, 2).draws["estimate"]) == [1, 1]
