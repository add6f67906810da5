"""A user's learner, batched and one game at a time, beside our compiled ogd. All play through `simulate`."""

import runpy
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from pbco_dist import simulate

OWN = Path(__file__).parents[2] / "docs" / "examples" / "own"
INSTANCES, HORIZON, KEYS = 200, 10_000, {"rate": 0.1, "spread": 0.05}


def timed(learner: Any, horizon: int = HORIZON) -> tuple[float, np.ndarray]:
    """Microseconds for a game's round, and the regrets."""
    started = time.perf_counter()
    table = simulate(learner=learner, instances=INSTANCES, horizon=horizon, workers=0).table
    return (time.perf_counter() - started) / (INSTANCES * horizon) * 1e6, table["regret"].to_numpy()


if __name__ == "__main__":
    twin = {"name": runpy.run_path(str(OWN / "two_sided.py"))["TwoSided"], **KEYS}
    batched = {"name": runpy.run_path(str(OWN / "two_sided_batch.py"))["TwoSidedBatch"], **KEYS}
    for learner in ("ogd", twin, batched):
        timed(learner, 10)
    pairs = [(timed("ogd")[0], timed(batched)[0]) for _ in range(5)]
    (alone, expected), (together, found) = timed(twin), timed(batched)
    print(f"one game at a time: {alone:.2f} µs a round. Batched: {together:.2f} µs, {alone / together:.0f}x as fast.")
    ratio, ogd = median(ours / ogd for ogd, ours in pairs), median(ogd for ogd, _ in pairs)
    print(f"Batched takes {ratio:.2f}x the time of ogd, which takes {ogd:.2f} µs.")
    print(f"The largest relative difference of the twins' regrets: {np.abs(found / expected - 1).max():.1g}")
