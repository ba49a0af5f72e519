import psutil
import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="package")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": 2e9,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False}) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            assert {link.laddr.ip for link in process.net_connections() if link.status == "LISTEN"} <= {"127.0.0.1"}
        yield client
