"""Four processes share a learner, and are killed at random. Usage: kills.py [KILLS [ROUNDS_PER_KILL]]

Each writes down its ids, and which losses were acknowledged. One undisturbed process then plays as many rounds.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pbco_dist

_KNOBS = {"first": (0, 10), "second": (0, 10)}
_REQUEST = 0.02  # seconds that a request takes. Four processes make as many as the one that is four times as quick.


class Finding(NamedTuple):
    acknowledged: int
    lost: int
    repeated: int
    rounds: int
    regret: float  # a round
    versions: int


def regret(load: Any, first: Any, second: Any) -> Any:
    return abs(first - 10 * load) + abs(second - 3)


def work(folder: Path, pause: float) -> None:
    learner, rng = pbco_dist.open_learner(folder / "tuner.db", actions=_KNOBS), np.random.default_rng()
    notes = os.open(folder / "notes", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    while True:
        decision = learner.act({"load": (load := rng.random())})
        os.write(notes, f"made {decision.id}\n".encode())
        time.sleep(pause)
        learner.observe(decision.id, regret(load, **decision.action) + rng.normal(0, 0.5))
        os.write(notes, f"acknowledged {decision.id}\n".encode())


def trial(folder: Path, processes: int, kills: int, rounds: int) -> Finding:
    """The processes are forks of this one, in which the code is already compiled."""
    warm, rng = pbco_dist.make_learner("auto", actions=_KNOBS), np.random.default_rng()
    for load in rng.random(1100):
        warm.observe(decision := warm.act({"load": load}), regret(load, **decision.action))

    def started() -> Any:
        process = multiprocessing.get_context("fork").Process(target=work, args=(folder, _REQUEST * processes / 4))
        process.start()
        return process

    def noted(word: str) -> list[str]:
        lines = (folder / "notes").read_text().splitlines() if (folder / "notes").exists() else []
        return [line.split()[1] for line in lines if line.startswith(word)]

    running = [started() for _ in range(processes)]
    try:
        for moment in [*np.sort(rng.uniform(0, rounds, kills)), rounds]:
            while len(noted("acknowledged")) < moment:
                if not all(process.is_alive() for process in running):
                    raise RuntimeError("A process ended by itself.")
                time.sleep(rng.uniform(0, 0.04))
            (victim := running.pop(rng.integers(processes))).kill()
            victim.join()
            running.append(started())
    finally:
        for process in running:
            process.kill()
            process.join()
    with pbco_dist.open_learner(folder / "tuner.db") as learner:
        history, versions = learner.history().to_pandas(), learner.models()[-1]["version"]
    made, acknowledged, ids = noted("made"), noted("acknowledged"), history["id"].tolist()
    repeated = len(made) - len(set(made)) + len(ids) - len(set(ids))
    mean = regret(*(history[name][:rounds] for name in ("load", *_KNOBS))).mean()
    return Finding(len(acknowledged), len(set(acknowledged) - set(ids)), repeated, len(ids), float(mean), versions)


if __name__ == "__main__":
    kills, spacing = (int(word) for word in [*sys.argv[1:], *("200", "40")[len(sys.argv) - 1 :]])
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        print(killed := trial(Path(first), 4, kills, kills * spacing), flush=True)
        print(alone := trial(Path(second), 1, 0, kills * spacing))
    print(f"{killed.regret / alone.regret:.2f} times the regret of one process")
