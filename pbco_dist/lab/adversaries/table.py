"""A user's table: a row is a context, and the target column the ideal action, seen only through the loss."""

import functools
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import field_validator

from pbco_dist.core.errors import InputError, redact
from pbco_dist.core.jit import Floats
from pbco_dist.core.spec import Count, digest
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Adversary, Rules, Stage, Stream

if TYPE_CHECKING:
    from pbco_dist.readers.dataset import Dataset
    from pbco_dist.readers.raw import Request

# Features have unit variance and ±1 spans the action range, so this seldom binds the best linear fit.
_RADIUS = 2.0


class _TableStream(Stream):
    def __init__(self, stage: Stage, key: Key, role: str, data: tuple[Floats, Floats], shuffle: bool) -> None:
        super().__init__(stage, key, role)
        (self._contexts, self._targets), self._shuffle = data, shuffle
        self._epoch, self._order = -1, np.empty(0, np.int32)

    def rounds(self, count: int) -> tuple[Floats, Floats]:
        epochs, rows = np.divmod(self.t + np.arange(count), len(self._targets))
        if self._shuffle:
            parts = np.split(rows, np.flatnonzero(np.diff(epochs)) + 1)
            rows = np.concatenate([self._order_of(int(epochs[0]) + i)[part] for i, part in enumerate(parts)])
        return self._contexts[rows], self._targets[rows]

    def _order_of(self, epoch: int) -> np.ndarray:
        if epoch != self._epoch:
            order = self.key.stream(f"{self.role}/order", epoch).permutation(len(self._targets))
            self._epoch, self._order = epoch, order.astype(np.int32)
        return self._order


class Table(Adversary):
    name: ClassVar[str] = "table"
    # What these keys do to the rows shows in the rows' digest.
    reading_keys: ClassVar[frozenset[str]] = frozenset(
        {"path", "encoding", "separator", "decimal", "date_order", "quote", "comment", "header", "sheet"}
    )

    path: str
    target: str
    shuffle: bool = True
    drop: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    action_range: tuple[float, float] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    quote: Literal["double", "single", "none"] | None = None
    comment: Literal["#", "none"] | None = None
    header: Count | None = None
    sheet: str | None = None

    @field_validator("drop", "categories", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str | int) else value

    @property
    def is_stationary(self) -> bool:
        return self.shuffle

    def identity(self) -> dict[str, Any]:
        return {key: value for key, value in super().identity().items() if key not in self.reading_keys}

    def dataset(self) -> "Dataset":
        from pbco_dist.readers.raw import Request
        from pbco_dist.readers.reader import locate

        request = Request(**{field.name: getattr(self, field.name) for field in fields(Request)})
        parts = [] if self.path in _frames else locate(self.path)[1]
        return _load(self.path, request, tuple((part.path, part.mtime_ns, part.size) for part in parts))

    def data(self) -> tuple[Floats, Floats]:
        return self.dataset().arrays

    def stage(self, rules: Rules) -> Stage:
        dataset = self.dataset()
        contexts, targets = dataset.arrays
        actions = self.action_range or (float(targets.min()), float(targets.max()))
        rules = replace(rules, d=contexts.shape[1])
        setting = rules.setting(self.noise, _RADIUS, context_norm=dataset.context_norm, action_range=actions)
        derived = {"rows": len(targets), "data": dataset.digest}
        warnings = [dataset.wild_target] if dataset.wild_target and not self.action_range else []
        return Stage(rules, setting, None, derived, dataset.digest, dataset.encoder, (*dataset.notes, *warnings))

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return _TableStream(stage, key, role, data, self.shuffle)


_frames: dict[str, Any] = {}  # tables in memory, by the names that stand for them in a config


def hold(frame: Any) -> str:
    """The `path` that stands for a pandas, polars or Arrow table until `forget_tables`."""
    names = getattr(frame, "column_names", None) or getattr(frame, "columns", ())
    name = f"(in memory: {digest(list(map(str, names)))[:6]}-{len(_frames)})"
    _frames[name] = frame
    return name


def forget_tables() -> None:
    _frames.clear()
    _load.cache_clear()


@functools.cache
def _load(path: str, request: "Request", stamp: tuple[Any, ...]) -> "Dataset":
    """Read once for all the cells of a sweep. `stamp` makes a changed file a new one."""
    from pbco_dist.readers.columnar import from_frame
    from pbco_dist.readers.dataset import prepare
    from pbco_dist.readers.reader import UNREADABLE, read_table

    try:
        return prepare(from_frame(_frames[path], request) if path in _frames else read_table(path, request), request)
    except InputError:
        raise
    except UNREADABLE as error:
        raise InputError(redact(f"adversary.path: cannot read {path}: {' '.join(str(error).split())[:300]}")) from None
