"""A table's columns before any cell is interpreted, what was asked of it, and the limits on its size."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from pbco_dist.core.errors import InputError, format_bytes, suggest
from pbco_dist.core.values import fold

MOST_ROWS, MOST_CELLS, MOST_BYTES = 2_000_000, 30_000_000, 500_000_000
MOST_FEATURES, MOST_VALUES = 1_000, 60_000_000


@dataclass(frozen=True)
class Request:
    """The keys of `adversary=table` that say how to read."""

    target: str
    drop: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    quote: str | None = None
    comment: str | None = None
    header: int | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class RawTable:
    names: list[str]
    columns: dict[int, pa.ChunkedArray]  # by place among the names; dropped columns are not loaded
    lines: np.ndarray  # where each row stands in the file
    skipped: dict[str, list[int]] = field(default_factory=dict)  # the other lines, by the reason
    notes: list[str] = field(default_factory=list)
    separator: str = ""  # empty unless the table is text
    line_count: int = 0  # of text
    absent: str = ""  # what a key means that a record lacks: see `Encoder`

    @property
    def unit(self) -> str:
        return "line" if self.line_count else "row"

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def without(self, rows: np.ndarray | Sequence[int], reason: str) -> "RawTable":
        if not len(rows):
            return self
        kept = np.ones(len(self.lines), bool)
        kept[rows] = False
        if kept[: (count := int(kept.sum()))].all():  # no copy for rows at the end
            columns = {index: column.slice(0, count) for index, column in self.columns.items()}
        else:
            columns = {index: column.filter(pa.array(kept)) for index, column in self.columns.items()}
        skipped = {**self.skipped, reason: [*self.skipped.get(reason, ()), *self.lines[~kept].tolist()]}
        return replace(self, columns=columns, lines=self.lines[kept], skipped=skipped)


def find(names: Sequence[str], name: str, key: str) -> int:
    """The column of this name, in any letter case."""
    for same in (str, fold):
        found = [i for i, own in enumerate(names) if same(own) == same(name)]
        if len(found) == 1:
            return found[0]
    raise no_column(key, name, names)


def find_all(names: Sequence[str], dropped: Sequence[str]) -> set[int]:
    """`request` stands for `request.size` and its siblings, unless it is a column itself."""
    found, known = set(), {*map(fold, names)}
    for name in dropped:
        below = {i for i, own in enumerate(names) if fold(name) not in known and fold(own).startswith(f"{fold(name)}.")}
        found |= below or {find(names, name, "drop")}
    return found


def no_column(key: str, name: str, names: Sequence[str]) -> InputError:
    shown = [own[:60] for own in names]
    return InputError(f"adversary.{key}: the table has no single column {name!r}. {suggest(name, shown)}")


def choose_columns(names: Sequence[str], request: Request) -> tuple[list[str], list[int]]:
    """The names, with repeated ones numbered as Value, Value.1, and the places of the columns to load."""
    stripped, seen, unique = [name.strip() for name in names], Counter[str](), []
    if (count := stripped.count(request.target)) > 1:
        raise InputError(f"adversary.target: {count} columns are named {request.target!r}. Rename all but one.")
    taken = set(stripped)
    for name in stripped:
        own = name
        while name and seen[name] and own in taken:
            own = f"{name}.{seen[name]}"
            seen[name] += own in taken
        seen[name] += 1
        taken.add(own)
        unique.append(own)
    dropped = find_all(unique, request.drop)
    if find(unique, request.target, "target") in dropped:
        raise InputError("adversary.drop names the target.")
    if len(names) - len(dropped) > 2 * MOST_FEATURES:
        raise too_many_features(len(names) - len(dropped))
    return unique, [index for index in range(len(names)) if index not in dropped]


def require_size(rows: int, cells: int) -> None:
    if rows > MOST_ROWS or cells > MOST_CELLS:
        raise InputError(
            f"adversary.path: the table has {rows:,} rows and {cells:,} cells or more, and the limits are "
            f"{MOST_ROWS:,} rows and {MOST_CELLS:,} cells. Use a sample of it, or adversary.drop."
        )


def require_bytes(count: int, most: int = MOST_BYTES) -> None:
    if count > most:
        raise InputError(f"adversary.path: the limit is {format_bytes(most)} once unpacked. Use a sample of the table.")


def too_many_features(width: int) -> InputError:
    return InputError(
        f"adversary.path: the table makes {width:,} features, and the limits are {MOST_FEATURES:,} features "
        f"and {MOST_VALUES:,} rows × features. Leave columns out with adversary.drop, or use a sample."
    )
