"""A local folder or an object-store prefix, with atomic writes and one writer at a time."""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from pyarrow import fs

from pbco_dist._archive import write_atomically
from pbco_dist._errors import InputError, redact

_LEASE_SECONDS = 60


class StorageError(InputError):
    """The output cannot be read or written."""


class Folder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        text = os.fspath(location)
        self.shown = redact(text)
        with self._explained("open"):
            if "://" in text:
                self._files, self._root = fs.FileSystem.from_uri(text)
            else:
                self._files, self._root = fs.LocalFileSystem(), str(Path(text).expanduser().resolve())
        self._root = self._root.rstrip("/")
        self.local = Path(self._root or "/") if isinstance(self._files, fs.LocalFileSystem) else None
        if self.local:
            self.shown = self._root

    def show(self, name: str) -> str:
        return f"{self.shown.partition('?')[0] if not self.local else self.shown}/{name}"

    def names(self, below: str) -> list[str]:
        with self._explained("list"):
            found = self._files.get_file_info(fs.FileSelector(self._path(below), allow_not_found=True, recursive=True))
        return sorted(info.path[len(self._root) + 1 :] for info in found if info.is_file)

    def exists(self, name: str) -> bool:
        with self._explained("read"):
            return self._files.get_file_info(self._path(name)).is_file

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return file.read()

    @contextlib.contextmanager
    def open(self, name: str) -> Iterator[IO[bytes]]:
        with self._explained("read"), self._files.open_input_file(self._path(name)) as file:
            yield file

    def write(self, name: str, content: bytes) -> None:
        with self._explained("write to"):
            if self.local:
                (self.local / name).parent.mkdir(parents=True, exist_ok=True)
                write_atomically(self.local / name, content)
            else:  # an object appears whole or not at all
                with self._files.open_output_stream(self._path(name), compression=None) as file:
                    file.write(content)

    def remove(self, name: str) -> None:
        with self._explained("write to"), contextlib.suppress(FileNotFoundError):
            self._files.delete_file(self._path(name))

    def set_aside(self, name: str) -> str:
        aside = f"damaged/{int(time.time())}-{name.replace('/', '-')}"
        with self._explained("write to"):
            self._files.create_dir(self._path("damaged"))
            self._files.move(self._path(name), self._path(aside))
        return self.show(aside)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with self._file_lock() if self.local else self._lease():
            yield

    @contextlib.contextmanager
    def _file_lock(self) -> Iterator[None]:
        from filelock import FileLock, Timeout

        lock = FileLock(self._path("driver.lock"), timeout=0)
        with self._explained("write to"):
            Path(self._root).mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise self._taken("") from None
        try:
            yield
        finally:
            lock.release()

    @contextlib.contextmanager
    def _lease(self) -> Iterator[None]:
        """Object stores have no locks, so the holder renews a note, and a stale note does not count."""
        import psutil

        me = {"host": socket.gethostname(), "pid": os.getpid()}
        holder = self._lease_holder()
        is_fresh = time.time() - holder.get("time", 0) < _LEASE_SECONDS
        if is_fresh and (holder["host"] != me["host"] or psutil.pid_exists(holder["pid"])):
            raise self._taken(f" (on {holder['host']}; if it died, its claim ends within {_LEASE_SECONDS} s)")
        stop = threading.Event()

        def renew() -> None:
            self.write("driver.lock", json.dumps({**me, "time": time.time()}).encode())

        def keep_renewing() -> None:
            while not stop.wait(_LEASE_SECONDS / 4):
                with contextlib.suppress(StorageError):
                    renew()

        renew()
        time.sleep(0.5)  # of two drivers that start together, the later note wins
        if not me.items() <= self._lease_holder().items():
            raise self._taken("")
        renewer = threading.Thread(target=keep_renewing, daemon=True)
        renewer.start()
        try:
            yield
        finally:
            stop.set()
            renewer.join(5)
            with contextlib.suppress(StorageError):
                self.remove("driver.lock")

    def _lease_holder(self) -> dict[str, Any]:
        with contextlib.suppress(json.JSONDecodeError):
            return json.loads(self.read("driver.lock")) if self.exists("driver.lock") else {}
        return {}

    def _taken(self, detail: str) -> InputError:
        return InputError(f"output={self.shown} is in use by another driver{detail}. Wait, or choose another output.")

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}"

    @contextlib.contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else redact(str(error))
            raise StorageError(f"Cannot {verb} output={self.shown}: {reason}.") from None
