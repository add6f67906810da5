"""The SQLite file of a shared learner. It knows nothing of learning. docs/service.md has its format."""

import contextlib
import functools
import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from pbco_dist.core.archive import DamagedError
from pbco_dist.core.errors import InputError

FORMAT_VERSION, _APPLICATION = 1, int.from_bytes(b"PBCO")
PATIENCE = 20.0  # seconds for which a call waits for another process's write
_PIECE = 1 << 17  # a model is written in pieces of so many bytes, so that no request waits for all of it
_MOST_MODELS, _MOST_WRITES, _MOST_LOG_PAGES = 8, 300, 10_000
# A commit survives the process at once. `flush` takes it to the disk, outside any request.
_PRAGMAS = f"PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0; PRAGMA journal_size_limit = {64 << 20}"
_NETWORKED = (
    "nfs",
    "cifs",
    "smb",
    "lustre",
    "gpfs",
    "ceph",
    "gluster",
    "beegfs",
    "afs",
    "9p",
    "sshfs",
    "s3fs",
    "gcsfuse",
)
_SCHEMA = f"""
CREATE TABLE settings (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE decisions (id TEXT PRIMARY KEY, made REAL NOT NULL, decision TEXT NOT NULL, feedback TEXT);
CREATE TABLE rounds (number INTEGER PRIMARY KEY AUTOINCREMENT, decision TEXT NOT NULL, feedback TEXT NOT NULL);
CREATE TABLE models (version INTEGER PRIMARY KEY, draft TEXT, last_round INTEGER, rounds INTEGER, made REAL);
CREATE TABLE pieces (draft TEXT, kind TEXT, place INTEGER, made REAL, content BLOB, PRIMARY KEY (draft, kind, place));
CREATE TRIGGER answered AFTER UPDATE ON decisions BEGIN
    INSERT INTO rounds VALUES (NULL, new.decision, new.feedback); DELETE FROM decisions WHERE rowid = new.rowid; END;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT_VERSION}"""


class JournalError(InputError, OSError):
    """The file cannot be read or written now. Nothing that it held is lost."""


class StoredModel(NamedTuple):
    version: int
    draft: str  # names its pieces
    last_round: int  # of the journal's rounds that it has learnt from
    rounds: int
    made: float


class Journal:
    """A decision moves from `decisions` to `rounds` with its loss, and leaves once a stored model has it."""

    def __init__(self, path: Path | None) -> None:
        """Without a path it is in memory."""
        self.path, self.mutex = path, threading.RLock()
        self._connections: dict[str, sqlite3.Connection] = {}
        self._is_leading, self._unflushed, self._inode = False, 0, 0
        if path:
            _require_local(path)

    def _connection(self, role: str = "main") -> sqlite3.Connection:
        if role not in self._connections:
            name = f"{self.path}{'-lock' * (role == 'lock')}" if self.path else ":memory:"
            found = sqlite3.connect(name, 0.0, isolation_level=None, check_same_thread=False)
            found.executescript("" if role == "lock" else _PRAGMAS)
            self._connections[role] = found
        return self._connections[role]

    def close(self) -> None:
        """A later call opens it again."""
        with self.mutex:
            while self.path and self._connections:
                self._connections.popitem()[1].close()
            self._is_leading = False

    def run(self, statement: str, *values: Any, patience: float = PATIENCE) -> list[Any]:
        return self._execute(statement, values, patience)[0]

    def _execute(self, statement: str, values: tuple[Any, ...], patience: float) -> tuple[list[Any], int]:
        """Its rows, and how many it changed. SQLite's own wait for a lock would sleep too long for a request."""
        deadline = time.monotonic() + patience
        while True:
            try:
                with self.mutex:
                    cursor = self._connection().execute(statement, values)
                    self._unflushed += cursor.rowcount > 0
                    return cursor.fetchall(), cursor.rowcount
            except sqlite3.DatabaseError as error:
                if not _code(error).startswith(("SQLITE_BUSY", "SQLITE_LOCKED")) or time.monotonic() > deadline:
                    raise self._explained(error) from None
            time.sleep(1e-4)

    def _explained(self, error: sqlite3.DatabaseError) -> InputError:
        if _code(error).startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
            return self.damage(str(error))
        cause = "another process keeps it locked" if _code(error).startswith("SQLITE_BUSY") else error
        advice = " Check that the disk is not full." * _code(error).startswith(("SQLITE_FULL", "SQLITE_IOERR"))
        return JournalError(f"Cannot use {self.path}: {cause}. What it holds is kept.{advice}")

    def require_in_place(self) -> None:
        """SQLite would go on writing to a file that has been deleted, and no one could read that."""
        with contextlib.suppress(FileNotFoundError):
            inode = self.path.stat().st_ino if self.path else 0
            self._inode = self._inode or inode
            if inode == self._inode:
                return
        raise JournalError(
            f"{self.path} was deleted, moved or replaced while in use, so no more losses can be stored. Put it back, "
            "or keep what was learnt with learner.save(FILE)."
        )

    def damage(self, sign: str) -> DamagedError:
        return DamagedError(
            f"{self.path} is damaged, or open_learner did not make it ({sign}). It was left as it is. To go on from a "
            "file that `save` wrote, pass start=load_learner(FILE) with a new path."
        )

    @contextlib.contextmanager
    def transaction(self, kind: str = "IMMEDIATE") -> Iterator[None]:
        with self.mutex:
            self.run(f"BEGIN {kind}")
            try:
                yield
                self.run("COMMIT")
            except BaseException:
                self._connection().rollback()
                raise

    def is_made(self) -> bool:
        """False for a new file. It refuses any other that is not ours, before anything is written."""
        with self.transaction("DEFERRED"):
            ((tables,),), ((application,),) = (
                self.run("SELECT count(*) FROM sqlite_master"),
                self.run("PRAGMA application_id"),
            )
            ((version,),) = self.run("PRAGMA user_version")
        if tables and application != _APPLICATION:
            raise self.damage("it is another program's database")
        if version > FORMAT_VERSION:
            found = f"has format version {version}, and this pbco-dist reads up to version {FORMAT_VERSION}"
            raise InputError(f"{self.path} {found}. Upgrade pbco-dist.")
        if tables and (finding := self.run("PRAGMA quick_check(1)")[0][0]) != "ok":
            raise self.damage(" ".join(finding.split()))
        return bool(tables)

    def make(self, rounds: int, **contents: bytes) -> None:
        """With its first model, unless another process has just done so."""
        if self.run("PRAGMA journal_mode = WAL") != [("wal" if self.path else "memory",)]:
            raise InputError(f"{self.path}: this file system cannot hold SQLite's write-ahead log. Use a local disk.")
        with self.transaction():
            if not self.run("SELECT 1 FROM sqlite_master"):
                for statement in _SCHEMA.split(";\n"):
                    self.run(statement)
                self.run("INSERT INTO models VALUES (1, ?, 0, ?, ?)", self._write_pieces(contents), rounds, time.time())

    def settings(self) -> dict[str, Any]:
        return dict(self.run("SELECT name, value FROM settings"))

    def set(self, name: str, value: Any) -> None:
        self.run("REPLACE INTO settings VALUES (?, ?)", name, value)

    def add(self, id: str, decision: str, patience: float = PATIENCE) -> None:
        self.run("INSERT INTO decisions VALUES (?, ?, ?, NULL)", id, time.time(), decision, patience=patience)

    def answer(self, id: str, feedback: str) -> bool:
        """False if there is no such open decision."""
        return bool(self._execute("UPDATE decisions SET feedback = ? WHERE id = ?", (feedback, id), PATIENCE)[1])

    def made_before(self, moment: float) -> list[str]:
        """Some of the open decisions, the oldest first."""
        oldest = "SELECT id, made FROM decisions ORDER BY rowid LIMIT 500"
        return [id for id, made in self.run(oldest) if made < moment]

    def rounds_after(self, number: int) -> list[tuple[int, str, str]]:
        return self.run("SELECT * FROM rounds WHERE number > ? ORDER BY number LIMIT 200", number)

    def last_round(self) -> int:
        return self.run("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")[0][0]

    def models(self) -> list[StoredModel]:
        """The oldest first."""
        if not (rows := self.run("SELECT * FROM models ORDER BY version")):
            raise self.damage("it holds no model")
        return [StoredModel(*row) for row in rows]

    def content(self, model: StoredModel, kind: str) -> bytes | None:
        """None if the model has been removed meanwhile."""
        pieces, query = list[bytes](), "SELECT content FROM pieces WHERE draft = ? AND kind = ? AND place = ?"
        while found := self.run(query, model.draft, kind, len(pieces)):
            pieces.append(found[0][0])
        return b"".join(pieces) if model in self.models() else None

    def _write_pieces(self, contents: dict[str, bytes]) -> str:
        draft = os.urandom(8).hex()
        for kind, content in contents.items():
            for place, start in enumerate(range(0, len(content), _PIECE)):
                piece = content[start : start + _PIECE]
                self.run("INSERT INTO pieces VALUES (?, ?, ?, ?, ?)", draft, kind, place, time.time(), piece)
                time.sleep(2e-3 * bool(place))  # the requests' turn
        return draft

    def publish(self, after: int, last_round: int, rounds: int, **contents: bytes) -> bool:
        """As the version that follows `after`. False if another process was quicker."""
        draft, size = self._write_pieces(contents), sum(map(len, contents.values()))
        with self.transaction():
            ((written,),) = self.run("SELECT total(length(content)) FROM pieces WHERE draft = ?", draft)
            if is_next := (models := self.models())[-1].version == after and written == size:
                self.run("INSERT INTO models VALUES (?, ?, ?, ?, ?)", after + 1, draft, last_round, rounds, time.time())
                if len(models) >= _MOST_MODELS:
                    draft = _least_needed(models, after + 1).draft
                    self.run("DELETE FROM models WHERE draft = ?", draft)
        unused = "draft NOT IN (SELECT draft FROM models) AND (draft = ? OR made < ?)"  # or a killed process left them
        self._remove("pieces", unused, draft, time.time() - 3 * PATIENCE, count=1)
        self._remove("rounds", "number <= ?", last_round * is_next, count=200)
        return is_next

    def _remove(self, table: str, condition: str, *values: Any, count: int) -> None:
        """So many rows at a time."""
        rows = f"SELECT rowid FROM {table} WHERE {condition}"
        while self.run(f"{rows} LIMIT 1", *values):
            self.run(f"DELETE FROM {table} WHERE rowid IN ({rows} LIMIT {count})", *values)
            time.sleep(5e-4)

    def leads(self) -> bool:
        """Whether this is the process that refits. It holds a lock on an empty database, which its death lifts."""
        if self.path and not self._is_leading:
            with contextlib.suppress(sqlite3.DatabaseError), self.mutex:
                self._connection("lock").executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
                self._is_leading = True
        return self._is_leading or not self.path

    def has_written_much(self) -> bool:
        return self._unflushed > _MOST_WRITES

    def flush(self) -> None:
        """Takes SQLite's write-ahead log to the disk. Writers wait only for what comes meanwhile, if it is long.

        A long log is then written over from its start. Cutting it short would make the next requests wait for the disk.
        """
        self._unflushed = 0
        with contextlib.suppress(sqlite3.DatabaseError, OSError):
            if self.path and self._checkpoint("PASSIVE") > _MOST_LOG_PAGES:
                for _ in range(3):
                    # While others write, SQLite leaves this to the last step, for which they would all wait.
                    os.fsync(_descriptor(self.path, self._inode))
                    self._checkpoint("PASSIVE")
                with self.mutex:
                    self._checkpoint("RESTART")

    def _checkpoint(self, mode: str) -> int:
        """Returns the log's length in pages."""
        (connection := self._connection("flush")).execute("PRAGMA busy_timeout = 5")
        return connection.execute(f"PRAGMA wal_checkpoint({mode})").fetchall()[0][1]


@functools.cache
def _descriptor(path: Path, _inode: int) -> int:
    """It is never closed, as that would drop the locks that SQLite holds on the file in this process."""
    return os.open(path, os.O_RDWR)


def _code(error: sqlite3.DatabaseError) -> str:
    return getattr(error, "sqlite_errorname", "")


def _least_needed(models: list[StoredModel], latest: int) -> StoredModel:
    """The one whose neighbours are closest for their age. So the recent ones are many, and the old ones few."""
    triples = zip(models, models[1:], models[2:], strict=False)
    return min(triples, key=lambda own: (latest - own[0].version) / (latest - own[2].version))[1]


def _require_local(path: Path) -> None:
    mounts = [own for own in psutil.disk_partitions(all=True) if path.is_relative_to(own.mountpoint)]
    kind = max(mounts[::-1], key=lambda own: len(own.mountpoint)).fstype if mounts else ""
    if kind.lower().removeprefix("fuse.").startswith(_NETWORKED) or str(path).startswith("\\\\"):
        raise InputError(
            f"{path} is on a network file system ({kind}), where SQLite can lose data. Use a local disk. For several "
            "machines, serve the learner from one, or use replicas and a trainer."
        )
