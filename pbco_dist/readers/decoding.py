"""Text in any encoding, as UTF-8 with plain line ends."""

import codecs

import pyarrow as pa

from pbco_dist.core.errors import InputError
from pbco_dist.core.values import fold

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gb18030", "cp949")


def to_utf8(content: bytes, target: str, encoding: str | None, notes: list[str]) -> bytes:
    if encoding or content[:200].count(0) or not _is_utf8(content):
        content = _decode(content, target, encoding, notes).encode(errors="replace")
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def as_cell(content: bytes | memoryview) -> pa.Array:
    """All of it as one cell of an Arrow array, without a copy."""
    offsets = pa.array([0, len(content)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(content)])


def _is_utf8(content: bytes) -> bool:
    try:
        as_cell(content).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decode(content: bytes, target: str, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 8:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except (ValueError, LookupError) as error:
        if encoding:
            raise InputError(f"adversary.encoding: the file is not {encoding} text ({error}).") from None
    patched = content.decode("utf-8", "replace")
    broken = patched.count("\ufffd")
    whole_non_ascii = len(patched) - len(patched.encode("ascii", "ignore")) - broken
    if broken <= whole_non_ascii:
        line = patched.count("\n", 0, patched.index("\ufffd")) + 1
        raise InputError(f"adversary.path: line {line} has a byte that is not UTF-8, unlike the rest. Correct it.")
    # A wrong guess can misspell a label, but it keeps labels apart and changes no number.
    page = next(
        (page for page in _CODE_PAGES if fold(target) in fold(content[:65536].decode(page, "replace"))),
        "cp1252",
    )
    notes.append(f"The file is not UTF-8 and was read as {page}. If labels look wrong, set adversary.encoding.")
    try:
        return content.decode(page)
    except UnicodeDecodeError:
        return content.decode("latin-1")
