"""A stored cell as matrices, by instance and then by recorded round."""

import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from pbco_dist.lab.adversaries.adversary import OUTCOME
from pbco_dist.lab.config.commands import command_of
from pbco_dist.lab.games.outcome import TRAFFIC
from pbco_dist.lab.store.rows import METRIC, flat_keys, prompt_traffic
from pbco_dist.lab.store.store import Record, Store

# Below these, kexp's particles no longer stand for p_t. docs/algorithms.md has the measurements.
_LEAST_SAMPLE_SIZE, _LEAST_ACCEPTANCE = 20, 0.1
_PROVEN_ADVERSARIES = {
    "realizable",
    "noisy",
    "aligned",
    "ill_conditioned",
    "sparse",
    "switching",
    "drifting",
    "lower_bound",
}
_MATRICES = {"regret": "regret", "loss": "cum_loss", "least": "best_action_loss"}
_FINALS = {"fixed": "best_fixed_loss", "excess_risk": "excess_risk"}
_NAMES = {
    "instance",
    "t",
    *_MATRICES.values(),
    *_FINALS.values(),
    *TRAFFIC,
    "comparator_gap",
    "least_sample_size",
    "acceptance_rate",
}


class _Columns:
    """Those that are read."""

    def __contains__(self, name: Any) -> bool:
        return name in _NAMES or name.startswith(METRIC)


_COLUMNS = _Columns()


@dataclass(slots=True)  # a sweep can have 100,000
class Curves:
    id: str
    problem: str
    algorithm: str  # with "(tuned)" if it was
    labels: dict[str, str]
    keys: dict[str, Any]  # the config and what follows from it, as in the table's columns
    planned: int
    instances: np.ndarray
    t: np.ndarray
    regret: np.ndarray  # these three are cumulative, and NaN where unknown
    loss: np.ndarray
    least: np.ndarray  # the loss with the best action for each round
    fixed: np.ndarray  # each game's total loss with the best fixed action
    gap: float
    excess_risk: np.ndarray
    searched: tuple[str, ...] = ()  # the keys that tuning chose
    warnings: tuple[str, ...] = ()
    is_superseded: bool = False
    metrics: dict[str, np.ndarray] = field(default_factory=dict)  # the learner's own, by name
    seconds: float = np.nan  # of the learner's play, for one game
    command: str = ""
    trials: int = 0  # of its tuning
    is_confirmed: bool = False  # whether the best of those played more games
    traffic: dict[str, np.ndarray] = field(default_factory=dict)  # by name, if losses could be late
    has_regret: bool = field(init=False)
    has_gain: bool = field(init=False)  # whether following the context gains anything over the best fixed action

    def __post_init__(self) -> None:
        self.has_regret = bool(np.isfinite(self.regret).all())
        self.has_gain = bool(np.add.reduce(self.fixed - self.oracle) > 1e-6 * np.add.reduce(np.abs(self.fixed)))

    @classmethod
    def of(cls, record: Record, table: pa.Table, kept: Callable[[np.ndarray], np.ndarray] = np.copy) -> "Curves":
        """`kept` gives an array that no longer refers to the table."""
        keys, tuning = flat_keys(record), record.get("tuning", {})
        found = {name: table[name].to_numpy() for name in table.schema.names if name in _COLUMNS}
        rounds = np.count_nonzero(found["instance"] == found["instance"][0])
        instances = kept(found["instance"][::rounds])

        def matrix(column: str) -> np.ndarray:
            return found[column].reshape(-1, rounds) if column in found else np.full((len(instances), rounds), np.nan)

        matrices: dict[str, Any] = {name: kept(matrix(column)) for name, column in _MATRICES.items()}
        matrices |= {name: kept(matrix(column)[:, -1]) for name, column in _FINALS.items()}
        has_particles = "least_sample_size" in found
        notes = _too_few_points(matrix("least_sample_size"), matrix("acceptance_rate")) if has_particles else []
        for name, limit in (record["config"]["adversary"].get("limits") or {}).items():
            means = matrix(f"{METRIC}{OUTCOME}{name}")[:, -1]
            notes += [
                f"It breaks the limit {name} ≤ {limit:g}, with a mean of {means.mean():.4g}. That flatters its loss."
            ] * bool(means.mean() > limit)
        return cls(
            record["cell"],
            record["problem"],
            keys["learner"],
            {sys.intern(name): sys.intern(label) for name, label in record["labels"].items()},
            keys,
            record["instances"],
            instances,
            kept(matrix("t")[0]),
            **matrices,
            gap=float(matrix("comparator_gap").max()),
            searched=tuple(tuning.get("ranges", ())),
            warnings=(*tuning.get("notes", ()), *record.get("warnings", ()), *notes),
            metrics={name.removeprefix(METRIC): kept(matrix(name)) for name in found if name.startswith(METRIC)},
            seconds=record.get("seconds", np.nan) / len(instances),
            command=command_of(record),
            trials=tuning.get("trials", 0),
            is_confirmed=tuning.get("revision", 1) > 1 and tuning["trials"] > 1,
            traffic={name: kept(matrix(name)) for name in TRAFFIC if name in found},
        )

    def first(self, count: int) -> "Curves":
        """Only instances 0 to `count` − 1."""
        if self.instances[-1] < count:
            return self
        kept = self.instances < count
        rows = {name: getattr(self, name)[kept] for name in ("instances", *_MATRICES, *_FINALS)}
        for field_name in ("metrics", "traffic"):
            rows[field_name] = {name: own[kept] for name, own in getattr(self, field_name).items()}
        return replace(self, **rows)

    def traffic_of(self, name: str) -> np.ndarray:
        """NaN for a game with a delay that an earlier release stored."""
        if name in self.traffic:
            return self.traffic[name]
        is_late = self.keys["delay"] or self.keys["delay_jitter"]
        return np.broadcast_to(np.nan if is_late else prompt_traffic(self.t)[name], self.loss.shape)

    @property
    def d(self) -> int:
        return self.keys["d"]

    @property
    def horizon(self) -> int:
        return int(self.t[-1])

    @property
    def oracle(self) -> np.ndarray:
        """Each game's total loss with the best action for each round."""
        return self.least[:, -1]

    @property
    def final(self) -> np.ndarray:
        """What ranks the cells of a problem: the final regret or, where there is none, the total loss."""
        return (self.regret if self.has_regret else self.loss)[:, -1]

    @property
    def title(self) -> str:
        return f"{self.labels['family']} d={self.d} T={self.horizon}"

    @property
    def variant(self) -> str:
        """What makes one learner's cells different algorithms: the version of a class, or kexp's prior."""
        return self.keys.get("learner.source") or self.keys.get("learner.prior", "").removeprefix("uniform")

    @property
    def form(self) -> str:
        """How kexp holds p_t; empty for other learners."""
        return self.keys.get("derived.net", "")

    @property
    def setting(self) -> str:
        """The learner with its keys, kexp's form, optpbco's branch, and what tuning chose."""
        chosen = [f"{key}={_short(self.keys[f'learner.{key}'])}" for key in self.searched]
        derived = (
            []
            if f"net={self.form}" in self.labels["learner"].replace(",", ")")
            else [self.form or self.keys.get("derived.branch")]
        )
        details = ", ".join(filter(None, [*derived, *chosen]))
        return self.labels["learner"] + (f": {details}" if details else "")

    @property
    def upper_bound(self) -> float | None:
        """The lemma's bound on the regret at the horizon, where all that it assumes holds."""
        keys = self.keys
        scales = (keys.get("learner.eta_scale"), keys.get("learner.delta_scale", 1), keys.get("learner.width_scale", 1))
        is_published = not self.searched and scales == (1, 1, 1)
        is_whole_net = self.form != "grid" or not (keys.get("learner.step") or keys.get("learner.orthant"))
        is_proven = self.form in ("", "grid", "particles") and is_whole_net and keys["model"] == "linear"
        is_covered = keys["adversary"] in _PROVEN_ADVERSARIES and not any(key.endswith("_target_") for key in keys)
        is_prompt = not (keys["delay"] or keys["delay_jitter"] or self.traffic)
        return keys.get("derived.upper_bound") if is_published and is_proven and is_covered and is_prompt else None

    @property
    def lower_bound(self) -> float | None:
        """Theorem 1's bound at the horizon, on its own instance."""
        is_hard = self.keys["adversary"] == "lower_bound" and self.keys.get("adversary.noise", 0) >= 0.25
        return min((self.d * self.horizon) ** 0.5, self.horizon**0.75) / 32 if is_hard else None


def _short(value: Any) -> str:
    return f"{value:.3g}".replace("e+0", "e") if isinstance(value, float) else str(value)


def _too_few_points(sample_sizes: np.ndarray, acceptance: np.ndarray) -> list[str]:
    poor = ((sample_sizes < _LEAST_SAMPLE_SIZE) | (acceptance < _LEAST_ACCEPTANCE))[:, -1]
    if poor.mean() <= 0.1:
        return []
    return [
        f"Too few particles: in {poor.sum()} of {len(poor)} games their effective number fell below "
        f"{_LEAST_SAMPLE_SIZE}, or under {_LEAST_ACCEPTANCE:.0%} of their moves were accepted. Raise learner.points."
    ]


def _sharing() -> Callable[[np.ndarray], np.ndarray]:
    """Read-only copies, of which equal ones are one. Cells repeat their rounds, their instances and their unknowns."""

    @lru_cache(32)
    def recent(shape: tuple[int, ...], dtype: np.dtype, content: bytes) -> np.ndarray:
        return np.ndarray(shape, dtype, content)

    return lambda array: recent(array.shape, array.dtype, array.tobytes())


def read_curves(store: Store, wanted: Mapping[str, int] | None = None) -> list[Curves]:
    """`wanted` limits the cells, and the instances of each."""
    stored = store.read_cells(wanted, partial(Curves.of, kept=_sharing()), _COLUMNS)
    cells = [replace(cell, is_superseded=True) if is_older else cell for cell, is_older in stored]
    cells = only(cells, wanted) if wanted else cells
    return sorted(
        cells, key=lambda cell: (cell.labels["family"], cell.d, cell.horizon, cell.labels["learner"], cell.id)
    )


def only(cells: list[Curves], wanted: Mapping[str, int]) -> list[Curves]:
    return [cell.first(wanted[cell.id]) for cell in cells if cell.id in wanted]


def group(cells: Iterable[Curves], key: Callable[[Curves], Hashable]) -> dict[Any, list[Curves]]:
    groups: dict[Any, list[Curves]] = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return groups


def by_problem(cells: Iterable[Curves]) -> list[list[Curves]]:
    return list(group(cells, lambda cell: cell.problem).values())


def on_shared_instances(cells: list[Curves], values: Callable[[Curves], np.ndarray]) -> np.ndarray:
    """A column for each cell, and a row for each instance that all these cells have."""
    if len({cell.instances.tobytes() for cell in cells}) == 1:
        return np.array([values(cell) for cell in cells]).T.copy()
    shared = sorted(set.intersection(*(set(cell.instances.tolist()) for cell in cells)))
    return np.column_stack([values(cell)[np.isin(cell.instances, shared)] for cell in cells])


def shared_finals(cells: list[Curves]) -> np.ndarray:
    return on_shared_instances(cells, lambda cell: cell.final)


def ranked(cells: list[Curves]) -> list[Curves]:
    """One problem's cells, the best first. They are judged on the same instances, as some are harder than others."""
    if len(cells) == 1:
        return cells
    finals = shared_finals(cells)
    means = finals.mean(axis=0) if len(finals) else [cell.final.mean() for cell in cells]
    return [cells[index] for index in np.argsort(means, kind="stable")]


def rivals(cells: Iterable[Curves]) -> list[list[Curves]]:
    """One problem's cells by algorithm, each list with its best setting first. Variants stay apart."""
    return [ranked(same) for same in group(cells, lambda cell: (cell.algorithm, cell.variant)).values()]


def best_of_each(cells: Iterable[Curves]) -> list[Curves]:
    return [same[0] for same in rivals(cells)]
