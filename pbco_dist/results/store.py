"""The Arrow store: the truth from which MLflow and the report are rebuilt. See docs/results.md."""

import contextlib
import json
import os
import re
import uuid
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from pbco_dist._archive import FORMAT_VERSION, DamagedError, check_version
from pbco_dist._errors import InputError
from pbco_dist.results.folder import Folder

Record = dict[str, Any]  # what a cell is: id, labels, config, derived parameters, versions

METADATA_KEY = b"pbco_dist"
_MARKER = "store.json"
_PART = re.compile(r"cells/([0-9a-f]{16})/(\d+)-(\d+)\.([0-9a-f]{8})\.arrow")


class Part(NamedTuple):
    """A file with some of a cell's instances."""

    name: str
    cell: str
    instances: range
    checksum: int


class Store:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.folder = Folder(location)

    @classmethod
    def existing(cls, location: str | os.PathLike[str]) -> "Store":
        store = cls(location)
        if not store.folder.exists(_MARKER):
            raise InputError(f"{store.folder.shown} holds no results: it has no {_MARKER}.")
        store.marker()
        return store

    def marker(self) -> dict[str, Any]:
        try:
            marker = json.loads(self.folder.read(_MARKER))
            version = marker["format"]
        except (ValueError, KeyError, TypeError):
            raise DamagedError(f"{self.folder.show(_MARKER)} is damaged.") from None
        check_version(version, f"The store {self.folder.shown}")
        return marker

    @contextlib.contextmanager
    def writing(self, sweep: str, warn: Callable[[str], None]) -> Iterator[None]:
        with self.folder.locked():
            marker = None
            if self.folder.exists(_MARKER):
                with self.mending(_MARKER, warn):
                    marker = self.marker()
            marker = marker or {"format": FORMAT_VERSION, "id": uuid.uuid4().hex}
            # Written each time, which finds an unwritable or full output before any work is done.
            self.folder.write(_MARKER, json.dumps({**marker, "sweep": sweep}).encode())
            for below in ("cells", "checkpoints", "learners"):
                for name in self.folder.names(below):
                    if name.endswith(".tmp"):
                        self.folder.remove(name)
            yield

    @contextlib.contextmanager
    def mending(self, name: str, warn: Callable[[str], None]) -> Iterator[None]:
        """If the file proves damaged, move it out of the way and say so."""
        try:
            yield
        except DamagedError:
            aside = self.folder.set_aside(name)
            warn(f"{self.folder.show(name)} is damaged. It is now {aside}, and will be computed again.")

    def parts(self, cell: str = "") -> dict[str, list[Part]]:
        found: dict[str, list[Part]] = {}
        for name in self.folder.names(f"cells/{cell}".rstrip("/")):
            if match := _PART.fullmatch(name):
                part = Part(name, match[1], range(int(match[2]), int(match[3])), int(match[4], 16))
                found.setdefault(part.cell, []).append(part)
        return found

    def write_part(self, record: Record, instances: range, table: pa.Table) -> None:
        table = table.replace_schema_metadata({METADATA_KEY: json.dumps({"format": FORMAT_VERSION, **record})})
        content = to_ipc(table)
        name = f"{instances.start:07}-{instances.stop:07}.{zlib.crc32(content):08x}.arrow"
        self.folder.write(f"cells/{record['cell']}/{name}", content)

    def verified(self, part: Part) -> bytes:
        content = self.folder.read(part.name)
        if zlib.crc32(content) != part.checksum:
            raise DamagedError(f"{self.folder.show(part.name)} is damaged. Run the sweep again to recompute it.")
        return content

    def read_cell(self, parts: list[Part]) -> tuple[Record, pa.Table]:
        tables = [pa.ipc.open_file(self.verified(part)).read_all() for part in parts]
        records = [json.loads(table.schema.metadata[METADATA_KEY]) for table in tables]
        for part, record in zip(parts, records, strict=True):
            check_version(record.get("format"), self.folder.show(part.name))
        record = max(records, key=lambda record: record["instances"])
        return record, _join(tables).replace_schema_metadata({METADATA_KEY: json.dumps(record)})

    def write_failure(self, record: Record, cause: str, trace: str) -> None:
        content = json.dumps({"format": FORMAT_VERSION, **record, "cause": cause, "trace": trace}, indent=1)
        self.folder.write(f"failures/{record['cell']}.json", content.encode())

    def clear_failure(self, cell: str) -> None:
        self.folder.remove(f"failures/{cell}.json")

    def failures(self) -> dict[str, Record]:
        found = {}
        for name in self.folder.names("failures"):
            with contextlib.suppress(ValueError, KeyError):  # only a note: the cell runs again anyway
                record = json.loads(self.folder.read(name))
                found[record["cell"]] = record
        return found


def to_ipc(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def _join(tables: list[pa.Table]) -> pa.Table:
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


def load(directory: str | os.PathLike[str]) -> pa.Table:
    """All results in a folder or object-store URI: a row for each cell, instance and recorded round.

    The schema's metadata holds, as JSON under `pbco_dist`, each cell's resolved config, derived
    parameters and package versions.
    """
    store = Store.existing(directory)
    cells = sorted(map(store.read_cell, store.parts().values()), key=lambda cell: cell[0]["labels"]["cell"])
    if not cells:
        raise InputError(f"{store.folder.shown} has no finished games yet.")
    kept = ("labels", "config", "derived", "versions")
    described = {record["cell"]: {key: record[key] for key in kept} for record, _ in cells}
    metadata = {METADATA_KEY: json.dumps({"format": FORMAT_VERSION, "cells": described})}
    return _join([table for _, table in cells]).replace_schema_metadata(metadata)
