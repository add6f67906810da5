"""Feeds MLflow from a thread of the driver, so that a slow or dead server never holds up the work."""

import contextlib
import itertools
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from pbco_dist.core.errors import describe
from pbco_dist.lab.tracking.runs import Runs

_RETRY_SECONDS = 30
_MOST_AT_ONCE = 256


class Tracker:
    def __init__(self, runs: Runs | None, timeout: float) -> None:
        self._runs, self._timeout = runs, timeout
        # Only a cell's latest news matters. A plain dict is slow to give its first item after many were removed.
        self._wanted: OrderedDict[str, tuple[str, tuple[Any, ...]]] = OrderedDict()
        self._news = threading.Condition()
        self._closing: tuple[Any, ...] | None = None
        self._error = "it did not answer in time"
        self._is_complete = False
        self._refused: dict[str, str] = {}  # why, for each item that MLflow or the store could not give
        self._thread = threading.Thread(target=self._work, daemon=True)

    def begin(self) -> None:
        if self._runs and not self._thread.ident:
            self._thread.start()

    def tell(self, cell: str, step: str, *arguments: Any) -> None:
        """Queue a step of `Runs`: start, progress, finish or fail."""
        if self._runs:
            with self._news:
                self._wanted[cell] = (step, arguments)
                self._news.notify()

    def abandon(self) -> None:
        """Another driver has taken over these runs."""
        with self._news:
            self._runs = None
            self._wanted.clear()

    def close(
        self, status: str, report: dict[str, bytes], superseded: set[str] | None, is_hurried: Callable[[], bool]
    ) -> str | None:
        """Wait for the rest, within limits. Returns why MLflow is incomplete, if it is."""
        if not self._runs:
            return None
        self.begin()
        with self._news:
            self._closing = (status, report, superseded)
            self._news.notify()
        # A local database is always waited for, unless the user wants to stop.
        deadline = float("inf") if self._runs.uri.startswith("sqlite:") else time.monotonic() + self._timeout
        while self._thread.is_alive() and time.monotonic() < deadline:
            self._thread.join(0.1)
            if is_hurried():
                deadline = min(deadline, time.monotonic() + 8)
        if self._is_complete and self._refused:
            return f"{len(self._refused)} cell(s) are missing. {next(iter(self._refused.values()))}"
        return None if self._is_complete else self._error

    def _work(self) -> None:
        while runs := self._runs:
            is_last_try = self._closing is not None
            try:
                runs.connect()
                runs.close(*self._drain(runs))
                self._is_complete = True
                return
            except Exception as error:
                self._error = _in_a_line(error)
            if is_last_try:
                return
            with self._news:
                self._news.wait_for(lambda: self._closing, _RETRY_SECONDS)

    def _drain(self, runs: Runs) -> tuple[Any, ...]:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._wanted or self._closing)
                if self._closing and not self._wanted:
                    return self._closing
                wishes = list(itertools.islice(self._wanted.items(), _MOST_AT_ONCE))
            for cell, wish in wishes:
                if self._runs:  # else another driver has taken over
                    self._take(runs, cell, *self._wanted.get(cell, wish))
            runs.flush()
            with self._news:
                for cell, wish in wishes:
                    latest = self._wanted.pop(cell, wish)
                    if latest is not wish:  # to the back, so that a busy cell cannot hold up the others
                        self._wanted[cell] = latest

    def _take(self, runs: Runs, cell: str, step: str, arguments: tuple[Any, ...]) -> None:
        """One bad item is noted and passed over. A fault of MLflow itself is raised."""
        for _ in range(2):
            try:
                getattr(runs, step)(*arguments)
                self._refused.pop(cell, None)
                return
            except Exception as error:
                runs.check()
                self._refused[cell] = _in_a_line(error)
                with contextlib.suppress(Exception):
                    runs.forget(cell)


def _in_a_line(error: Exception) -> str:
    return " ".join(describe(error).split())[:300]
