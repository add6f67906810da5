"""One writer at a time: by flock where the file system has it, and else by a lease."""

import contextlib
import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from pbco_dist.core.errors import InputError
from pbco_dist.lab.store.folder import Folder, MemoryFolder, StorageError

LEASE_SECONDS = 60.0
_LOCK = "driver.lock"


class LeaseLostError(StorageError):
    """Another driver now owns the output."""


@contextlib.contextmanager
def locked(folder: Folder, say: Callable[[str], None] = lambda text: None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if not isinstance(folder, MemoryFolder) and not _flock(folder, stack):
            stack.enter_context(_Lease(folder, "driver.lease" if folder.local else _LOCK).held(say))
        yield


def _flock(folder: Folder, stack: contextlib.ExitStack) -> bool:
    if not folder.local:
        return False
    try:
        import fcntl
    except ImportError:  # Windows
        return False
    try:
        folder.local.mkdir(parents=True, exist_ok=True)
        file = stack.enter_context((folder.local / _LOCK).open("a"))
    except OSError as error:
        raise folder.explained("write to", error) from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _taken(folder, _LOCK, "") from None
        return False  # as on some Lustre and NFS mounts
    stack.callback(fcntl.flock, file, fcntl.LOCK_UN)  # a forked child may still have the file open
    return True


def _taken(folder: Folder, name: str, host: str) -> InputError:
    return InputError(
        f"output={folder.shown} is in use by another driver{host and f' on {host}'}, which holds {name}. "
        "Wait, or choose another output."
    )


class _Lease:
    """The holder keeps renewing a note, and a stale note does not count."""

    def __init__(self, folder: Folder, name: str) -> None:
        self._folder, self._name = folder, name
        self._me = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        self._renewed, self._is_lost, self._renewing = 0.0, False, threading.Lock()

    @contextlib.contextmanager
    def held(self, say: Callable[[str], None]) -> Iterator[None]:
        self._await_holder(say)
        self._write()
        time.sleep(0.5)  # of two drivers that start together, the later note wins
        if (holder := self._holder()).get("token") != self._me["token"]:
            raise _taken(self._folder, self._name, holder.get("host", ""))
        stop = threading.Event()

        def keep_renewing() -> None:
            while not stop.wait(LEASE_SECONDS / 6):
                with contextlib.suppress(StorageError):
                    self._renew_after(0.0)

        threading.Thread(target=keep_renewing, daemon=True).start()
        self._folder.before_writing = lambda: self._renew_after(LEASE_SECONDS / 2)
        try:
            yield
        finally:
            stop.set()
            with contextlib.suppress(StorageError):
                self._folder.remove(self._name)  # refused, like any write, if the lease is lost
            self._is_lost, self._folder.before_writing = True, lambda: None

    def _await_holder(self, say: Callable[[str], None]) -> None:
        """A job that was requeued finds its own earlier note, so a holder counts only once it shows life."""
        import psutil

        holder, since = self._holder(), time.monotonic()
        if not holder or time.time() - holder["time"] > LEASE_SECONDS:
            return
        if holder["host"] == self._me["host"]:
            if psutil.pid_exists(holder["pid"]):
                raise _taken(self._folder, self._name, holder["host"])
            return
        say(
            f"A driver on {holder['host']} holds {self._name}. Waiting up to {LEASE_SECONDS:.0f} s in case it has died."
        )
        while time.monotonic() - since < LEASE_SECONDS and time.time() - holder["time"] <= LEASE_SECONDS:
            time.sleep(LEASE_SECONDS / 60)
            if not (latest := self._holder()):
                return
            if latest != holder:
                raise _taken(self._folder, self._name, latest["host"])

    def _renew_after(self, seconds: float) -> None:
        """After a pause or an outage, another driver may have taken over."""
        if self._is_lost or time.time() - self._renewed >= seconds:
            with self._renewing:
                self._is_lost = self._is_lost or self._holder().get("token") != self._me["token"]
                if self._is_lost:
                    raise LeaseLostError(
                        f"Another driver has taken over output={self._folder.shown}, so this one stops."
                    )
                self._write()

    def _write(self) -> None:
        now = time.time()
        self._folder.put(self._name, json.dumps({**self._me, "time": now}).encode())
        self._renewed = now

    def _holder(self) -> dict[str, Any]:
        with contextlib.suppress(json.JSONDecodeError, UnicodeError):
            return json.loads(self._folder.read(self._name)) if self._folder.exists(self._name) else {}
        return {}
