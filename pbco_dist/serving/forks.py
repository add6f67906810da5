"""In a forked process, each learner becomes one of its own: it explores apart, and takes no other's decisions."""

import os
import threading
import uuid
import weakref
from typing import Any

import numpy as np

from pbco_dist.core.protocol import Servable

_guard = threading.RLock()
_locks: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
_held: list[tuple[Any, Any]] = []
_forks = [0]


def follow(player: Servable, lock: Any) -> None:
    """A fork waits for the `lock`, so that no child inherits half an update."""
    with _guard:
        _locks[player] = lock


def _before() -> None:
    _guard.acquire()
    _held[:], _forks[0] = _locks.items(), _forks[0] + 1
    for _, lock in _held:
        lock.acquire()


def _after(is_child: bool) -> None:
    while _held:
        player, lock = _held.pop()
        if is_child:
            player.inherited[player.owner], player.owner = player.count, uuid.uuid4().hex
            player.begin_run()
            player.draw_from(np.random.default_rng([player.rng.integers(1 << 62), _forks[0]]))
        lock.release()
    _guard.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=lambda: _after(False), after_in_child=lambda: _after(True))
