"""Nested JSON values, arrays and bytes as one checksummed zip file. Reading one runs no code."""

import contextlib
import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from pbco_dist.core.errors import InputError

FORMAT_VERSION = 1
_PIECE = 1 << 20  # bytes


class DamagedError(InputError):
    """A stored file that does not hold what was written."""


def check_version(found: Any, what: str) -> None:
    if not isinstance(found, int):
        raise DamagedError(f"{what} is damaged: it has no format version.")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {found}, and this pbco-dist reads up to version "
            f"{FORMAT_VERSION}. Upgrade pbco-dist."
        )


def pack(tree: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def set_aside(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            is_bytes = isinstance(value, bytes)
            member = f"{len(archive.filelist)}.npy"
            with archive.open(member, "w", force_zip64=True) as file:
                _write_array(file, np.frombuffer(value, np.uint8) if is_bytes else value)
            return {"$bytes" if is_bytes else "$array": member}

        archive.writestr("tree.json", json.dumps({"format": FORMAT_VERSION, **tree}, default=set_aside))
    return buffer.getvalue()


def _write_array(file: IO[bytes], array: Any) -> None:
    """A large one goes in pieces, between which other threads can run."""
    if getattr(array, "nbytes", 0) <= _PIECE or not array.flags.c_contiguous or array.dtype.hasobject:
        return np.save(file, array, allow_pickle=False)
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
    for piece in np.array_split(array.ravel(), array.nbytes // _PIECE):
        file.write(piece.tobytes())


def unpack(source: bytes, what: str, arrays: bool = True) -> dict[str, Any]:
    """Read an archive; with `arrays=False` only its JSON values, which is quick."""
    try:
        with zipfile.ZipFile(io.BytesIO(source)) as archive:

            def bring_back(node: dict[str, Any]) -> Any:
                if not arrays or node.keys() not in ({"$array"}, {"$bytes"}):
                    return node
                array = np.load(io.BytesIO(archive.read(*node.values())), allow_pickle=False)
                return array.tobytes() if "$bytes" in node else array

            tree = json.loads(archive.read("tree.json"), object_hook=bring_back)
            version = tree["format"]
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError, EOFError, RuntimeError) as error:
        raise DamagedError(f"{what} is damaged or is not a pbco-dist file ({error}).") from None
    check_version(version, what)
    return tree


def is_database(path: Path) -> bool:
    """One that is in use is not opened, as closing it would drop the locks that SQLite holds in this process."""
    with contextlib.suppress(OSError):
        if path.is_file():
            if Path(f"{path.resolve()}-shm").exists():
                return True
            with path.open("rb") as file:
                return file.read(16) == b"SQLite format 3\0"
    return False


def write_atomically(path: Path | str, content: bytes) -> None:
    with _draft(path, content) as draft:
        os.replace(draft, path)


def write_tidily(path: Path, content: bytes) -> None:
    """As `write_atomically`, and it removes the drafts that killed writers of this file left."""
    mark = f"{zlib.crc32(os.fsencode(path.name)):08x}."
    while True:
        with _draft(path, content, mark) as draft, contextlib.suppress(FileNotFoundError):  # another writer removed it
            os.replace(draft, path)
            break
    for litter in path.parent.glob(f".{mark}*.tmp"):
        with contextlib.suppress(OSError):
            litter.unlink()


def create_atomically(path: Path, content: bytes) -> None:
    """Leaves a file that is already there, also one that another process makes at this moment."""
    with _draft(path, content) as draft:
        try:
            os.link(draft, path)
        except OSError:  # it exists, or the file system has no links
            if not path.exists():
                os.replace(draft, path)


@contextlib.contextmanager
def _draft(path: Path | str, content: bytes, mark: str = "") -> Iterator[str]:
    draft = os.path.join(os.path.dirname(path), f".{mark}{secrets.token_hex(16)}.tmp")
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)
