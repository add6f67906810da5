"""Small matrices gain nothing from threads, whose number could change the last bits of a result."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_pools = functools.cache(ThreadpoolController)
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):  # or a child could inherit it locked
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)
_limits: list[Any] = []  # one for each block in progress. The first knows the number of threads to go back to.


@contextlib.contextmanager
def one_quiet_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last block to end lifts it. NumPy's warnings are off."""
    with _lock:
        _limits.append(_pools().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()
