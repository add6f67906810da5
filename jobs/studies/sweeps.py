"""What the studies share: run a sweep as the command does, and read its cells back."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pbco_dist.lab.analysis.curves import Curves, by_problem, read_curves
from pbco_dist.lab.analysis.stats import Estimate
from pbco_dist.lab.analysis.words import show_estimate
from pbco_dist.lab.config.sweep import Sweep, make_sweep
from pbco_dist.lab.progress import Progress
from pbco_dist.lab.store.store import Store
from pbco_dist.lab.sweep.running import run_sweep


def run(output: str, overrides: str, *more: str) -> list[Curves]:
    """Cells that `output` already holds are not played again."""
    return _finished(output, _sweep(overrides, *more))


def run_together(output: str, lines: Iterable[str]) -> list[Curves]:
    """Several commands' cells as one sweep."""
    sweeps = [_sweep(line) for line in lines]
    return _finished(
        output, replace(sweeps[0], cells=list({own.id: own for one in sweeps for own in one.cells}.values()))
    )


def _sweep(overrides: str, *more: str) -> Sweep:
    return make_sweep([*overrides.split(), *more, "tracking.enabled=false"], multirun=True)


def _finished(output: str, sweep: Sweep) -> list[Curves]:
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
