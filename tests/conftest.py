import os
import signal

import pytest
from local_cluster import local_cluster

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112 (Ray's spelling). Else a test beside them starves the workers.
# A shell that starts the tests in the background has Ctrl-C ignored, here and in every child.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def cluster():
    """Two nodes of one CPU each. Joining it also saves a test the start of a Ray of its own.

    It ends with each file, as it takes CPU time even when idle.
    """
    with local_cluster() as running:
        yield running


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no process is left to run one alone at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_cluster.py", "test_run.py", "test_simulate.py"))
