"""What differs between a sweep's cells, so that MLflow's pages can leave out what does not."""

import re
from collections.abc import Sequence
from typing import Any

from pbco_dist.game.cell import Cell
from pbco_dist.store.rows import flat_keys

Overview = dict[str, Any]

_MOST_CELLS = 2000  # that are looked at
_MOST_CURVES = 10  # that one chart can tell apart


def overview_of(cells: Sequence[Cell]) -> Overview:
    """`words` are those that all cells' names share, `keys` the keys that vary, and `focus` one problem's of those."""
    some = cells[-_MOST_CELLS:]
    flat = [
        flat_keys(
            {
                "config": cell.config() | {"learner": (cell.tuning.start if cell.tuning else cell.learner).config()},
                "derived": {},
            }
        )
        for cell in some
    ]
    keys = [
        key
        for key in dict.fromkeys(key for own in flat for key in own)
        if len({own[key] for own in flat if key in own}) > 1
    ]
    words = set.intersection(*(set(_problem(cell.labels()["cell"])) for cell in some)) if some == cells else set()
    focus = {key: flat[-1][key] for key in keys if not key.startswith("learner") and flat[-1].get(key) is not None}
    return {"words": sorted(words), "keys": keys, "focus": focus if len(cells) > _MOST_CURVES else {}}


def run_name(name: str, overview: Overview) -> str:
    rest = [word for word in _problem(name) if word not in overview.get("words", ())]
    return " | ".join(filter(None, [name.rpartition(" | ")[0], " ".join(rest)]))


def _problem(name: str) -> list[str]:
    """Its parts: words, and the keys that follow one in brackets."""
    return re.findall(r"[^\s(]+(?:\(.*?\)(?=\s|$))?", name.rpartition(" | ")[2])
