"""A user's table: a row is a context, and the target column the ideal action, seen only through the loss."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
from pydantic import field_validator

from pbco_dist.adversaries.adversary import Adversary, Rules, Stage, Stream
from pbco_dist.base.errors import InputError
from pbco_dist.base.jit import Floats
from pbco_dist.base.streams import Key

if TYPE_CHECKING:
    from pbco_dist.tables.dataset import Dataset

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
    reading_keys: ClassVar[frozenset[str]] = frozenset({"path", "encoding", "separator", "decimal", "date_order"})

    path: str
    target: str
    shuffle: bool = True
    drop: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    action_range: tuple[float, float] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None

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
        path = Path(self.path).expanduser()
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(f"adversary.path={self.path}: {error.strerror}. Give the path of a table.") from None
        unvaried = self.model_copy(update={"noise": 0.0, "shuffle": True, "action_range": None, "path": str(path)})
        return _load(unvaried, (status.st_mtime_ns, status.st_size))

    def data(self) -> tuple[Floats, Floats]:
        return self.dataset().arrays

    def stage(self, rules: Rules) -> Stage:
        dataset = self.dataset()
        contexts, targets = dataset.arrays
        actions = self.action_range or (float(targets.min()), float(targets.max()))
        rules = replace(rules, d=contexts.shape[1])
        setting = rules.setting(self.noise, _RADIUS, context_norm=dataset.context_norm, action_range=actions)
        derived = {"rows": len(targets), "data": dataset.digest}
        return Stage(rules, setting, None, derived, dataset.digest, dataset.encoder, dataset.notes)

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return _TableStream(stage, key, role, data, self.shuffle)


@functools.cache
def _load(spec: Table, stamp: tuple[int, int]) -> "Dataset":
    """Read once for all the cells of a sweep. `stamp` makes a changed file a new one."""
    from pbco_dist.tables.dataset import prepare
    from pbco_dist.tables.reader import read_table

    columns = read_table(Path(spec.path), spec.target, spec.encoding, spec.separator)
    return prepare(columns, spec.target, spec.drop, spec.categories, spec.decimal, spec.date_order)
