"""Tune seven zstd parameters for the least size within a time budget. Usage: zstd_budget.py [ROUNDS [SEED]]

It compresses the files of Python's standard library, and needs the package `zstandard`.
"""

import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import zstandard

import pbco_dist

rounds, seed = (int(word) for word in [*sys.argv[1:], *("10000", "0")[len(sys.argv) - 1 :]])
rng = np.random.default_rng(seed)
library = Path(sysconfig.get_path("stdlib"))
paths = [path for pattern in ("*.py", "*/*.py", "lib-dynload/*") for path in sorted(library.glob(pattern))]
files = [(path.suffix, data) for path in paths if len(data := path.read_bytes()[:131_072]) > 4096]


def whole(low, high):
    return {"range": (low, high), "integer": True}


knobs = {
    "strategy": whole(1, 9),
    "window_log": whole(12, 18),
    "hash_log": whole(10, 18),
    "chain_log": whole(10, 18),
    "search_log": whole(1, 7),
    "min_match": whole(3, 7),
    "target_length": {"choices": [0, 4, 16, 64, 256]},
}
level_3 = zstandard.ZstdCompressionParameters.from_level(3, source_size=131_072)
default = {name: getattr(level_3, name) for name in knobs}


def compress(data, setting):
    """The share of the size that is left, and the milliseconds of CPU time."""
    started = time.thread_time()
    packed = zstandard.ZstdCompressor(compression_params=zstandard.ZstdCompressionParameters(**setting)).compress(data)
    return len(packed) / len(data), 1000 * (time.thread_time() - started)


budget = 5 * np.mean([compress(data, default)[1] for _, data in files])
learner = pbco_dist.make_learner("auto", actions=knobs, default=default, control=0.1, limits={"ms": budget}, seed=seed)
found = []
for index in rng.integers(len(files), size=rounds):
    kind, data = files[index]
    decision = learner.act({"kind": kind, "kilobytes": len(data) / 1000})
    share, ms = compress(data, decision.action)
    learner.observe(decision, share, outcomes={"ms": ms})
    found.append((share, ms, compress(data, default)[0]))  # the last only to check the status

print(learner.status())
share, ms, with_default = np.mean(found, axis=0)
print(f"In truth: {1 - share / with_default:.1%} smaller than level 3, in {ms / budget:.2f} of the budget.")
