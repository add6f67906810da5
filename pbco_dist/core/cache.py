"""Where compiled code is cached, who compiles it, and the removal of what dead runs have left."""

import contextlib
import contextvars
import hashlib
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_UNUSED_SECONDS = 14 * 86400  # until then another installed version may want it
_OWNER = "owner"


def cache_root() -> Path:
    return Path(os.environ.get("PBCO_DIST_CACHE") or platformdirs.user_cache_dir("pbco-dist"))


def remove_old_caches(current: Path) -> None:
    """Every start touches its own cache, so an old one belongs to code that no longer runs."""
    with contextlib.suppress(OSError):
        os.utime(current)
        for folder in current.parent.iterdir():
            is_ours = re.fullmatch("[0-9a-f]{16}", folder.name) and any(folder.glob("*.lock"))
            if is_ours and time.time() - folder.stat().st_mtime > _UNUSED_SECONDS:
                shutil.rmtree(folder, ignore_errors=True)


def temporary_folder() -> Path:
    """A folder with a short path, as sockets need. Those of processes that have died are removed first."""
    import psutil

    root = Path(tempfile.gettempdir() if len(tempfile.gettempdir()) < 20 else "/tmp")
    # Containers can share the folder without seeing each other's processes.
    machine = (
        f"{socket.gethostname()}/{os.stat('/proc/self/ns/pid').st_ino if os.path.exists('/proc/self/ns/pid') else ''}"
    )
    for note in root.glob(f"pbco-*/{_OWNER}"):
        with contextlib.suppress(OSError, ValueError):
            theirs, pid = note.read_text().rsplit(" ", 1)
            if theirs == machine and note.stat().st_uid == os.getuid() and not psutil.pid_exists(int(pid)):
                shutil.rmtree(note.parent, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix="pbco-", dir=root))
    (folder / _OWNER).write_text(f"{machine} {os.getpid()}")
    return folder


class BusyError(Exception):
    """Another process is compiling this code."""


_is_impatient = contextvars.ContextVar("is_impatient", default=False)


@contextlib.contextmanager
def without_waiting() -> Iterator[None]:
    """Raise BusyError where we would wait, so that the caller can compile something else meanwhile."""
    token = _is_impatient.set(True)
    try:
        yield
    finally:
        _is_impatient.reset(token)


@contextlib.contextmanager
def compiling(folder: Path, name: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):  # without locks, the worst is work done twice
            import fcntl

            file = stack.enter_context((folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.lock").open("a"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB * _is_impatient.get())
            except BlockingIOError:
                raise BusyError from None
        yield
