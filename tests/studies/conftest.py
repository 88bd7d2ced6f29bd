import dask
import distributed
import pytest
from joblib.externals.loky import get_reusable_executor


@pytest.fixture(scope="package")
def scheduler():
    """The address of a real Dask cluster of two processes on loopback."""
    # A local cluster retires a worker that is absent 15 s after it died, even if only because it has died again.
    settings = {"distributed.scheduler.allowed-failures": 1, "distributed.deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=None
        ) as cluster,
    ):
        yield cluster.scheduler_address
    get_reusable_executor().shutdown()
