"""Text as a label, and the words for a missing cell."""

import numbers
import unicodedata
from typing import Any

MISSING = frozenset(
    {"", *["na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-", "--", "–", "—", "?", "."]}
)
# Beside another word for a missing cell, these are labels: no compression, or North America.
ALSO_LABELS = frozenset({"none", "na"})
_TRUTH = {"yes": "true", "no": "false"}


def fold(text: str) -> str:
    """Text without differences of case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_missing(value: Any) -> bool:
    if isinstance(value, numbers.Real):
        return bool(value != value)
    return value is None or fold(str(value)) in MISSING


def to_label(value: Any, kept: Any = ()) -> str:
    """`kept` holds those of ALSO_LABELS that are labels in this column."""
    text = fold(str(value))
    if is_missing(value):
        return text if isinstance(value, str) and text in ALSO_LABELS and text in kept else ""
    return _TRUTH.get(text, text.removesuffix(".0"))
