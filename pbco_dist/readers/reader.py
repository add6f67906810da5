"""Finds out from its first bytes what a file is, whatever its name, and hands it to the reader for that."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs

from pbco_dist.core.errors import InputError, redact
from pbco_dist.readers import columnar, records, vowpal_text, workbook
from pbco_dist.readers.decoding import to_utf8
from pbco_dist.readers.delimited import read_delimited
from pbco_dist.readers.raw import RawTable, Request, require_bytes

_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    b"\x04\x22\x4d\x18": lambda file: pa.CompressedInputStream(file, "lz4"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save the sheet as CSV or xlsx",
    b"SQLite format": "an SQLite database. Export the table as CSV or Parquet",
    b"\x93NUMPY": "a NumPy array, which has no column names. Pass a table to simulate(), or save it as CSV",
    b"\x80\x04\x95": "a pickle. Save the table as Parquet",
    b"\x80\x05\x95": "a pickle. Save the table as Parquet",
}
_VERSION_LOGS = ("_delta_log", ".hoodie")  # of Delta Lake and Hudi
_MOST_LAYERS, _MOST_PARTS = 2, 10_000
# What the libraries raise on a damaged file.
UNREADABLE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    OverflowError,
    pa.ArrowException,
    lzma.LZMAError,
    zlib.error,
    zipfile.BadZipFile,
)


def locate(path: str) -> tuple[fs.FileSystem, list[fs.FileInfo], str]:
    """The file, or a folder's parts, and the path within the file system."""
    try:
        files, place = (
            fs.FileSystem.from_uri(path)
            if "://" in path
            else (fs.LocalFileSystem(), str(Path(path).expanduser().absolute()))
        )
        found = [files.get_file_info(place)]
        if found[0].type == fs.FileType.Directory:
            below = files.get_file_info(fs.FileSelector(place, recursive=True))
            found = [
                info for info in below if info.is_file and not re.search("/[._]", info.path[len(place.rstrip("/")) :])
            ]
    except (*UNREADABLE, ImportError) as error:
        raise InputError(redact(f"adversary.path={path}: {error}")) from None
    if not found or found[0].type == fs.FileType.NotFound or len(found) > _MOST_PARTS:
        problem = f"has more than {_MOST_PARTS:,} files" if len(found) > 1 else "No such file"
        raise InputError(redact(f"adversary.path={path}: {problem}. Give the path of a table."))
    return files, sorted(found, key=lambda info: re.sub(r"\d+", lambda digits: digits[0].zfill(12), info.path)), place


def read_table(path: str, request: Request) -> RawTable:
    files, parts, place = locate(path)
    if parts[0].path == place:
        with files.open_input_file(place) as file:
            return _read(file, request, [], 0)
    for log in _VERSION_LOGS:
        if files.get_file_info(f"{place.rstrip('/')}/{log}").type == fs.FileType.Directory:
            raise InputError(
                f"adversary.path: the folder has a {log}, so some of its parts may be former versions. "
                "Read the table with its own library, and pass it to simulate() or save it as one Parquet file."
            )
    sources = []
    for part in parts:
        if (file := files.open_input_file(part.path)).read(4) != b"PAR1":
            raise InputError(
                f"adversary.path is a folder, which should hold only Parquet parts, and {part.base_name!r} is none."
            )
        folders = (name.partition("=") for name in part.path[len(place) :].split("/")[:-1])
        sources.append((file, {unquote(key): unquote(value) for key, equals, value in folders if equals}))
    return replace(columnar.read_parquet(sources, request), notes=[f"Read {len(parts):,} Parquet part(s)."])


def _read(file: pa.NativeFile, request: Request, notes: list[str], layers: int) -> RawTable:
    start = file.read(16)
    file.seek(0)
    for sign in (sign for sign in _UNREAD if start.startswith(sign)):
        raise InputError(f"adversary.path: this is {_UNREAD[sign]}.")
    if start.startswith(b"PAR1"):
        return columnar.read_parquet([(file, {})], request)
    if start.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return columnar.read_ipc(file, start.startswith(b"ARROW1"), request)
    require_bytes(file.size())
    unpack = next((own for sign, own in _UNPACKERS.items() if start.startswith(sign)), None)
    if unpack or start.startswith(b"PK\x03\x04"):
        if layers == _MOST_LAYERS:
            raise InputError("adversary.path: the file is packed several times over. Unpack it.")
        if not unpack:
            return _read_zip(file.read(), request, notes, layers)
        return _read(pa.BufferReader(_drain(unpack(file))), request, notes, layers + 1)
    content = to_utf8(file.read(), request.target, request.encoding, notes)
    if content[257:262] == b"ustar":
        raise InputError("adversary.path: this is a tar archive. Unpack it, and give the table's own path.")
    if vowpal_text.looks_like(content):
        return replace(vowpal_text.read(content, request), notes=notes)
    if records.looks_like(content):
        return replace(records.read(content, request), notes=notes)
    return read_delimited(content, request, notes)


def _drain(stream: IO[bytes]) -> bytes:
    buffer = io.BytesIO()
    while piece := stream.read(1 << 24):
        require_bytes(buffer.tell() + len(piece))
        buffer.write(piece)
    return buffer.getvalue()


def _read_zip(content: bytes, request: Request, notes: list[str], layers: int) -> RawTable:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except zipfile.BadZipFile:
        raise InputError("adversary.path: this zip file or workbook is damaged. Save the sheet as CSV.") from None
    members = [
        own for own in archive.infolist() if not own.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", own.filename)
    ]
    if "xl/workbook.xml" in archive.namelist():
        require_bytes(sum(own.file_size for own in members if own.filename.endswith(".xml")), workbook.MOST_SHEET_BYTES)
        text = workbook.sheet_as_csv(content, request, notes)
        return read_delimited(text, replace(request, separator=",", quote="double"), notes)
    tables = (
        members
        if len(members) == 1
        else [own for own in members if not re.search(r"(?i)readme|licen[cs]e|\.(md|pdf)$", own.filename)]
    )
    if len(tables) != 1:
        names = ", ".join(repr(own.filename) for own in tables[:5])
        raise InputError(
            f"adversary.path: the zip file should hold one table, and holds {names or 'none'}. "
            "Unpack it, or save the sheet as CSV."
        )
    require_bytes(tables[0].file_size)
    return _read(pa.BufferReader(_drain(archive.open(tables[0]))), request, notes, layers + 1)
