"""A learner's record of its rounds as an Arrow table."""

from typing import Any

import numpy as np
import pyarrow as pa

from pbco_dist.core.choices import as_literal
from pbco_dist.core.knobs import Knob
from pbco_dist.learners.auto.guarded import record
from pbco_dist.learners.auto.guarded.player import GuardedPlayer
from pbco_dist.serving.contexts import Contexts


def history_of(player: GuardedPlayer, reader: Contexts) -> pa.Table:
    player.record.widen(len(player.is_label))
    rows, kept = player.record.rows, player.record
    losses, *outcomes = rows[:, kept.told].T
    made = rows[:, [record.RUN, record.OWN_NUMBER]].tolist()
    columns: dict[str, Any] = {
        "id": pa.array([f"{int(run):013x}-{int(number)}" if run == run else None for run, number in made], pa.string()),
        "played_by": pa.array(np.array(["learner", "default", "log"])[rows[:, record.SOURCE].astype(int)], pa.string()),
        "loss": losses,
        "failed": np.isnan(losses),
        "density": rows[:, record.DENSITY],
        "probability": rows[:, record.PROBABILITY],
    }

    def add(kind: str, name: str, values: Any) -> None:
        name = _storable(name)
        while name in columns:
            name = f"{kind}.{name}"
        columns[name] = [*map(_storable, values)] if isinstance(values, list) else values

    for knob, numbers in zip(player.space.knobs, rows[:, kept.played].T, strict=True):
        add("knob", knob.name or "action", _values(knob, numbers))
    for name, values in zip(player.limits, outcomes, strict=True):
        add("outcome", name, values)
    for column, cells in reader.cells(rows[:, kept.context]):
        add("context", column, cells)
    return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})


def _storable(value: Any) -> Any:
    """Arrow takes only valid Unicode, which a file's name or a JSON string need not be."""
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _values(knob: Knob, numbers: np.ndarray) -> Any:
    """A column has one type, so choices of several types are given as text."""
    values = [knob.value(number) if number == number else None for number in numbers.tolist()]
    kinds = {*map(type, knob.labels)} - {type(None)}
    if len(kinds) > 1 or not kinds <= {str, bool, int, float}:
        return [value if isinstance(value, str | None) else as_literal(value)[1:-1] for value in values]
    return values
