"""Means, paired ratios and fitted exponents, each with a 95% interval over instances."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import stdtrit

from pbco_dist.results.store import Record, Store

_RESAMPLES = 2000
Row = dict[str, Any]


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def columns(self, name: str) -> Row:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}


NO_ESTIMATE = Estimate(np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class Curves:
    """One cell's regret, by instance and then by recorded round."""

    id: str
    problem: str
    algorithm: str
    labels: dict[str, str]
    d: int
    planned: int
    upper_bound: float | None
    instances: np.ndarray
    t: np.ndarray
    regret: np.ndarray
    gap: float
    excess_risk: np.ndarray

    @classmethod
    def of(cls, record: Record, table: pa.Table) -> "Curves":
        instances = np.unique(table["instance"].to_numpy())

        def matrix(column: str) -> np.ndarray:
            return np.array(table[column].to_numpy()).reshape(len(instances), -1)

        return cls(
            record["cell"],
            record["problem"],
            record["config"]["learner"]["name"],
            record["labels"],
            record["config"]["d"],
            record["instances"],
            record["derived"].get("upper_bound"),
            instances,
            matrix("t")[0].copy(),
            matrix("regret"),
            float(matrix("comparator_gap").max()),
            matrix("excess_risk")[:, -1].copy(),
        )

    def first(self, count: int) -> "Curves":
        """Only instances 0 to `count` − 1."""
        kept = self.instances < count
        return replace(
            self, instances=self.instances[kept], regret=self.regret[kept], excess_risk=self.excess_risk[kept]
        )

    @property
    def horizon(self) -> int:
        return int(self.t[-1])

    @property
    def final(self) -> np.ndarray:
        return self.regret[:, -1]

    @property
    def title(self) -> str:
        return f"{self.labels['family']} d={self.d} T={self.horizon}"


def read_curves(store: Store) -> list[Curves]:
    cells = [Curves.of(*store.read_cell(parts)) for parts in store.parts().values()]
    return sorted(cells, key=lambda cell: (cell.labels["family"], cell.d, cell.horizon, cell.labels["learner"]))


def group(cells: Iterable[Curves], key: Callable[[Curves], Hashable]) -> dict[Any, list[Curves]]:
    groups: dict[Any, list[Curves]] = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return groups


def best_of_each(cells: list[Curves]) -> list[Curves]:
    """Of each algorithm's settings on one problem, the one with the least mean regret."""
    return [
        min(same, key=lambda cell: cell.final.mean()) for same in group(cells, lambda cell: cell.algorithm).values()
    ]


def band(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over the first axis, and its Student-t interval."""
    count, centre = len(values), values.mean(axis=0)
    half = stdtrit(count - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.nan
    return centre, centre - half, centre + half


def mean(values: np.ndarray) -> Estimate:
    return Estimate(*map(float, band(values)))


def bootstrap(samples: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> Estimate:
    """A statistic of the columns' means. Rows are instances, and are resampled whole, which keeps pairs."""
    count = len(samples)
    if count == 0:
        return NO_ESTIMATE
    with np.errstate(all="ignore"):
        value = float(statistic(samples.mean(axis=0)[None])[0])
        if count == 1 or not np.isfinite(value):
            return Estimate(value, np.nan, np.nan)
        rng, batch = np.random.default_rng(0), max(min(_RESAMPLES, 4_000_000 // samples.size), 1)
        means = [samples[rng.integers(count, size=(batch, count))].mean(axis=1) for _ in range(_RESAMPLES // batch)]
        low, high = np.percentile(statistic(np.concatenate(means)), [2.5, 97.5])
    return Estimate(value, float(low), float(high))


def paired_finals(cells: Sequence[Curves]) -> np.ndarray:
    """Final regrets on the instances that all these cells have, a column for each cell."""
    shared = sorted(set.intersection(*(set(cell.instances.tolist()) for cell in cells)))
    return np.column_stack([cell.final[np.isin(cell.instances, shared)] for cell in cells])


def ratio(cell: Curves, other: Curves) -> Estimate:
    return bootstrap(
        paired_finals([cell, other]),
        lambda means: np.where(means[:, 1] > 0, means[:, 0] / means[:, 1], np.nan),
    )


def exponent(sizes: Sequence[float] | np.ndarray, samples: np.ndarray) -> Estimate:
    """The slope of log mean regret against log size."""
    centred = np.log(sizes) - np.log(sizes).mean()
    return bootstrap(samples, lambda means: np.log(means) @ centred / (centred @ centred))


def summary_rows(cells: list[Curves]) -> list[Row]:
    zeros = {cell.problem: cell for cell in cells if cell.algorithm == "zero"}
    return [
        {
            "problem": cell.labels["family"],
            "d": cell.d,
            "horizon": cell.horizon,
            "learner": cell.labels["learner"],
            "instances": len(cell.instances),
            **mean(cell.final).columns("regret"),
            **(ratio(cell, zeros[cell.problem]) if cell.problem in zeros else NO_ESTIMATE).columns("to_zero"),
            **mean(cell.excess_risk).columns("excess_risk"),
            "upper_bound": cell.upper_bound or np.nan,
            "comparator_gap": cell.gap,
            "cell": cell.id,
        }
        for cell in cells
    ]


def exponent_rows(cells: list[Curves]) -> list[Row]:
    """In T across cells, in d across cells, and in t over the last tenfold of each longest game."""
    rows = []

    def add(cell: Curves, variable: str, fixed: str, sizes: Any, samples: np.ndarray) -> None:
        described = {
            "problem": cell.labels["family"],
            "learner": cell.labels["learner"],
            "in": variable,
            "at": fixed,
        }
        rows.append(
            {
                **described,
                "from": min(sizes),
                "to": max(sizes),
                **exponent(sizes, samples).columns("exponent"),
            }
        )

    for line in group(cells, lambda cell: (cell.labels["family"], cell.labels["learner"])).values():
        for d, same in group(line, lambda cell: cell.d).items():
            longest = max(same, key=lambda cell: cell.horizon)
            if len(same) > 1:
                add(longest, "T", f"d={d}", [cell.horizon for cell in same], paired_finals(same))
            elif longest.horizon >= 100:
                late = longest.t >= longest.horizon / 10
                add(
                    longest,
                    "t",
                    f"d={d} T={longest.horizon}",
                    longest.t[late].tolist(),
                    longest.regret[:, late],
                )
        for horizon, same in group(line, lambda cell: cell.horizon).items():
            if len(same) > 1:
                add(same[0], "d", f"T={horizon}", [cell.d for cell in same], paired_finals(same))
    return rows


def comparison_rows(cells: list[Curves]) -> list[Row]:
    rows = []
    for same in group(cells, lambda cell: cell.problem).values():
        ranked = sorted(best_of_each(same), key=lambda cell: cell.final.mean())
        for better, worse in itertools.combinations(ranked, 2):
            pairs = paired_finals([better, worse])
            rows.append(
                {
                    "problem": better.title,
                    "learner": better.labels["learner"],
                    "against": worse.labels["learner"],
                    **bootstrap(pairs, lambda means: means[:, 0] - means[:, 1]).columns("difference"),
                    **ratio(better, worse).columns("ratio"),
                    "wins": int((pairs[:, 0] < pairs[:, 1]).sum()),
                    "pairs": len(pairs),
                }
            )
    return rows


def show(value: float) -> str:
    if not np.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}".replace("1e+03", "1,000")


def show_estimate(row: Row, name: str) -> str:
    low, high = row[f"{name}_low"], row[f"{name}_high"]
    return show(row[name]) + (f" [{show(low)}, {show(high)}]" if np.isfinite(low) and low < high else "")
