"""Small steps on Arrow columns of text."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.core.values import MISSING

Texts = Any  # an Arrow array, whole or in chunks


def folded(texts: Texts) -> Texts:
    """In lower case, with single spaces, and null where a cell is missing."""
    if not pc.all(pc.string_is_ascii(texts), min_count=0).as_py():
        texts = pc.utf8_normalize(texts, "NFKC")
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    if pc.any(pc.match_substring_regex(texts, r"  |[\t\n\r]")).as_py():
        texts = pc.replace_substring_regex(texts, r"\s+", " ")
    return pc.if_else(pc.is_in(texts, pa.array(sorted(MISSING))), pa.scalar(None, texts.type), texts)


def one(text: str) -> Texts:
    return folded(pa.array([text]))


def matches(texts: Texts, pattern: str) -> np.ndarray:
    """Whether each cell is, as a whole, of this form."""
    return mask(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def mask(truths: Texts) -> np.ndarray:
    return np.asarray(truths.fill_null(False))


def groups(texts: Texts, pattern: str) -> dict[str, Texts]:
    """Each named group: empty where it took no part, and null where the cell is not of this form."""
    found = pc.extract_regex(texts, f"^(?:{pattern})$")
    return {field.name: pc.struct_field(found, field.name) for field in found.type}


def floats(texts: Texts, empty: str = "0") -> np.ndarray:
    """Of digits that a pattern has matched. NaN where it did not."""
    return np.array(pc.if_else(pc.equal(texts, ""), empty, texts).cast(pa.float64()), np.float64)


def by_value(texts: Texts, meaning: Callable[[str], float | None]) -> np.ndarray:
    """`meaning(text)`, a number or None, worked out once for each distinct cell."""
    values = pc.unique(texts)
    table = np.array([None if value is None else meaning(value) for value in values.to_pylist()], np.float64)
    return table[np.asarray(pc.index_in(texts, values))]
