"""The Arrow store: the truth from which MLflow and the report are rebuilt. See docs/results.md."""

import contextlib
import json
import os
import re
import uuid
import zlib
from collections.abc import Callable, Container, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from pbco_dist import compat
from pbco_dist.core.archive import FORMAT_VERSION, DamagedError, check_version
from pbco_dist.core.errors import InputError
from pbco_dist.lab.store import versions
from pbco_dist.lab.store.folder import Folder
from pbco_dist.lab.store.locks import locked

Record = dict[str, Any]  # what a cell is: id, labels, config, derived parameters, versions

METADATA_KEY = b"pbco_dist"
_MARKER = "store.json"
_TIDIED = "checkpoints", "learners", "traces", "trials", "events", "tuning"  # and `cells`, when a sweep lists those
_FEW_ROWS, _FEW_BYTES = 10_000, 100_000  # on less, Arrow's threads cost more than they save
_PART = re.compile(r"(?:tuning/)?(?:cells|traces|trials|events)/([0-9a-f]{16})/(\d+)-(\d+)\.([0-9a-f]{8})\.arrow")


class Part(NamedTuple):
    """A file with some of a cell's instances."""

    name: str
    cell: str
    instances: range
    checksum: int
    written: int


class Store:
    def __init__(self, location: str | os.PathLike[str] | Folder, prefix: str = "") -> None:
        self.folder = location if isinstance(location, Folder) else Folder(location)
        self.prefix = prefix

    @classmethod
    def existing(cls, location: str | os.PathLike[str]) -> "Store":
        store = cls(location)
        if not store.exists():
            raise InputError(f"{store.folder.shown} holds no results: it has no {_MARKER}.")
        store.marker()
        return store

    def exists(self) -> bool:
        return self.folder.exists(_MARKER)

    def of_trials(self) -> "Store":
        """Where the games of tuning trials are kept, apart from the results."""
        return Store(self.folder, "tuning/")

    def marker(self) -> dict[str, Any]:
        try:
            marker = json.loads(self.folder.read(_MARKER))
            version = marker["format"]
        except (ValueError, KeyError, TypeError):
            raise DamagedError(f"{self.folder.show(_MARKER)} is damaged.") from None
        check_version(version, f"The store {self.folder.shown}")
        return marker

    @contextlib.contextmanager
    def writing(
        self, sweep: str | None, warn: Callable[[str], None], current: versions.Current | None = None, **notes: Any
    ) -> Iterator[None]:
        """`notes` are kept in the marker."""
        with locked(self.folder, warn):
            self.folder.finish_writes()
            marker = None
            if self.exists():
                with self.mending(_MARKER, warn):
                    marker = self.marker()
            marker = marker or {"format": FORMAT_VERSION, "id": uuid.uuid4().hex, "sweep": "run"}
            if self._is_copy(marker):  # a tracking server must not take its runs for the original's
                marker["id"] = uuid.uuid4().hex
            marker["home"] = self.folder.show("")
            if current := {**marker.get("current", {}), **(current or {})}:
                marker["current"] = current
            # Written each time, which finds an unwritable or full output before any work is done.
            self.folder.write(_MARKER, json.dumps({**marker, **notes, "sweep": sweep or marker["sweep"]}).encode())
            for below in _TIDIED if self.folder.local else ():
                self._listed(below, is_tidied=True)
            yield

    def _is_copy(self, marker: dict[str, Any]) -> bool:
        """Not if it was moved. An object store is not asked, as we have no credentials for it."""
        home = marker.get("home")
        return home not in (None, self.folder.show("")) and ("://" in home or os.path.exists(home + _MARKER))

    @contextlib.contextmanager
    def mending(self, name: str, warn: Callable[[str], None]) -> Iterator[None]:
        """If the file proves damaged, move it out of the way and say so."""
        try:
            yield
        except DamagedError:
            aside = self.folder.set_aside(name)
            warn(f"{self.folder.show(name)} is damaged. It is now {aside}, and will be computed again.")

    def _listed(self, below: str, is_tidied: bool) -> dict[str, int]:
        """Only the writer may tidy: it removes the drafts that a killed one left."""
        found = self.folder.times(below)
        for name in (name for name in found if name.endswith(".tmp")) if is_tidied and self.folder.local else ():
            self.folder.remove(name)
        return found

    def parts(self, cell: str = "", kind: str = "cells", is_tidied: bool = False) -> dict[str, list[Part]]:
        found: dict[str, list[Part]] = {}
        for name, written in sorted(self._listed(f"{self.prefix}{kind}/{cell}".rstrip("/"), is_tidied).items()):
            if match := _PART.fullmatch(name):
                part = Part(name, match[1], range(int(match[2]), int(match[3])), int(match[4], 16), written)
                found.setdefault(part.cell, []).append(part)
        return found

    def write_part(self, record: Record, instances: range, table: pa.Table, kind: str = "cells") -> None:
        name, content = part_file(record, instances, table, kind)
        self.folder.write(self.prefix + name, content)

    def verified(self, part: Part) -> bytes:
        for _ in range(2):  # damage is there each time, and a fault on the way is not
            if zlib.crc32(content := self.folder.read(part.name)) == part.checksum:
                return content
        raise DamagedError(f"{self.folder.show(part.name)} is damaged. Run the sweep again to recompute it.")

    def sound_instances(self, parts: list[Part], warn: Callable[[str], None]) -> set[int]:
        """Sets damaged parts aside."""
        found: set[int] = set()
        for part in parts:
            with self.mending(part.name, warn):
                self.verified(part)
                found.update(part.instances)
        return found

    def read_part(self, part: Part, columns: Container[str] | None = None) -> tuple[Record, pa.Table]:
        content = pa.py_buffer(self.verified(part))
        schema = pa.ipc.open_file(content).schema
        record = json.loads(schema.metadata[METADATA_KEY])
        check_version(record.get("format"), self.folder.show(part.name))
        fields = None if columns is None else [index for index, name in enumerate(schema.names) if name in columns]
        options = pa.ipc.IpcReadOptions(use_threads=content.size > _FEW_BYTES, included_fields=fields)
        return compat.part(record, pa.ipc.open_file(content, options=options).read_all())

    def read_cell(self, parts: list[Part], columns: Container[str] | None = None) -> tuple[Record, pa.Table]:
        return combine([self.read_part(part, columns) for part in parts])

    def read_cells(
        self,
        wanted: Container[str] | None = None,
        convert: Any = lambda *cell: cell,
        columns: Container[str] | None = None,
    ) -> list[tuple[Any, bool]]:
        """Each cell as `convert(record, table)`, and whether it is superseded."""
        listed = sorted(self.parts().items(), key=lambda item: max(part.written for part in item[1]))
        found, cells = {}, []
        for parts in (parts for cell, parts in listed if wanted is None or cell in wanted):
            record, table = self.read_cell(parts, columns)
            found[record["cell"]] = versions.versions_in(record)
            cells.append(convert(record, table))
        older = versions.superseded(found, self.marker().get("current", {}))
        return [(cell, name in older) for cell, name in zip(cells, found, strict=True)]

    def write_failure(self, record: Record, cause: str, trace: str) -> None:
        content = json.dumps({"format": FORMAT_VERSION, **record, "cause": cause, "trace": trace}, indent=1)
        self.folder.write(f"{self.prefix}failures/{record['cell']}.json", content.encode())

    def clear_failure(self, cell: str) -> None:
        self.folder.remove(f"{self.prefix}failures/{cell}.json")

    def failures(self) -> dict[str, Record]:
        found = {}
        for name in self.folder.names(f"{self.prefix}failures"):
            with contextlib.suppress(
                json.JSONDecodeError, UnicodeError, KeyError
            ):  # only a note: the cell runs again anyway
                record = json.loads(self.folder.read(name))
                found[record["cell"]] = record
        return found

    def current_failures(self) -> list[Record]:
        """Without those of classes that have been edited since."""
        records = self.failures()
        found = {cell: versions.versions_in(record) for cell, record in records.items()}
        older = versions.superseded(found, self.marker().get("current", {}))
        return [record for cell, record in records.items() if cell not in older]


def part_file(record: Record, instances: range, table: pa.Table, kind: str = "cells") -> tuple[str, bytes]:
    content = to_ipc(table.replace_schema_metadata({METADATA_KEY: json.dumps({"format": FORMAT_VERSION, **record})}))
    return f"{kind}/{record['cell']}/{instances.start:07}-{instances.stop:07}.{zlib.crc32(content):08x}.arrow", content


def to_ipc(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=table.num_rows > _FEW_ROWS)
    with pa.ipc.new_file(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def join(tables: list[pa.Table]) -> pa.Table:
    """Missing columns become nulls. A key that is text in one cell and a number in another becomes text."""
    kinds: dict[str, set[pa.DataType]] = {}
    for table in tables:
        for column in table.schema:
            if not pa.types.is_null(column.type):
                kinds.setdefault(column.name, set()).add(column.type)
    clashing = {name for name, types in kinds.items() if len(types) > 1 and types != {pa.int64(), pa.float64()}}
    if clashing:
        tables = [
            table.cast(
                pa.schema(field.with_type(pa.string()) if field.name in clashing else field for field in table.schema)
            )
            for table in tables
        ]
    return pa.concat_tables(tables, promote_options="permissive")


def combine(parts: list[tuple[Record, pa.Table]]) -> tuple[Record, pa.Table]:
    """One cell's parts, in the order of their instances. Where parts overlap, each instance counts once."""
    if len(parts) == 1:
        return {"seconds": np.nan, **parts[0][0]}, parts[0][1]
    seen: set[int] = set()
    tables, seconds = [], 0.0
    for record, table in parts:
        instances = table["instance"].to_numpy()
        is_new = ~np.isin(instances, list(seen))
        seen.update(np.unique(instances).tolist())
        tables.append(table if is_new.all() else table.filter(is_new))
        seconds += record.get("seconds", np.nan) * is_new.mean()
    record, table = (
        {**max((record for record, _ in parts), key=lambda own: own["instances"]), "seconds": seconds},
        join(tables),
    )
    if (np.diff(table["instance"].to_numpy()) < 0).any():
        table = table.sort_by("instance")
    return record, table.replace_schema_metadata({METADATA_KEY: json.dumps(record)})
