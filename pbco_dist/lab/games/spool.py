"""Rounds kept for many passes: in memory while they are few, and else in a temporary file."""

import os
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

from pbco_dist.core.jit import Floats

_CHUNK_BYTES = 1 << 22
_IN_MEMORY_BYTES = 1 << 25


class Spool:
    def __init__(self, d: int, sharing: int = 1, m: int = 1) -> None:
        """So many spools share the memory."""
        self._width, self._d, self._m = d + m, d, m
        self.rows = max(_CHUNK_BYTES // (8 * self._width), 1)
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES // sharing)  # noqa: SIM115
        self._kept: list[tuple[Floats, Floats]] = []

    def __enter__(self) -> "Spool":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()
        self._kept = []

    def __del__(self) -> None:
        self._file.close()

    def append(self, contexts: Floats, targets: Floats) -> None:
        self._file.write(np.column_stack([contexts, targets]).tobytes())

    def chunks(self) -> Iterable[tuple[Floats, Floats]]:
        if not self._kept and self._file.seek(0, os.SEEK_END) <= _IN_MEMORY_BYTES:
            self._kept = list(self._read())
        return self._kept or self._read()

    def _read(self) -> Iterator[tuple[Floats, Floats]]:
        self._file.seek(0)
        while content := self._file.read(8 * self._width * self.rows):
            rows = np.frombuffer(content).reshape(-1, self._width)
            yield rows[:, : self._d].copy(), (rows[:, self._d :] if self._m > 1 else rows[:, -1]).copy()
