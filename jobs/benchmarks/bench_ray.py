"""Sweeps on an embedded Ray. Usage: bench_ray.py {workers,calls,giant,lockstep,checkpoints,memory}…

"Play" is the time from the first job that is ready to the last that is stored, so start-up is left aside.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from pbco_dist.lab.cluster import runtime
from pbco_dist.lab.cluster.jobs import make_tasks
from pbco_dist.lab.cluster.placement import this_machine
from pbco_dist.lab.config.sweep import make_sweep
from pbco_dist.lab.games import match

GRID = ("learner=kexp", "learner.net=grid", "instances=1")


def _instrumented(result: str, overrides: list[str]) -> None:
    """In a process of its own: the sweep as the command runs it, with a clock on the ledger and on saving."""
    from pbco_dist.lab.progress import Progress
    from pbco_dist.lab.store.folder import Folder
    from pbco_dist.lab.store.ledger import Ledger
    from pbco_dist.lab.store.store import Store
    from pbco_dist.lab.sweep.running import run_sweep

    stamps: list[float] = []
    saves: list[float] = []

    def stamping(method: Any) -> Any:
        def stamped(*arguments: Any) -> None:
            stamps.append(time.monotonic())
            method(*arguments)

        return stamped

    runtime.import_ray()
    from pbco_dist.lab.cluster.crew import Crew

    save, put, carried = Crew.save, Folder.put, [0]

    def counted_put(folder: Any, name: str, content: bytes, *others: Any) -> None:
        carried[0] += len(content) * name.startswith("checkpoints/")
        put(folder, name, content, *others)

    async def timed_save(*arguments: Any) -> Any:
        started = time.monotonic()
        saved = await save(*arguments)
        saves.append(time.monotonic() - started)
        return saved

    for owner, name, method in (
        (Ledger, "placed", stamping(Ledger.placed)),
        (Ledger, "finish", stamping(Ledger.finish)),
        (Crew, "save", timed_save),
        (Folder, "put", counted_put),
    ):
        setattr(owner, name, method)
    sweep = make_sweep(overrides, multirun=True)
    assert len(run_sweep(sweep, Store(sweep.output), Progress()).finished) == len(sweep.cells)
    Path(result).write_text(json.dumps({"play": stamps[-1] - stamps[0], "saves": saves, "carried": carried[0]}))


def measure(*overrides: str, field: str = "VmHWM") -> dict[str, Any]:
    """Times, and the peak resident memory of the driver and, added up, of each kind of actor."""
    peaks: dict[str, dict[int, int]] = {"driver": {}, "ShardActor": {}, "LearnerActor": {}, "AdversaryActor": {}}
    with tempfile.TemporaryDirectory() as folder:
        arguments = [f"{folder}/result", *overrides, f"output={folder}/out", "tracking.enabled=false"]
        started = time.monotonic()
        driver = psutil.Popen([sys.executable, __file__, "--instrumented", *arguments], stdout=subprocess.DEVNULL)
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error, OSError, IndexError):
                for process in [driver, *driver.children(recursive=True)]:
                    kind = "driver" if process is driver else "".join(process.cmdline())[5:].split(".")[0]
                    if kind in peaks:
                        status = Path(f"/proc/{process.pid}/status").read_text()
                        size = 1024 * int(status.split(f"{field}:")[1].split()[0])
                        peaks[kind][process.pid] = max(size, peaks[kind].get(process.pid, 0))
            time.sleep(0.5)
        found = json.loads(Path(folder, "result").read_text())
    return {**found, "wall": time.monotonic() - started, **{kind: sum(own.values()) for kind, own in peaks.items()}}


def workers() -> None:
    overrides = ["learner=kexp", "d=5", "loss=squared,absolute", "instances=200"]
    sweep = make_sweep(overrides, multirun=True)
    tasks = make_tasks({cell: set(range(cell.instances)) for cell in sweep.cells}, [], [this_machine(1)], sweep.options)
    match.play(tasks[0].job)
    started = time.monotonic()
    for task in tasks:
        match.play(task.job)
    alone, shared = time.monotonic() - started, measure(*overrides, "workers=2")["play"]
    print(f"one process without Ray {alone:.1f} s; two workers {shared:.1f} s: {alone / shared:.2f}x")


def calls() -> None:
    """With a tiny net a round is all calls."""
    counts = (2, 4, 6)
    times = [measure(*GRID, "d=4", "horizon=1000", f"learner.shards={count}")["play"] for count in counts]
    each, fixed = np.polyfit(counts, times, 1)
    print(f"ms a round for {counts} shards: {np.round(times, 2)}; fit {fixed:.2f} + {each:.2f} a shard")


def giant() -> None:
    base = measure(*GRID, "d=4", "horizon=400", "learner.shards=2")["ShardActor"]
    for net in (["d=8"], ["d=10", "learner.orthant=true"], ["d=9"]):
        overrides = [*GRID, *net, "horizon=100", "learner.shards=2"]
        points, found = make_sweep(overrides).cells[0].derived()["points"], measure(*overrides)
        print(
            f"{' '.join(net)}: {points:,} points, 100 rounds in {found['play']:.1f} s; shards peak at "
            f"{found['ShardActor'] / 1e9:.2f} GB, {(found['ShardActor'] - base) / points:.2f} bytes a point above base"
        )


def lockstep() -> None:
    for instances in (1, 50):
        rate = 10_000 / measure("learner=ogd", "lockstep=true", "horizon=1e4", f"instances={instances}")["play"]
        print(f"lockstep, {instances} instance(s): {rate:,.0f} rounds a second, {rate * instances:,.0f} actions")


def checkpoints() -> None:
    for title, overrides in (
        ("newton d=40, every second", ["learner=newton", "d=40", "horizon=1e7", "instances=1", "checkpoint_seconds=1"]),
        ("grid d=8, default interval", [*GRID, "d=8", "horizon=4000", "learner.shards=2"]),
    ):
        found = measure(*overrides)
        saving = sum(found["saves"])
        print(
            f"{title}: {len(found['saves'])} checkpoints took {saving:.2f} of {found['play']:.0f} s, "
            f"{saving / found['play']:.1%}. "
            f"Of each, the driver wrote {found['carried'] / len(found['saves']):,.0f} bytes."
        )


def memory() -> None:
    """Private memory. Resident memory also counts the pages touched in Ray's object store, whose size is fixed."""
    for horizon in ("1e5", "1e6"):
        found = measure("learner=ogd,newton", "d=40", "instances=1", f"horizon={horizon}", "workers=1", field="RssAnon")
        print(
            f"T={horizon}:",
            ", ".join(f"{kind} {found[kind] / 1e6:.0f} MB" for kind in ("driver", "LearnerActor", "AdversaryActor")),
        )


if __name__ == "__main__":
    benchmarks = {run.__name__: run for run in (workers, calls, giant, lockstep, checkpoints, memory)}
    if sys.argv[1:2] == ["--instrumented"]:
        _instrumented(sys.argv[2], sys.argv[3:])
    elif set(sys.argv[1:]) <= benchmarks.keys():
        for chosen in sys.argv[1:] or benchmarks:
            benchmarks[chosen]()
    else:
        sys.exit(__doc__)
