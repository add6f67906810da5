"""What a learner takes as a context, or as a table of them, made into vectors."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import LARGEST_FEATURE, Floats, Ints
from pbco_dist.core.protocol import Servable
from pbco_dist.features.column import Column
from pbco_dist.features.encoder import Encoder
from pbco_dist.features.frames import as_dict, codes_of, distinct, is_frame, is_row, named_columns
from pbco_dist.features.growing import MOST_COLUMNS, MOST_LABELS, Growing
from pbco_dist.offpolicy.log import Features

_ARRAY, _FLOAT64 = np.ndarray, np.dtype(np.float64)


class Contexts:
    """A learner takes contexts by name or by position, as its first one was given. `d` is set for the second kind.

    One that was trained on a file takes both: its `encoder` makes a vector of a row.
    """

    def __init__(self, d: int | None, encoder: Encoder | None = None, columns: Growing | None = None) -> None:
        self.d, self.encoder, self.columns = d, encoder, columns or Growing()

    @property
    def schema(self) -> Encoder | Growing:
        return self.encoder or self.columns

    def copy(self) -> "Contexts":
        return Contexts(self.d, self.encoder, copy.deepcopy(self.columns))

    def saved(self) -> dict[str, Any]:
        encoder = self.encoder and self.encoder.to_dict()
        return {"d": self.d, "encoder": encoder, "columns": self.columns.saved(), "profile": self.columns.watch.saved()}

    def one(self, x: Any, may_grow: bool) -> tuple[Any, Floats]:
        """As the decision keeps it, and as a vector."""
        if type(x) is np.ndarray or not (x is None or is_row(x)):
            vector = self._vectors(x, 1, may_grow)
        elif self.encoder is not None:
            vector = self.encoder.encode_row({} if x is None else x, may_grow)
        elif self.d:
            vector = self._vectors(self._by_position(x), 1, may_grow)
        else:
            cells, values = self.columns.read_row({} if x is None else x, may_grow)
            self.columns.watch.see_row(values, may_grow)
            return cells, np.array(values, np.float64)
        return vector, vector

    def again(self, kept: Any) -> Floats:
        """The vector of what a decision kept, which has been in the caller's hands."""
        if type(kept) is dict and not self.d:
            return np.array(self.columns.read_row(kept, True)[1], np.float64)
        is_sound = type(kept) is np.ndarray and kept.shape == (self.d,) and kept.dot(kept) <= LARGEST_FEATURE
        return kept if is_sound else self.one(kept, False)[1]

    def or_blank(self, table: Any, count: int) -> Any:
        """None stands for so many rounds without a context."""
        return table if table is not None else [{}] * count if self.encoder else np.empty((count, 0))

    def many(self, table: Any, may_grow: bool) -> Floats:
        if not hasattr(table, "__len__") or isinstance(table, str | bytes | dict):
            kind = "one dict" if isinstance(table, dict) else f"a {type(table).__name__}"
            raise InputError(f"The contexts should be a table, an array or a list of dicts, and not {kind}.")
        if not (is_frame(table) or not len(table) or (first := next(iter(table))) is None or is_row(first)):
            return self._vectors(table, 2, may_grow)
        if self.encoder is not None or not self.d:
            return self.schema.encode_table(table, may_grow)
        if is_frame(table):
            return self._vectors(np.column_stack([*map(np.asarray, named_columns(table).values())]), 2, may_grow)
        return np.array([self.one(row, may_grow)[1] for row in table]).reshape(-1, self.d)

    def features(self, contexts: Floats, lumped: dict[str, Ints]) -> Features:
        numbered = {f"feature {place}": [place] for place in range(contexts.shape[1])}
        is_label = np.array(self.columns.is_label or [0] * contexts.shape[1], np.int64)
        return Features(is_label, self.schema.places() or numbered, lumped)

    def described(self, contexts: Floats) -> list[tuple[Column, slice, Floats]]:
        """Each column, its places in these contexts, and its values there as the user knows them."""
        if self.encoder is not None:
            return self.encoder.decode(contexts)
        columns = self.columns.columns or [Column(f"feature {place}", "number") for place in range(contexts.shape[1])]
        rests = [len(own.levels) if own.kind == "category" else math.nan for own in columns]
        values = np.where(np.isnan(contexts), rests, contexts)
        return [(own, slice(place, place + 1), values[:, place]) for place, own in enumerate(columns)]

    def cells(self, contexts: Floats) -> list[tuple[str, list[Any]]]:
        """Each key's numbers and labels in these contexts, with None where it has neither."""
        found: dict[str, list[Any]] = {}
        for column, _, values in self.described(contexts):
            labels = dict(enumerate(column.levels)) if column.kind == "category" else None
            cells = [(own if own == own else None) if labels is None else labels.get(own) for own in values.tolist()]
            name = column.name if self.schema.columns else column.name.replace("feature ", "x.")
            found[f"{name}.{column.kind}" if name in found else name] = cells
        return [*found.items()]

    def lumped(self, table: Any) -> dict[str, Ints]:
        """Each row's own label, in the columns that have too many to tell apart."""
        full = [own.name for own in self.schema.columns if own.has_rest or len(own.levels) == MOST_LABELS]
        if is_frame(table):
            return {name: distinct(own)[1] for name, own in named_columns(table).items() if name in full}
        rows = [as_dict(row) if is_row(row) else {} for row in table] if full else []
        return {name: codes_of(str(row.get(name)) for row in rows) for name in full}

    def is_newest_first(self, contexts: Floats) -> bool:
        """Whether some date falls in most of the steps from row to row, and none rises."""
        steps = np.sign(np.diff(contexts[:, self.schema.times()], axis=0))
        trends = np.nansum(steps, axis=0) / np.maximum(np.nansum(np.abs(steps), axis=0), 1)
        return bool(trends.min(initial=0) < -0.5 and trends.max(initial=0) < 0.5)

    def _by_position(self, x: Any) -> Any:
        if x is None or isinstance(x, dict):
            raise InputError(f"This learner takes vectors of {self.d} numbers. For contexts by name, leave d out.")
        return x

    def _vectors(self, values: Any, dimensions: int, may_grow: bool) -> Floats:
        try:
            array = np.array(values, np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"A context should be numbers, or a dict for labels: {error}.") from None
        if array.ndim == dimensions - 1 and self.d in (None, 1):
            array = array[..., None]
        if array.ndim != dimensions or array.shape[-1] != (self.d or array.shape[-1]):
            raise InputError(
                f"The context has shape {array.shape[dimensions - 1 :]}, and should have ({self.d or 'd'},)."
            )
        # One product is the quick test. It also fails for missing values, which are allowed.
        if not (dimensions == 1 and array.dot(array) <= LARGEST_FEATURE):
            for place in np.argwhere(np.abs(array) > LARGEST_FEATURE)[:1].tolist():
                raise InputError(f"The context has {array[*place]} at index {place[-1]}: it should be within ±1e30.")
        if not self.d and array.shape[-1]:
            if self.columns.is_label:
                raise InputError("This learner takes contexts by name, as dicts or rows, and this one is a vector.")
            if array.shape[-1] > MOST_COLUMNS:
                raise InputError(f"auto takes at most {MOST_COLUMNS:,} features. newton takes any number.")
            self.d = array.shape[-1] if may_grow else None
        return array if array.shape[-1] else np.full((*array.shape[:-1], len(self.columns.is_label)), math.nan)


class Vectors(Contexts):
    """For a linear learner, which takes exactly d numbers and checks their size itself."""

    def one(self, x: Any, may_grow: bool) -> tuple[Any, Floats]:
        if self.encoder is not None and is_row(x):
            return super().one(x, may_grow)
        try:
            vector = x.copy() if type(x) is _ARRAY and x.dtype is _FLOAT64 else np.array(x, _FLOAT64)
        except (TypeError, ValueError) as error:
            raise InputError(f"The context should be {self.d} numbers: {error}.") from None
        if vector.shape != (self.d,):
            raise InputError(f"The context has shape {vector.shape}, and should have {(self.d,)}.")
        return vector, vector

    def again(self, kept: Any) -> Floats:
        return kept


def contexts_for(player: Servable, d: int | None, encoder: Encoder | None = None, columns: Any = None) -> Contexts:
    return Vectors(d, encoder) if player.has_weights else Contexts(d, encoder, columns)


def is_table(x: Any) -> bool:
    """Many contexts, and not one."""
    if isinstance(x, list | tuple):
        return bool(x) and (is_row(x[0]) or isinstance(x[0], list | tuple | np.ndarray))
    return is_frame(x) or (isinstance(x, np.ndarray) and x.ndim == (1 if x.dtype.names else 2))


def named(x: Any) -> Mapping[Any, Any]:
    """One context as rules see it. A vector is called x."""
    return as_dict(x) if is_row(x) else {} if x is None else {"x": np.atleast_1d(x)}
