"""auto: its speed, pauses and memory. Usage: bench_auto.py [round] [knobs] [short] [fit] [command] [memory]

It needs the `bench` extra.
"""

import math
import subprocess
import sys
import tempfile
import time
from functools import partial
from statistics import median

import lightgbm
import numpy as np
import psutil
from bench_library import CONTEXTS, ROUNDS, TARGETS, D, peer_loop, seconds

from pbco_dist import Learner, make_learner

CURVED = TARGETS + 3 * CONTEXTS[:, 0] * CONTEXTS[:, 1]
NOISE = np.random.default_rng(0)
REPEATS = 5


def _play(learner: Learner, targets: np.ndarray, rounds: int, is_timed: bool = False) -> float:
    """Returns the longest `act`, if timed."""
    noise, longest = NOISE.normal(0, 0.1, rounds).tolist(), 0.0
    for x, target, own in zip(CONTEXTS[:rounds], targets[:rounds].tolist(), noise, strict=True):
        started = time.perf_counter() if is_timed else 0.0
        decision = learner.act(x)
        if is_timed:
            longest = max(longest, time.perf_counter() - started)
        learner.observe(decision, abs(decision.action - target) + own)
    return longest


def _beside_the_peer(targets: np.ndarray, rounds: int) -> tuple[float, float]:
    """Medians of our seconds a round, and of their ratio to the peer's. The two take turns, as the pace varies."""
    pairs = [
        (seconds(partial(_play, make_learner("auto", D), targets, rounds)) / rounds, seconds(peer_loop) / ROUNDS)
        for _ in range(REPEATS)
    ]
    return median(ours for ours, _ in pairs), median(ours / peer for ours, peer in pairs)


def a_round() -> None:
    _play(make_learner("auto", D), CURVED, 3000)
    for name, targets in (("linear", TARGETS), ("with an interaction", CURVED)):
        for rounds in (10_000, 100_000, 500_000):
            ours, ratio = _beside_the_peer(targets, rounds)
            print(f"{name}, {rounds:,} rounds: {ours * 1e6:.1f} µs a round, {ratio:.2f}x Vowpal Wabbit's time")
        print(f"  the longest pause: {_play(make_learner('auto', D), targets, 500_000, True):.2f} s", flush=True)


def _play_knobs(learner: Learner, rounds: int) -> None:
    noise, ideals = NOISE.normal(0, 0.1, rounds).tolist(), (CONTEXTS[:rounds, :4] + TARGETS[:rounds, None] / 2).tolist()
    for x, own, jitter in zip(CONTEXTS[:rounds], ideals, noise, strict=True):
        decision = learner.act(x)
        learner.observe(decision, math.dist(values := decision.action.values(), own[: len(values)]) + jitter)


def knobs() -> None:
    def make(count: int) -> Learner:
        return make_learner("auto", D, actions={f"knob {place}": (-2, 2) for place in range(count)})

    _play_knobs(make(4), 3000)
    for rounds in (20_000, 200_000):
        pairs = [[seconds(partial(_play_knobs, make(count), rounds)) / rounds for count in (1, 4)] for _ in range(3)]
        ratio, four = median(four / one for one, four in pairs), median(four for _, four in pairs)
        print(
            f"{rounds:,} rounds: {four * 1e6:.1f} µs a round with four knobs, {ratio:.2f}x the time with one",
            flush=True,
        )
    learner = make(4)
    for quarter in range(1, 5):
        _play_knobs(learner, 250_000)
        print(f"  after {250_000 * quarter:,} rounds: {psutil.Process().memory_info().rss / 1e6:.0f} MB", flush=True)


def short() -> None:
    for rounds in (300, 500):
        ours = seconds(partial(_play, make_learner("auto", D, rounds), CURVED, rounds)) / rounds
        long = seconds(partial(_play, make_learner("auto", D), CURVED, rounds)) / rounds
        print(f"a game of {rounds} rounds: {ours * 1e3:.1f} ms a round, {ours / long:.0f}x as long as with no horizon")


def _log() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random((1_000_000, 12))
    actions = rng.normal(50, 15, len(x)).clip(0, 100)
    losses = np.abs(actions - 30 - 20 * x[:, 0] - 30 * x[:, 1] * x[:, 2]) + rng.normal(0, 3, len(x))
    return x, actions, losses


def fit() -> None:
    x, actions, losses = _log()
    make_learner("auto", action_range=(0, 100)).fit(x[:3000], actions[:3000], losses[:3000])
    data = np.column_stack([x, actions])
    trees = seconds(lambda: lightgbm.train({"verbosity": -1}, lightgbm.Dataset(data, losses)))
    ours = seconds(lambda: make_learner("auto", action_range=(0, 100)).fit(x, actions, losses))
    print(f"fit on 10^6 x 12: {ours:.1f} s, {ours / trees:.2f}x LightGBM's default fit on all cores ({trees:.1f} s)")


def command() -> None:
    import pyarrow as pa
    import pyarrow.csv

    x, actions, losses = _log()
    with tempfile.TemporaryDirectory() as folder:
        columns = {f"x{place}": own.round(4) for place, own in enumerate(x.T)}
        pyarrow.csv.write_csv(pa.table({**columns, "a": actions.round(3), "y": losses.round(3)}), f"{folder}/log.csv")
        words = [f"{folder}/log.csv", "--action", "a", "--loss", "y", "--output", folder, "--replace"]
        run = partial(subprocess.run, [sys.executable, "-P", "-m", "pbco_dist.learn", *words], capture_output=True)
        ours = min(seconds(partial(run, check=True)) for _ in range(2))
    trees = seconds(lambda: lightgbm.train({"verbosity": -1}, lightgbm.Dataset(np.column_stack([x, actions]), losses)))
    print(f"the command on 10^6 x 12: {ours:.1f} s, {ours / trees:.2f}x LightGBM's default fit ({trees:.1f} s)")


def memory() -> None:
    learner = make_learner("auto", D)
    for million in range(1, 11):
        for _ in range(2):
            _play(learner, TARGETS, 500_000)
        if million in (1, 3, 10):
            print(f"after {million} million rounds: {psutil.Process().memory_info().rss / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    for title, benchmark in (
        ("round", a_round),
        ("knobs", knobs),
        ("short", short),
        ("fit", fit),
        ("command", command),
        ("memory", memory),
    ):
        if title in sys.argv[1:] or not sys.argv[1:]:
            benchmark()
