"""A user's table of measurements: each row has a context, a value of each knob, and the loss that was measured."""

import hashlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pbco_dist.core.choices import identity, values_of
from pbco_dist.core.errors import InputError
from pbco_dist.core.jit import Floats
from pbco_dist.core.knob_keys import described
from pbco_dist.core.losses import RoundLoss
from pbco_dist.core.space import ActionSpace
from pbco_dist.core.streams import Key
from pbco_dist.lab.adversaries.adversary import OUTCOME, Rules, Stage, Stream
from pbco_dist.lab.adversaries.files import FromFile
from pbco_dist.lab.adversaries.functions import LiveStream, Round

if TYPE_CHECKING:
    from pbco_dist.lab.adversaries.measurements import Measurements
    from pbco_dist.readers.raw import RawTable, Request


class _MeasuredStream(LiveStream):
    def __init__(self, stage: Stage, key: Key, role: str, table: "Measurements") -> None:
        super().__init__(stage, key, role)
        self._table, self._knobs = table, self.setting.space().knobs
        self._totals = np.zeros(table.outcomes.shape[1])

    def begin(self) -> Round:
        self._context = int(self.random("contexts").random() * len(self._table.contexts))
        return Round(self._table.contexts[self._context], None, None)

    def settle(self, action: Any) -> tuple[float, float]:
        """The mean of the setting's repeats, and the one that the learner is told."""
        table, self.t = self._table, self.t + 1
        cell = table.cells[self._context, table.nearest(self._knobs, np.atleast_2d(action))[0]]
        row = table.repeat(cell, self.random("repeats").random())
        if self.setting.limits:
            self.outcomes, self._totals = table.outcomes[row].tolist(), self._totals + table.outcomes[row]
        return float(table.means[cell]), float(table.losses[row])

    def metrics(self) -> dict[str, float]:
        names = self.setting.limits or ()
        return {f"{OUTCOME}{name}": total / self.t for name, total in zip(names, self._totals, strict=True)}

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"totals": self._totals.tolist()}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._totals = np.array(saved.get("totals", ()), float)


class Measured(FromFile):
    name: ClassVar[str] = "measured"

    knobs: tuple[str, ...]
    context: tuple[str, ...] = ()
    loss: str | None = None
    reward: str | None = None
    limits: dict[str, float] | None = None

    def __hash__(self) -> int:
        return hash(repr(self))  # a dict has none

    @property
    def is_stationary(self) -> bool:
        return False  # `holdout` needs targets

    def label_keys(self) -> dict[str, Any]:
        return {key: value for key, value in super().label_keys().items() if key not in ("knobs", "context")}

    def _outcome(self) -> str:
        if bool(self.loss) == bool(self.reward):
            raise InputError("adversary=measured needs one of adversary.loss and adversary.reward: a column's name.")
        return self.loss or self.reward or ""

    def prepared(self, table: "RawTable", request: "Request") -> tuple["Measurements", dict[str, Any], Any]:
        """Also gives the knobs' keys, and the table as the reader saw it."""
        from pbco_dist.lab.adversaries.measurements import Measurements
        from pbco_dist.readers.dataset import prepare
        from pbco_dist.readers.raw import find

        knobs, context = ([find(table.names, name, key) for name in getattr(self, key)] for key in ("knobs", "context"))
        limited = [find(table.names, name, "limits") for name in self.limits or ()]
        used = [find(table.names, request.target, "loss"), *knobs, *limited, *context]
        if not knobs or len({*used}) < len(used):
            raise InputError("adversary.knobs needs a column or more, and no column may have two roles.")
        # Any other column may be an outcome, which would give the loss away.
        names, kept = [table.names[place] for place in used], [table.columns[place] for place in used]
        dataset = prepare(
            replace(table, names=names, columns=dict(enumerate(kept))), request, range(1, len(knobs + limited) + 1)
        )
        contexts, losses = dataset.arrays
        columns = {
            name: np.fromiter(values_of(cells, name in self.categories), object)[codes.astype(int)] if cells else codes
            for name, codes, cells in zip(self.knobs, dataset.beside, dataset.labels, strict=False)
        }
        outcomes = dict(zip(self.limits or (), dataset.beside[len(knobs) :], strict=True))
        if any(dataset.labels[len(knobs) :]):
            raise InputError("adversary.limits: each of its columns should hold numbers.")
        for name, values in {request.target: losses, **columns, **outcomes}.items():
            if values.dtype != object and not np.isfinite(values).all():
                raise InputError(f"adversary.path: {name!r} is empty in some rows. Remove them, or fill them in.")
        actions = dict(described({name: {"choices": _choices(values)} for name, values in columns.items()}))
        space = ActionSpace([*actions.items()])
        numbers = space.columns(columns, "values")
        told = -losses if self.reward else losses, np.reshape([*outcomes.values()], (len(outcomes), len(losses))).T
        return Measurements.of(contexts, space.knobs, numbers, *told), actions, dataset

    def _read(self) -> Any:
        try:
            return self.read(self._outcome())
        except InputError as error:  # the reader knows the outcome as a target
            key = "adversary.loss" if self.loss else "adversary.reward"
            raise InputError(str(error).replace("adversary.target", key)) from None

    def data(self) -> "Measurements":
        return self._read()[0]

    def stage(self, rules: Rules) -> Stage:
        table, actions, dataset = self._read()
        knobs = ActionSpace([*actions.items()]).knobs
        loss = RoundLoss.parse({"loss_bound": 1.0, "lipschitz": 1.0})
        rules = replace(rules, d=table.contexts.shape[1], m=len(knobs), loss=loss)
        parts = repr(actions).encode(), table.contexts.data, table.settings.data.data, table.cells.data
        digest = hashlib.sha256(
            b"".join([*parts, table.starts.data, table.losses.data, table.outcomes.tobytes()])
        ).hexdigest()[:16]
        derived = {"rows": len(table.losses), "data": digest, "random_loss": table.random_loss(knobs)}
        size = f"Playing {len(table.contexts):,} contexts and {table.settings.n:,} measured settings."
        notes = (*(note for note in dataset.notes if not note.startswith("Playing")), size)
        for (name, limit), least in zip((self.limits or {}).items(), table.least_outcomes(), strict=True):
            notes += (f"Warning: the limit {name} ≤ {limit:g} cannot be met. The least mean is {least:.4g}.",) * (
                least > limit
            )
        setting = replace(rules.setting(self.noise), actions=actions, limits=self.limits or None)
        return Stage(rules, setting, None, derived, digest, dataset.encoder, notes, "measurements")

    def stream(self, stage: Stage, data: Any, key: Key, role: str) -> Stream:
        return _MeasuredStream(stage, key, role, data)

    def yardsticks(self, stage: Stage, data: Any, key: Key) -> tuple[Floats, Floats]:
        draws = Stream(stage, key, "play").random("contexts").random(stage.setting.horizon)
        (fixed, best), contexts = data.references(), (draws * len(data.contexts)).astype(int)
        return fixed[contexts], best[contexts]


def _choices(values: np.ndarray) -> list[Any]:
    if values.dtype == object:
        return [*{identity(value): value for value in values}.values()]
    return [int(number) if number % 1 == 0 else number for number in np.unique(values).tolist()]
