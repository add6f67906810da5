"""A user's table: a row is a context, and the target column the ideal action, seen only through the loss."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pbco_dist.core.jit import Floats
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import Rules, Stage, Stream
from pbco_dist.lab.adversaries.files import FromFile

if TYPE_CHECKING:
    from pbco_dist.readers.dataset import Dataset
    from pbco_dist.readers.raw import RawTable, Request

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


class Table(FromFile):
    name: ClassVar[str] = "table"

    target: str
    shuffle: bool = True
    drop: tuple[str, ...] = ()
    action_range: tuple[float, float] | None = None

    @property
    def is_stationary(self) -> bool:
        return self.shuffle

    @property
    def playing_keys(self) -> dict[str, Any]:
        return {**super().playing_keys, "shuffle": True, "action_range": None}

    def prepared(self, table: "RawTable", request: "Request") -> "Dataset":
        from pbco_dist.readers.dataset import prepare

        return prepare(table, request)

    def dataset(self) -> "Dataset":
        return self.read(self.target)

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
