"""Games in progress. A checkpoint is one file, and for a sharded net also pieces of its weights."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbco_dist import _archive
from pbco_dist.results.store import Store

_MAIN = re.compile(r"checkpoints/([0-9a-f]{16})\.zip")


@dataclass(frozen=True)
class Checkpoint:
    job: str
    cells: list[str]
    instances: range
    t: int
    pieces: list[tuple[int, int]]  # the weights' ranges; empty unless sharded


class Checkpoints:
    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self._store, self._folder, self._warn = store, store.folder, warn

    def scan(self) -> list[Checkpoint]:
        """Those furthest along come first."""
        found = []
        for name in self._folder.names("checkpoints"):
            if match := _MAIN.fullmatch(name):
                with self._store.mending(name, self._warn), self._folder.open(name) as file:
                    tree = _archive.unpack(file, self._folder.show(name), arrays=False)
                    found.append(
                        Checkpoint(match[1], tree["cells"], range(*tree["instances"]), tree["t"], tree["pieces"])
                    )
        return sorted(found, key=lambda checkpoint: -checkpoint.t)

    def read(self, checkpoint: Checkpoint) -> bytes | None:
        return self._read(_main_name(checkpoint), "match")

    def read_piece(self, checkpoint: Checkpoint, start: int, stop: int) -> np.ndarray | None:
        return self._read(_piece_name(checkpoint, start, stop), "weights")

    def write_piece(self, checkpoint: Checkpoint, start: int, weights: np.ndarray) -> None:
        self._folder.write(_piece_name(checkpoint, start, start + len(weights)), _archive.pack({"weights": weights}))

    def write(self, checkpoint: Checkpoint, match: bytes) -> None:
        """The last step: until it is done, the previous checkpoint and its pieces stand."""
        instances = (checkpoint.instances.start, checkpoint.instances.stop)
        tree = {
            "cells": checkpoint.cells,
            "instances": instances,
            "t": checkpoint.t,
            "pieces": checkpoint.pieces,
        }
        self._folder.write(_main_name(checkpoint), _archive.pack({**tree, "match": match}))
        if checkpoint.pieces:
            pieces = {_piece_name(checkpoint, *piece) for piece in checkpoint.pieces}
            self.remove(checkpoint.job, keep={_main_name(checkpoint), *pieces})

    def remove_strays(self) -> None:
        """Pieces of a first checkpoint that was never completed."""
        names = set(self._folder.names("checkpoints"))
        for name in names:
            if f"{name.split('.')[0]}.zip" not in names:
                self._folder.remove(name)

    def remove(self, job: str, keep: set[str] | None = None) -> None:
        for name in self._folder.names("checkpoints"):
            if name.startswith(f"checkpoints/{job}.") and name not in (keep or ()):
                self._folder.remove(name)

    def _read(self, name: str, key: str) -> Any:
        if not self._folder.exists(name):
            self._warn(f"{self._folder.show(name)} is missing, and will be computed again.")
            return None
        with self._store.mending(name, self._warn):
            return _archive.unpack(self._folder.read(name), self._folder.show(name))[key]
        return None


def _main_name(checkpoint: Checkpoint) -> str:
    return f"checkpoints/{checkpoint.job}.zip"


def _piece_name(checkpoint: Checkpoint, start: int, stop: int) -> str:
    return f"checkpoints/{checkpoint.job}.{checkpoint.t}.{start}-{stop}.zip"
