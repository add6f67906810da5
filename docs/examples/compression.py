"""Choose zlib's level for each piece of a file, so that it is compressed and sent in the least time.

The compression is real and is timed. The pieces come from Python's own library: source, byte code and binaries.
"""

import sys
import sysconfig
import time
import zlib
from pathlib import Path

import numpy as np

import pbco_dist

ROUNDS, PIECE, DEFAULT = int(sys.argv[1]) if sys.argv[1:] else 12_000, 16_384, 6
rng = np.random.default_rng(0)
library = Path(sysconfig.get_path("stdlib"))
patterns = ("*.py", "__pycache__/*.pyc", "lib-dynload/*.so")
kinds = [[path for path in sorted(library.glob(own)) if path.stat().st_size > PIECE] for own in patterns]
kinds = [paths for paths in kinds if paths]


def job():
    paths = kinds[rng.integers(len(kinds))]
    path = paths[rng.integers(len(paths))]
    with path.open("rb") as file:
        file.seek(int(rng.integers(path.stat().st_size - PIECE)))
        return file.read(PIECE), {"kind": path.suffix, "link_mb_per_s": 10 ** rng.uniform(1, 3)}


def microseconds(piece, context, level):
    started = time.thread_time()
    size = len(zlib.compress(piece, int(level)))
    return 1e6 * (time.thread_time() - started) + size / context["link_mb_per_s"]


learner = pbco_dist.make_learner("auto", action_range=(0, 9), integer=True)
learnt, every_level = [], []
for step in range(ROUNDS):
    piece, context = job()
    decision = learner.act(context)
    learner.observe(decision, cost := microseconds(piece, context, decision.action))
    if step >= ROUNDS * 7 // 8:  # for comparison only: the learner is not told these
        learnt.append(cost)
        every_level.append([microseconds(piece, context, level) for level in range(10)])

fixed = np.mean(every_level, axis=0)
print(f"mean µs: {np.mean(learnt):.0f} learnt, {fixed[DEFAULT]:.0f} at zlib's default, ", end="")
print(f"{fixed.min():.0f} at the best fixed level ({fixed.argmin()})")
for speed in (12, 500):
    print(f"source on a link of {speed} MB/s: level {learner.predict({'kind': '.py', 'link_mb_per_s': speed}):.0f}")
