"""Starts or joins Ray. An embedded Ray listens on loopback only, contacts nothing, and leaves nothing behind."""

import contextlib
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import psutil

from pbco_dist._custom import loose_modules
from pbco_dist._errors import InputError, describe, redact
from pbco_dist._jit import cache_root
from pbco_dist.cluster.placement import OBJECT_STORE_BYTES, Node

REAL_HOME = "PBCO_DIST_REAL_HOME"
# Ray reads these when it is imported.
QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# Despite its name this works on Linux, where it alone keeps Ray from using the LAN address.
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


class NodeLostError(Exception):
    """The driver's own node is gone, and no other can take its place."""


def require_own_node() -> None:
    import ray

    own = ray.get_runtime_context().get_node_id()
    if not any(node["Alive"] and node["NodeID"] == own for node in ray.nodes()):
        raise NodeLostError("Ray has died on the driver's machine, perhaps out of memory.")


def private_home(folder: Path) -> dict[str, str]:
    """The environment for Ray's own processes.

    Ray asks cloud metadata addresses which cloud it is on, with no switch, unless it finds this file
    in the home folder. Its token goes there too, so nothing is written into the user's home.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    kept = {
        REAL_HOME: str(Path.home()),
        "PBCO_DIST_CACHE": str(cache_root()),
        "PYTHONUSERBASE": site.getuserbase(),
    }
    return {**kept, "HOME": str(folder)}


@contextlib.contextmanager
def environment(values: dict[str, str]) -> Iterator[None]:
    before = {key: os.environ.get(key) for key in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for key, value in before.items():
            os.environ.pop(key) if value is None else os.environ.update({key: value})


@contextlib.contextmanager
def connected(address: str | None, here: Node, code_folders: list[Path]) -> Iterator[list[Node]]:
    """Yields the nodes that are there at the start."""
    os.environ.update(QUIET if address else QUIET | LOOPBACK)
    import ray

    for module in loose_modules(code_folders):
        ray.cloudpickle.register_pickle_by_value(module)
    with _joined(address) if address else _embedded(here):
        resources = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        yield [Node(int(own.get("CPU", 0)), int(own.get("memory", 0))) for own in resources]


@contextlib.contextmanager
def _joined(address: str) -> Iterator[None]:
    import ray

    _require_listener(address)
    try:
        with _sheltered():
            ray.init(address=address, logging_level=logging.ERROR)
    except Exception as error:
        raise InputError(f"ray.address={redact(address)}: cannot join: {describe(error).splitlines()[0]}") from None
    try:
        yield
    finally:
        with _sheltered():
            ray.shutdown()


@contextlib.contextmanager
def _sheltered() -> Iterator[None]:
    """Keep the driver's signal handlers, which Ray replaces, and keep SIGTERM from the processes that start here.

    `timeout`, systemd and Slurm signal them too. Ray must outlive that, or the driver could not save its games.
    """
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    try:
        with mock.patch("ray._private.utils.set_sigterm_handler"):
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _require_listener(address: str) -> None:
    """Ray itself would retry for many minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdigit():
        raise InputError(
            f"ray.address={redact(address)}: should be auto or HOST:PORT. From afar, use `ray job submit`."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, OverflowError) as error:
        raise InputError(f"ray.address={address}: no Ray answers there ({error}).") from None


@contextlib.contextmanager
def _embedded(here: Node) -> Iterator[None]:
    import ray

    # Ray's sockets lie below this folder, and a socket's path is short.
    folder = Path(tempfile.mkdtemp(prefix="pbco-", dir=None if len(tempfile.gettempdir()) < 20 else "/tmp"))
    earlier = set(psutil.Process().children(recursive=True))

    def kill_all(*_: object, **__: object) -> None:
        for process in set(psutil.Process().children(recursive=True)) - earlier:
            with contextlib.suppress(psutil.Error):
                process.kill()

    try:
        (folder / ".ray").mkdir(0o700)
        (folder / ".ray" / "auth_token").touch(0o600)
        (folder / ".ray" / "auth_token").write_text(secrets.token_hex(32))  # else Ray announces its own
        with environment(private_home(folder)), _sheltered():
            ray.init(
                address="local",
                num_cpus=here.cpus,
                num_gpus=0,
                _memory=here.memory,
                object_store_memory=OBJECT_STORE_BYTES + here.cpus * (32 << 20),
                include_dashboard=False,
                logging_level=logging.ERROR,
                _temp_dir=str(folder),
            )
        yield
    finally:
        # Ray's own way waits for each process to answer SIGTERM, and misses the workers.
        with _sheltered(), mock.patch("ray._private.node.Node.kill_all_processes", kill_all):
            ray.shutdown()
        kill_all()  # also after a start that failed
        shutil.rmtree(folder, ignore_errors=True)
