"""A round with three actions beside one with a single action, in whole games at d = 10."""

import time

from pbco_dist.lab.config.sweep import make_sweep
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import play

ROUNDS = 1_000_000


def seconds(learner: str, m: int) -> tuple[float, float]:
    """Of the whole game, and of the learner and referee alone."""
    (cell,) = make_sweep([f"learner={learner}", f"m={m}", f"horizon={ROUNDS}"]).cells
    started = time.perf_counter()
    outcome = play(Job((cell,), range(1)))[cell.id]
    return time.perf_counter() - started, outcome.seconds


if __name__ == "__main__":
    for name in ("zero", "ogd", "flaxman", "newton"):
        pairs = [(seconds(name, 1), seconds(name, 3)) for _ in range(4)]
        one, three = (min(own) for own in zip(*pairs, strict=True))
        print(
            f"{name}: {1e9 * three[0] / ROUNDS:.0f} ns a round with m = 3, {three[0] / one[0]:.2f}x a scalar round. "
            f"Without the adversary, {three[1] / one[1]:.2f}x."
        )
