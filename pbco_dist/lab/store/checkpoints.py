"""Games in progress. A checkpoint is one file, and for a sharded net also pieces of its weights."""

import contextlib
import re
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pbco_dist.core import archive
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.outcome import Status
from pbco_dist.lab.store.folder import Folder, StorageError
from pbco_dist.lab.store.store import Store

_MAIN = re.compile(r"(?:tuning/)?checkpoints/([0-9a-f]{16})\.zip")


@dataclass(frozen=True)
class Checkpoint:
    job: str
    cells: list[str]
    instances: range
    t: int
    pieces: list[tuple[int, int]]  # the weights' ranges; empty unless sharded
    traced: int = 0  # how many of its instances have their rounds so far in it

    @classmethod
    def of(cls, name: str, job: Job, status: Status) -> "Checkpoint":
        cells = [cell.id for cell in job.cells if cell.id not in status.failures]
        return cls(name, cells, job.instances, status.t, [], len(job.traced))


class PieceAccess:
    """A shard's own way to the output. Its machine may have none, or one that only reads."""

    def __init__(self, location: str) -> None:
        self._folder: Folder | None = None
        with contextlib.suppress(StorageError):
            self._folder = Folder(location, is_patient=False)

    def sees(self, name: str) -> bool:
        with contextlib.suppress(StorageError):
            return bool(self._folder and self._folder.exists(name))
        return False

    def read(self, name: str) -> np.ndarray | None:
        with contextlib.suppress(StorageError, archive.DamagedError):
            return archive.unpack(self._folder.read(name), name)["weights"] if self._folder else None
        return None

    def write(self, name: str, weights: np.ndarray) -> bool:
        with contextlib.suppress(StorageError):
            if self._folder:
                self._folder.put(name, archive.pack({"weights": weights}))
                return True
        return False


class Checkpoints:
    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self._folder, self._below, self._warn = store.folder, f"{store.prefix}checkpoints", warn

    def scan(self) -> list[Checkpoint]:
        """Those furthest along come first."""
        found = []
        for name in self._folder.names(self._below):
            if (match := _MAIN.fullmatch(name)) and (tree := self._read(match[1], name, arrays=False)):
                instances, traced = range(*tree["instances"]), tree.get("traced", 0)
                found.append(Checkpoint(match[1], tree["cells"], instances, tree["t"], tree["pieces"], traced))
        return sorted(found, key=lambda checkpoint: -checkpoint.t)

    def read(self, checkpoint: Checkpoint) -> bytes | None:
        return self._read(checkpoint.job, self._main_name(checkpoint)).get("match")

    @contextlib.contextmanager
    def probe(self) -> Iterator[tuple[str, str]]:
        """The output's location, and a new file there. Whoever sees it has this very folder, and not a copy."""
        name = f"{self._below}/probe-{secrets.token_hex(8)}"
        self._folder.write(name, b"")
        try:
            yield str(self._folder.local or self._folder.location), name
        finally:
            self._folder.remove(name)

    def read_piece(self, checkpoint: Checkpoint, start: int, stop: int) -> np.ndarray | None:
        return self._read(checkpoint.job, self.piece_name(checkpoint, start, stop)).get("weights")

    def write_piece(self, checkpoint: Checkpoint, start: int, weights: np.ndarray) -> None:
        self._folder.write(self.piece_name(checkpoint, start, start + len(weights)), archive.pack({"weights": weights}))

    def write(self, checkpoint: Checkpoint, match: bytes) -> None:
        """The last step: until it is done, the previous checkpoint and its pieces stand."""
        tree = {name: getattr(checkpoint, name) for name in ("cells", "t", "pieces", "traced")}
        instances = (checkpoint.instances.start, checkpoint.instances.stop)
        self._folder.write(self._main_name(checkpoint), archive.pack({**tree, "instances": instances, "match": match}))
        if checkpoint.pieces:
            pieces = {self.piece_name(checkpoint, *piece) for piece in checkpoint.pieces}
            self.remove(checkpoint.job, keep={self._main_name(checkpoint), *pieces})

    def remove_strays(self) -> None:
        """Pieces of a first checkpoint that was never completed."""
        names = set(self._folder.names(self._below))
        for name in names:
            if f"{name.split('.')[0]}.zip" not in names:
                self._folder.remove(name)

    def remove(self, job: str, keep: set[str] | None = None) -> None:
        for name in self._files_of(job):
            if name not in (keep or ()):
                self._folder.remove(name)

    def _files_of(self, job: str) -> list[str]:
        """The main file comes last."""
        return [name for name in self._folder.names(self._below) if name.startswith(f"{self._below}/{job}.")]

    def _read(self, job: str, name: str, arrays: bool = True) -> dict[str, Any]:
        """Empty if the file is missing or damaged. The whole checkpoint is then set aside."""
        is_there = self._folder.exists(name)
        for _ in range(2 * is_there):  # damage is there each time, and a fault on the way is not
            with contextlib.suppress(archive.DamagedError):
                return archive.unpack(self._folder.read(name), self._folder.show(name), arrays)
        for own in self._files_of(job):
            self._folder.set_aside(own)
        self._warn(
            f"{self._folder.show(name)} is {'damaged' if is_there else 'missing'}. Its checkpoint is now in "
            f"{self._folder.show('damaged')}, and will be computed again."
        )
        return {}

    def _main_name(self, checkpoint: Checkpoint) -> str:
        return f"{self._below}/{checkpoint.job}.zip"

    def piece_name(self, checkpoint: Checkpoint, start: int, stop: int) -> str:
        return f"{self._below}/{checkpoint.job}.{checkpoint.t}.{start}-{stop}.zip"
