import dask
import distributed
import pytest
from joblib.externals.loky import get_reusable_executor


@pytest.fixture(scope="package")
def scheduler():
    """The address of a real Dask cluster of two processes on loopback."""
    impatient = dask.config.set({"distributed.scheduler.allowed-failures": 1})
    with (
        impatient,
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=None
        ) as cluster,
    ):
        yield cluster.scheduler_address
    get_reusable_executor().shutdown()
