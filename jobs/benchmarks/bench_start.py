"""Start-up, compilation and the adaptive adversary, against bare Ray. Usage: bench_start.py [tiny] [adaptive] [cold]"""

import os
import re
import subprocess
import sys
import tempfile
import time

_BARE_RAY = """
import os, pathlib, sys, time
home = pathlib.Path(os.environ["HOME"])
(home / "ray_bootstrap_config.yaml").write_text("{}")
import ray
ray.init(address="local", num_cpus=2, include_dashboard=False, logging_level="ERROR", _temp_dir=str(home))
actor = ray.remote(type("Actor", (), {"answer": lambda self: 1}))
actors = [actor.remote(), actor.remote()]
ray.get([own.answer.remote() for own in actors])
print(time.time())
"""
_SIMULATE = """
import time, pbco_dist
for seed in (0, 1):
    pbco_dist.simulate(learner="ogd", horizon=100, instances=1, seed=seed, workers=0).summary()
    print(time.time())
"""


def python(*arguments: str, **variables: str) -> tuple[float, str]:
    """When it started, and what it printed."""
    started = time.time()
    done = subprocess.run(
        [sys.executable, *arguments], env=os.environ | variables, check=True, capture_output=True, text=True
    )
    return started, done.stdout


def bare_ray() -> float:
    """A new process, up to two actors' first answers."""
    from pbco_dist.lab.cluster.runtime import LOOPBACK, QUIET

    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home:
        started, printed = python("-c", _BARE_RAY, HOME=home, **QUIET, **LOOPBACK)
    return float(printed.split()[-1]) - started


def command(*overrides: str, **variables: str) -> float:
    with tempfile.TemporaryDirectory() as output:
        started, _ = python("-m", "pbco_dist.run", *overrides, f"output={output}", **variables)
        return time.time() - started


def tiny(bare: float) -> None:
    for _ in range(2):  # the first warms the cache
        started, printed = python("-c", _SIMULATE)
        whole = command("learner=ogd", "horizon=100", "instances=1")
    first, second = map(float, printed.split())
    print(f"simulate in a new process: {first - started:.2f} s, {(first - started) / bare:.2f}x bare Ray")
    print(f"a second call: {second - first:.3f} s, {(second - first) / (first - started):.3f}x the first")
    print(f"the command: {whole:.1f} s, {whole / bare:.2f}x bare Ray")


def adaptive(_bare: float) -> None:
    game = ("learner=ogd", "horizon=1e4", "instances=50")
    command(*game, "adversary=adaptive", "instances=1", "workers=0", "tracking.enabled=false")
    plain, reacting = command(*game), command(*game, "adversary=adaptive")
    found = re.search(
        r"(\d+):(\d\d):(\d\d) in all", python("-m", "pbco_dist.run", *game, "adversary=adaptive", "dry_run=true")[1]
    )
    assert found
    planned = 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3])
    print(f"adaptive {reacting:.1f} s, realizable {plain:.1f} s: {reacting / plain:.2f}x. The dry run says {planned} s")


def cold(bare: float) -> None:
    """A short horizon compiles the same code, and leaves less noise in the difference. So does the best of three."""
    pairs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            pairs.append([command("+sweep=dims", "horizon=100", PBCO_DIST_CACHE=cache) for _ in range(2)])
        print("cold {:.1f} s, warm {:.1f} s".format(*pairs[-1]), flush=True)
    first, second = map(min, zip(*pairs, strict=True))
    print(f"a cold cache adds {first - second:.1f} s to dims: {(first - second) / bare:.2f}x bare Ray")


if __name__ == "__main__":
    seconds = min(bare_ray() for _ in range(2))
    print(f"bare Ray: {seconds:.1f} s", flush=True)
    for benchmark in (tiny, adaptive, cold):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark(seconds)
