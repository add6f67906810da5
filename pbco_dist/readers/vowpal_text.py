"""Vowpal Wabbit's text for continuous actions: `ca action:cost:pdf | features`, a round on each line."""

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from pbco_dist.core.errors import InputError
from pbco_dist.readers.columnar import from_arrow
from pbco_dist.readers.raw import MOST_FEATURES, RawTable, Request, require_size, too_many_features

ACTION, COST, DENSITY = "ca.action", "ca.cost", "ca.pdf"


def looks_like(content: bytes) -> bool:
    return bool(re.match(rb"(\s*(ca pdf [^\n|]*)?\|[^\n]*\n)*\s*ca[ \t]+[^\s:|]+:[^\s:|]+[^\n]*\|", content[:100_000]))


def read(content: bytes, request: Request) -> RawTable:
    """A feature in a namespace is named `namespace.feature`. One that a line lacks is 0, and `key=value` is a label."""
    texts = content.decode().removesuffix("\n").split("\n")
    require_size(len(texts), 0)
    columns: dict[tuple[str, bool], dict[int, Any]] = {}
    lines: list[int] = []
    skipped: dict[str, list[int]] = {"empty": [], "no action and cost": []}
    for number, text in enumerate(texts, 1):
        label, *spaces = text.split("|")
        if ":" not in label or label.split()[:2] == ["ca", "pdf"]:
            skipped["no action and cost" if text.strip() else "empty"].append(number)
            continue
        try:
            for name, value in [*_label(label), *(cell for space in spaces for cell in _features(space))]:
                cells = columns.setdefault((name, is_text := isinstance(value, str)), {})
                cells[len(lines)] = cells.get(len(lines), () if is_text else 0.0) + ((value,) if is_text else value)
        except ValueError:
            raise InputError(f"Line {number} should read 'ca action:cost:pdf | features': {text[:80]!r}.") from None
        lines.append(number)
        if len(columns) > MOST_FEATURES:
            raise too_many_features(len(columns))
    for name, is_text in list(columns):
        if is_text and max(map(len, columns[name, True].values())) == 1:
            columns[name, True] = {row: label for row, (label,) in columns[name, True].items()}
        elif is_text:  # a line has several labels under this key, so each is a flag
            for row, labels in columns.pop((name, True)).items():
                for own in labels:
                    columns.setdefault((f"{name}={own}", False), {})[row] = 1.0
    require_size(len(lines), len(lines) * len(columns))
    arrays = [
        pa.array([cells.get(row, None if is_text or name == DENSITY else 0.0) for row in range(len(lines))])
        for (name, is_text), cells in columns.items()
    ]
    # Dictionary columns stay labels, whatever they look like.
    arrays = [own.dictionary_encode() if pa.types.is_string(own.type) else own for own in arrays]
    table = from_arrow(pa.Table.from_arrays(arrays, [name for name, _ in columns]), request)
    return replace(table, lines=np.array(lines), skipped=skipped, line_count=len(texts), absent="zero")


def _label(text: str) -> list[tuple[str, float]]:
    kind, label, *_ = text.split()
    numbers = [float(part) for part in label.split(":")]
    if kind != "ca" or len(numbers) not in (2, 3):
        raise ValueError
    return list(zip((ACTION, COST, DENSITY), [*numbers, np.nan], strict=False))


def _features(text: str) -> list[tuple[str, float | str]]:
    words = text.split()
    space, _, weight = words.pop(0).partition(":") if text[:1].strip() else ("", "", "")
    found: list[tuple[str, float | str]] = []
    places = itertools.count()
    for word in words:
        name, colon, value = word.rpartition(":") if ":" in word else (word, "", "")
        key, equals, label = name.partition("=")
        prefix = f"{space}." if space else ""
        if equals and not colon:
            found.append((prefix + key, label))
        elif name and colon and not re.match(r"[-+.\d]|(?i:nan|inf)$|$", value):
            found.append((prefix + name, value))
        else:
            found.append((prefix + (name or str(next(places))), float(value if colon else 1) * float(weight or 1)))
    return found
