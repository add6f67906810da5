"""When a game in progress reports, and when it is saved."""

import time

from pbco_dist.lab.store.ledger import Ledger

_SLICE_SECONDS = 1.0
_PLAY_PER_CHECKPOINT = 25  # times the last checkpoint's duration, so that saving stays a small share


class Pace:
    def __init__(self, interval: float) -> None:
        self.slice = min(_SLICE_SECONDS, interval)  # how long to play between reports
        self._interval, self._due = interval, time.monotonic() + interval

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def saved(self, started: float) -> None:
        now = time.monotonic()
        self._due = now + max(self._interval, _PLAY_PER_CHECKPOINT * (now - started))

    def give_up(self, ledger: Ledger, reason: BaseException) -> None:
        self._due = float("inf")
        ledger.warn_once(f"A game has no checkpoints, and would start again if interrupted: {reason}.")
