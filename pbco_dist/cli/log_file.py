"""From a log in a file to its rounds, with a note on what was read."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pbco_dist.core.errors import InputError, redact
from pbco_dist.core.values import fold
from pbco_dist.offpolicy.log import Log
from pbco_dist.readers.dataset import Dataset, prepare
from pbco_dist.readers.raw import RawTable, Request, find, find_all
from pbco_dist.readers.reader import UNREADABLE, read_table

_REWARD_NAME = re.compile(
    r"(?!.*(loss|lost|cost|neg|miss)).*(revenue|reward|profit|sales|income|conversion|throughput|accuracy)"
)


@contextmanager
def _as_flags(path: str, target_flag: str) -> Iterator[None]:
    """The reader's messages name config keys, and this command has flags."""
    try:
        yield
    except InputError as error:
        names = {"path": "LOG", "target": target_flag}
        flag = re.sub(r"adversary\.(\w+)", lambda key: names.get(key[1], f"--{key[1].replace('_', '-')}"), str(error))
        raise InputError(flag) from None
    except UNREADABLE as error:
        raise InputError(redact(f"Cannot read {path}: {' '.join(str(error).split())[:300]}")) from None


def read_log(
    path: str,
    request: Request,
    names: list[str],
    density: str | None = None,
    is_reward: bool = False,
    has_failures: bool = False,
    outcomes: Sequence[str] = (),
    **roles: str | None,
) -> tuple[Dataset, Log]:
    """`request.target` is the column of the costs or rewards. `roles` may name a `time` and a `group`.

    The log's actions have a column for each of the `names`, with codes where it holds labels, and NaN where it is
    blank. The `outcomes` follow them in the dataset's `beside`.
    """
    with _as_flags(path, "--reward" if is_reward else "--loss"):
        table = read_table(path, request)
        beside = [find(table.names, name, "action") for name in names]
        beside += [find(table.names, name, "limit") for name in outcomes]
        beside += [find(table.names, density, "density")] if density else []
        places = {key: find(table.names, name, key) for key, name in roles.items() if name}
        used = {*beside, *places.values(), target := find(table.names, request.target, "target")}
        if len(used - find_all(table.names, request.drop)) <= len(beside) + len({*places.values()}):
            raise InputError(
                "The action, loss, limits, density, time and group should be different columns, and none dropped."
            )
        table = _with_plain_cells(table, beside, target, has_failures and not is_reward)
        dataset = prepare(table, request, beside, **places)
    (contexts, told), actions, densities = (
        dataset.arrays,
        dataset.beside[: len(names)],
        dataset.beside[len(names) + len(outcomes) :],
    )
    if density and dataset.labels[-1]:
        raise InputError(f"--density: {density!r} should hold numbers.")
    if any(dataset.labels[len(names) : len(names) + len(outcomes)]):
        raise InputError("--limit: each of its columns should hold numbers.")
    if dataset.times is not None:
        require_filled(np.isnan(dataset.times), roles["time"])
    notes = [note.replace("adversary.", "--").replace("Playing", "Using") for note in dataset.notes]
    if blank := np.count_nonzero(np.isnan(told)):
        notes.append(f"{blank:,} round(s) have no {request.target!r}. They are left out, if they were lost by chance.")
    if not is_reward and _REWARD_NAME.match(fold(request.target)) and np.nanmin(told) >= 0:
        notes.append(f"Warning: {request.target!r} sounds like a reward. If higher is better, pass it as --reward.")
    log = Log(
        contexts,
        np.column_stack(actions),
        -told if is_reward else told,
        densities[0] if densities else None,
        dataset.groups,
    )
    return replace(dataset, notes=tuple(notes)), log


def require_filled(is_blank: np.ndarray, name: str | None) -> None:
    if missing := np.count_nonzero(is_blank):
        raise InputError(f"{missing:,} row(s) have a loss and no {name!r}. Remove them, or fill them in.")


def _with_plain_cells(table: RawTable, actions: list[int], target: int, has_failures: bool) -> RawTable:
    """A list is one choice, and so one cell. The reader takes no infinity, so a failure gets a finite loss."""
    columns, told = dict(table.columns), table.columns[target]
    for place in (place for place in actions if pa.types.is_nested(columns[place].type)):
        columns[place] = pa.chunked_array(
            [[None if cell is None else repr(cell) for cell in columns[place].to_pylist()]]
        )
    if has_failures and pa.types.is_string(told.type):
        columns[target] = pc.replace_substring_regex(told, r"(?i)^\s*\+?inf(inity)?\s*$", "1e99")
    elif has_failures and pa.types.is_floating(told.type):
        columns[target] = pc.if_else(pc.greater(told, 1e99), 1e99, told.cast(pa.float64()))
    return replace(table, columns=columns)
