"""Notes Ctrl-C or SIGTERM, so that work can be saved first."""

import contextlib
import signal
from collections.abc import Iterator
from typing import Any

from pbco_dist.core.environment import kept_handlers


class Stop:
    def __init__(self) -> None:
        self.number = 0

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        with kept_handlers() as numbers:
            for number in numbers:
                signal.signal(number, self._note)
            yield

    def _note(self, number: int, _frame: Any) -> None:
        if self.number == number == signal.SIGINT:  # a user's class may never return
            raise KeyboardInterrupt
        self.number = number

    def __call__(self) -> bool:
        return self.number != 0
