"""The knobs of the `learn` command: as its flags describe them, and else as the log shows them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from pbco_dist.core.choices import identity, literal
from pbco_dist.core.errors import InputError
from pbco_dist.core.knob_keys import described
from pbco_dist.core.scales import spans_factors_of_ten


class _AsTyped(yaml.BaseLoader):
    """YAML's own rules make text of 1e-4, and False of `off`. Here a bare word is read as a log's cell is."""

    def construct_scalar(self, node: Any) -> Any:
        return node.value if node.style else None if node.value == "~" else literal(node.value)

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        return {str(key.value): self.construct_object(value, True) for key, value in node.value}


def given_knobs(text: str | None, columns: list[str]) -> dict[str, Any]:
    """From --knobs, which is a file or the YAML itself."""
    try:
        found = yaml.load(
            Path(text).read_text("utf-8-sig") if text and os.path.isfile(text) else text or "{}", _AsTyped
        )
    except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(f"--knobs cannot be read: {' '.join(str(error).split())}") from None
    if not isinstance(found, dict):
        raise InputError(f"--knobs {text}: should be a file, or text such as '{{timeout: [10, 2000]}}'.")
    for name in (name for name in found if name not in columns):
        raise InputError(f"--knobs has {name!r}, which is not a column of --action.")
    return dict(described(found)) if found else {}


def shown_by(name: str, column: Any) -> dict[str, Any]:
    """The keys of a knob whose values in the log are an array of numbers, or a list of choices."""
    if isinstance(column, np.ndarray):
        return {"range": (column.min(), column.max()), "integer": not (column % 1).any(), **scale_of(name, column)}
    return {"choices": list({identity(value): value for value in column}.values())}


def scale_of(name: str, column: np.ndarray) -> dict[str, Any]:
    if not spans_factors_of_ten(column):
        return {}
    print(f"The values of {name!r} span several factors of ten, so they are taken on a log scale.")
    return {"scale": "log"}
