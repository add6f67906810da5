"""A game on particles, against its NumPy twin and against its bare matrix products, on one thread."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pbco_dist import make_learner
from pbco_dist.core.action_sets import sample_ball

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import oracles

D, ROUNDS, KEYS = 40, 10_000, {"net": "particles", "points": 1024, "eta_scale": 64}


def main() -> None:
    rng = np.random.default_rng(0)
    contexts, optimum = sample_ball(rng, ROUNDS, D), sample_ball(rng, 1, D)[0]
    warm, learner = (make_learner("kexp", D, ROUNDS, **KEYS) for _ in range(2))  # type: ignore[arg-type]
    warm.observe(warm.act(contexts[0]), 1.0)
    products = [0]

    def predict(points: Any, x: Any) -> Any:
        products[0] += len(points) * x.size // D
        return points @ x

    twin, started = oracles.twin_of_particles(learner, dtype=np.float32, predict=predict), time.perf_counter()
    for x in contexts:
        decision = learner.act(x)
        learner.observe(decision, (decision.action - optimum @ x) ** 2)
    ours, started = time.perf_counter() - started, time.perf_counter()
    for x in contexts:
        action, memo = twin.act(x, rng.random(2))
        twin.observe(memo, (action - optimum @ x) ** 2)
    plain = time.perf_counter() - started
    points, block, started = twin.points, contexts[:128].T.astype(np.float32), time.perf_counter()
    for _ in range(products[0] // (128 * len(points))):
        points @ block
    bare = time.perf_counter() - started
    print(f"compiled {ours:.2f} s; NumPy {plain:.2f} s, {plain / ours:.1f}x; its matrix products alone {bare:.2f} s")
    print(f"resamplings: {learner._player.health()['resamplings']:.0f} and {twin.resamplings}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
