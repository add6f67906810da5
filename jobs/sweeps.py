"""What the studies share: run a sweep as a user would, and read its cells back."""

import subprocess
import sys

from pbco_dist.analysis.stats import Curves, Estimate, read_curves, show_estimate
from pbco_dist.config.sweep import make_sweep
from pbco_dist.store.store import Store


def run(output: str, *overrides: str) -> list[Curves]:
    """Cells that `output` already holds are not played again."""
    arguments = [*overrides, f"output={output}", "tracking.enabled=false"]
    subprocess.run([sys.executable, "-m", "pbco_dist.run", "-m", *arguments], check=True, stdout=subprocess.DEVNULL)
    wanted = {cell.id: cell.instances for cell in make_sweep(arguments, multirun=True).cells}
    return [cell.first(wanted[cell.id]) for cell in read_curves(Store.existing(output)) if cell.id in wanted]


def shown(estimate: Estimate, scale: float = 1.0) -> str:
    return show_estimate(Estimate(*(scale * value for value in estimate)).columns("x"), "x")


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
