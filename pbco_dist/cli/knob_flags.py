"""The knobs of the `learn` command: as its flags describe them, and else as the log shows them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from pbco_dist.core.choices import identity, is_number, literal
from pbco_dist.core.errors import InputError
from pbco_dist.core.knob_keys import described
from pbco_dist.core.scales import spans_factors_of_ten


class _AsTyped(yaml.BaseLoader):
    """YAML's own rules make text of 1e-4, and False of `off`. Here a bare word is read as a log's cell is."""

    def construct_scalar(self, node: Any) -> Any:
        return node.value if node.style else None if node.value == "~" else literal(node.value)

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        return {str(key.value): self.construct_object(value, True) for key, value in node.value}


def parsed(text: str | None, flag: str) -> Any:
    """A flag's value, which is a file or the YAML itself."""
    try:
        return text and yaml.load(Path(text).read_text("utf-8-sig") if os.path.isfile(text) else text, _AsTyped)
    except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(f"{flag} cannot be read: {' '.join(str(error).split())}") from None


def given_limits(texts: list[str]) -> dict[str, Any]:
    limits = {name: literal(most) for name, _, most in (text.rpartition("=") for text in texts)}
    if not all(name and is_number(most) for name, most in limits.items()):
        raise InputError("--limit should be a column and the most that its mean may be, such as seconds=2.")
    return limits


def given_knobs(text: str | None, columns: list[str]) -> dict[str, Any]:
    found = parsed(text or "{}", "--knobs")
    if not isinstance(found, dict):
        raise InputError(f"--knobs {text}: should be a file, or text such as '{{timeout: [10, 2000]}}'.")
    for name in (name for name in found if name not in columns):
        raise InputError(f"--knobs has {name!r}, which is not a column of --action.")
    return dict(described(found)) if found else {}


def when_of(name: str, columns: dict[str, Any], knobs: dict[str, Any]) -> dict[str, Any]:
    """The choices of another knob for which this one is filled in, if it is blank exactly for the others."""
    is_blank = np.array([value is None or value != value for value in columns[name]], bool)
    if not 0 < np.count_nonzero(is_blank) < len(is_blank) or None in knobs.get(name, {}).get("choices", ()):
        return {}
    for other, column in columns.items():
        values = column.tolist() if isinstance(column, np.ndarray) else column
        filled, blank = (
            {identity(values[row]): values[row] for row in np.flatnonzero(rows)} for rows in (~is_blank, is_blank)
        )
        is_discrete = isinstance(column, list) or not (column % 1).any()
        if (
            other != name
            and is_discrete
            and not filled.keys() & blank.keys()
            and len(filled | blank) ** 2 < len(values)
        ):
            print(f"{name!r} is blank unless {other!r} is one of {[*filled.values()]}, so it applies only there.")
            return {other: [*filled.values()]}
    return {}


def shown_by(name: str, column: Any, has_blanks: bool) -> dict[str, Any]:
    """The keys of a knob whose values in the log are an array of numbers, or a list of choices."""
    if isinstance(column, np.ndarray):
        column = column[column == column]
        return {"range": (column.min(), column.max()), "integer": not (column % 1).any(), **scale_of(name, column)}
    return {
        "choices": list({identity(value): value for value in column if not (has_blanks and value is None)}.values())
    }


def scale_of(name: str, column: np.ndarray) -> dict[str, Any]:
    if not spans_factors_of_ten(column):
        return {}
    print(f"The values of {name!r} span several factors of ten, so they are taken on a log scale.")
    return {"scale": "log"}
