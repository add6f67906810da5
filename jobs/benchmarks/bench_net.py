"""kexp's round on a net, against plain NumPy and against one in-place pass over the same weights."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pbco_dist import make_learner
from pbco_dist.core.action_sets import sample_ball

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import oracles


def median_seconds(step: Callable[[], Any], repeats: int) -> float:
    step()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        step()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def compare(title: str, d: int, plain_points: Callable[[], np.ndarray], **options: Any) -> None:
    rng = np.random.default_rng(0)
    optimum = sample_ball(rng, 1, d)[0]

    def compiled_round(learner: Any) -> None:
        x = sample_ball(rng, 1, d)[0]
        decision = learner.act(x)
        learner.observe(decision, (decision.action - optimum @ x) ** 2)

    def plain_round() -> None:
        x = sample_ball(rng, 1, d)[0]
        action, memo = plain.act(x, rng.random(2))
        plain.observe(memo, (action - optimum @ x) ** 2)

    # A high rate takes the general exponential; the paper's nearly always takes the short one.
    learner, eager = (make_learner("kexp", d, 10_000, eta_scale=scale, **options) for scale in (1, 1000))
    engine: Any = learner._player
    weights, derived = engine.state.part.weights, engine.plan.derived
    compiled = median_seconds(lambda: compiled_round(learner), 40)
    general = median_seconds(lambda: compiled_round(eager), 40)
    one_pass = median_seconds(lambda: np.multiply(weights, np.float32(1), out=weights), 40)
    plain = oracles.Kexp(plain_points(), derived["eta"], derived["epsilon"])
    numpy = median_seconds(plain_round, 5)
    per_point = 1e9 / weights.size
    print(
        f"{title}: {compiled * per_point:.2f} ns a point; NumPy {numpy * per_point:.1f} ({numpy / compiled:.0f}x); "
        f"{compiled / one_pass:.1f} in-place passes. At eta_scale=1000: {general * per_point:.2f} ns "
        f"({numpy / general:.0f}x, {general / one_pass:.1f} passes)",
        flush=True,
    )


if __name__ == "__main__":
    compare("grid d=7", 7, lambda: oracles.ball_grid(7, 7), net="grid")
    compare("sampled d=10", 10, lambda: sample_ball(np.random.default_rng(1), 2**20, 10), net="sampled", points=2**20)
    compare("grid d=8", 8, lambda: oracles.ball_grid(8, 8), net="grid")
