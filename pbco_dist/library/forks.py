"""In a forked process, each learner becomes one of its own: it explores apart, and takes no other's decisions."""

import os
import threading
import uuid
import weakref
from typing import Any

import numpy as np

_guard = threading.RLock()
_locks: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_held: list[tuple[Any, Any]] = []
_forks = [0]


def follow(book: Any, lock: Any) -> None:
    """`book` is an engine or a player. A fork waits for its `lock`, so that no child inherits half an update."""
    book.inherited = {}  # by former owner: how many decisions it had made before the fork
    with _guard:
        _locks[book] = lock


def _before() -> None:
    _guard.acquire()
    _held[:], _forks[0] = _locks.items(), _forks[0] + 1
    for _, lock in _held:
        lock.acquire()


def _after(is_child: bool) -> None:
    while _held:
        book, lock = _held.pop()
        if is_child:
            book.inherited[book.owner], book.owner = book.count, uuid.uuid4().hex
            book.draw_from(np.random.default_rng([book.rng.integers(1 << 62), _forks[0]]))
        lock.release()
    _guard.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=lambda: _after(False), after_in_child=lambda: _after(True))
