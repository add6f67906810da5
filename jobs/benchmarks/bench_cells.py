"""What the driver spends on a cell. Usage: bench_cells.py [CELLS [untracked]] [--beside CHECKOUT]

The command plays tiny cells, plays them again, and merges them into a new output. With `--beside`, the code in another
checkout, such as an earlier release's, does the same in turn.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil


class Cost(NamedTuple):
    driver: float  # seconds of CPU
    everyone: float  # with Ray's processes and the workers
    wall: float
    peak: int  # the driver's bytes


def measure(checkout: Path, module: str, *arguments: str) -> Cost:
    command, env = [sys.executable, "-P", "-m", f"pbco_dist.{module}", *arguments], {"PYTHONPATH": str(checkout)}
    started, seconds = time.monotonic(), {}
    driver = psutil.Popen(command, env=os.environ | env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak, has_ended = 0, False
    while not has_ended:
        time.sleep(0.25)
        has_ended = driver.status() == psutil.STATUS_ZOMBIE  # its times can still be read
        for process in (driver, *driver.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                seconds[process.pid] = sum(process.cpu_times()[:2])
        peak = max(peak, driver.memory_info().rss)
    if driver.wait():
        raise SystemExit(f"This failed: {' '.join(command)}")
    return Cost(seconds[driver.pid], sum(seconds.values()), time.monotonic() - started, peak)


def costs(checkout: Path, cells: int, is_tracked: bool) -> dict[str, Cost]:
    with tempfile.TemporaryDirectory() as folder:
        sweep = ["-m", "learner=ogd", "horizon=1000", "instances=5", f"tracking.enabled={is_tracked}"]
        measure(checkout, "run", *sweep, "seed=0,1", f"output={folder}/compiled")
        sweep += [f"seed=range({cells})", f"output={folder}/first"]
        found = {"run": measure(checkout, "run", *sweep), "rerun": measure(checkout, "run", *sweep)}
        return found | {"merge": measure(checkout, "cells", "merge", f"{folder}/merged", f"{folder}/first")}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cells", nargs="?", type=int, default=3000)
    parser.add_argument("untracked", nargs="?", choices=["untracked"])
    parser.add_argument("--beside", type=Path)
    options = parser.parse_args()
    ours = costs(Path(__file__).parents[2], options.cells, not options.untracked)
    theirs = costs(options.beside.resolve(), options.cells, not options.untracked) if options.beside else {}
    for name, own in ours.items():
        print(
            f"{name}: {own.wall:.1f} s. The driver: {own.driver:.1f} s of CPU, "
            f"{1e3 * own.driver / options.cells:.2f} ms a cell, {own.peak / 1e6:.0f} MB. "
            f"All processes: {own.everyone:.1f} s of CPU."
        )
        if other := theirs.get(name):
            print(
                f"  {own.driver / other.driver:.2f}x the other driver's {other.driver:.1f} s, and "
                f"{own.everyone / other.everyone:.2f}x the {other.everyone:.1f} s of all its processes"
            )


if __name__ == "__main__":
    main()
