"""What the studies share: run a sweep as the command does, and read its cells back."""

from collections.abc import Iterable

import numpy as np

from pbco_dist.analysis.curves import Curves, by_problem, read_curves
from pbco_dist.analysis.stats import Estimate
from pbco_dist.analysis.words import show_estimate
from pbco_dist.config.sweep import make_sweep
from pbco_dist.store.store import Store
from pbco_dist.sweep.running import run_sweep
from pbco_dist.terminal.progress import Progress


def run(output: str, overrides: str, *more: str) -> list[Curves]:
    """Cells that `output` already holds are not played again."""
    sweep = make_sweep([*overrides.split(), *more, "tracking.enabled=false"], multirun=True)
    ending = run_sweep(sweep, Store(output), Progress(is_brief=True), with_report=False)
    if len(ending.finished) < len(sweep.cells):
        raise SystemExit(
            f"The sweep did not finish: {ending.error or [failure.cause for _, failure in ending.failures]}"
        )
    return read_curves(ending.store, ending.finished)


def by_algorithm(cells: Iterable[Curves]) -> list[dict[str, Curves]]:
    """For each problem."""
    return [{cell.algorithm: cell for cell in same} for same in by_problem(cells)]


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def shown(estimate: Estimate, scale: float = 1.0) -> str:
    return show_estimate(Estimate(*(scale * value for value in estimate)).columns("x"), "x")


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
