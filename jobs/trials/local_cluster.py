"""A Ray cluster of several nodes on this machine's loopback, for tests and fault runs."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pbco_dist.core.environment import environment
from pbco_dist.lab.cluster import runtime

_TOKEN = secrets.token_hex(32)  # one for this process, because Ray reads it only once


class LocalCluster:
    def __init__(self, folder: Path, head_cpus: int, dashboard_port: int | None) -> None:
        self._variables = {
            **runtime.QUIET,
            **runtime.LOOPBACK,
            **runtime.private_home(folder),
            "RAY_AUTH_TOKEN": _TOKEN,
            "RAY_TMPDIR": str(folder),
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.env = {**os.environ, **self._variables}  # for drivers that join
        quick_to_notice = {"health_check_initial_delay_ms": 1000, "health_check_period_ms": 500}
        dashboard = {"include_dashboard": dashboard_port is not None, "dashboard_port": dashboard_port}
        head = {**self._node(head_cpus), **dashboard, "_system_config": quick_to_notice}
        with environment(self._variables):
            from ray.cluster_utils import Cluster

            self._cluster = Cluster(initialize_head=True, head_node_args=head, shutdown_at_exit=False)
        self.address: str = self._cluster.address

    @staticmethod
    def _node(cpus: int) -> dict[str, Any]:
        return {"num_cpus": cpus, "object_store_memory": 200 << 20, "memory": 4 << 30, "dashboard_agent_listen_port": 0}

    def add_node(self) -> None:
        with environment(self._variables):
            self._cluster.add_node(**self._node(1))

    def kill_node(self) -> None:
        with environment(self._variables):
            self._cluster.remove_node(next(iter(self._cluster.worker_nodes)), allow_graceful=False)

    def shutdown(self) -> None:
        with environment(self._variables):
            self._cluster.shutdown()


@contextlib.contextmanager
def local_cluster(nodes: int = 2, head_cpus: int = 1, dashboard_port: int | None = None) -> Iterator[LocalCluster]:
    folder = Path(tempfile.mkdtemp(prefix="pbco-", dir="/tmp"))
    cluster = LocalCluster(folder, head_cpus, dashboard_port)
    try:
        for _ in range(nodes - 1):
            cluster.add_node()
        yield cluster
    finally:
        cluster.shutdown()
        shutil.rmtree(folder, ignore_errors=True)
