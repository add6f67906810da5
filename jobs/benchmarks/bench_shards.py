"""Two shards against one at d = 8, beside two controls that show what this machine's second core can give.

All take turns, a few rounds at a time, so that a shared machine's changes of pace hit each alike.
"""

import contextlib
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from types import SimpleNamespace
from typing import Any

import numpy as np

from pbco_dist.core.action_sets import sample_ball
from pbco_dist.core.streams import Key
from pbco_dist.lab.cluster import runtime
from pbco_dist.lab.cluster.placement import this_machine
from pbco_dist.lab.cluster.shards import Shard, ShardedPart, sharded_engine
from pbco_dist.lab.config.sweep import make_sweep
from pbco_dist.lab.games.cell import Cell
from pbco_dist.serving.contexts import Vectors
from pbco_dist.serving.learner import Learner

TURNS, ROUNDS = 60, 5
Step = Callable[[], Any]


def _serve(connection: Connection) -> None:
    shard = Shard()
    with contextlib.suppress(EOFError):
        while True:
            method, arguments = connection.recv()
            connection.send(getattr(shard, method)(*arguments))


class PipedShard:
    """Looks like an actor, but is a bare process behind a pipe, so a call costs next to nothing."""

    def __init__(self) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs,), daemon=True).start()

    def __getattr__(self, method: str) -> Any:
        def remote(*arguments: Any) -> Connection:
            self._connection.send((method, arguments))
            return self._connection

        return SimpleNamespace(remote=remote)


def receive(pipes: Any) -> Any:
    return [pipe.recv() for pipe in pipes] if isinstance(pipes, list) else pipes.recv()


def kexp_round(cell: Cell, shards: list[Any], get: Callable[[Any], Any]) -> Step:
    net, key, rng = cell.plan().net, Key(0, 0), np.random.default_rng(0)
    assert net is not None
    learner = Learner(sharded_engine(cell, key, ShardedPart(shards, get, net, key)), Vectors(cell.problem.setting.d))

    def step() -> None:
        x = sample_ball(rng, 1, cell.problem.setting.d)[0]
        decision = learner.act(x)
        learner.observe(decision, (decision.action - x[0] / 2) ** 2)

    return step


def memory_pass(points: int, threads: int) -> Step:
    pool, pieces = ThreadPoolExecutor(threads), np.array_split(np.ones(points, np.float32), threads)
    return lambda: list(pool.map(lambda piece: np.multiply(piece, np.float32(1), out=piece), pieces))


def compare(pairs: dict[str, list[Step]]) -> None:
    steps, times = list(pairs.values()), np.zeros((TURNS + 1, len(pairs), 2))
    for turn, pair, which in np.ndindex(times.shape):
        started = time.perf_counter()
        for _ in range(ROUNDS):
            steps[pair][which]()
        times[turn, pair, which] = (time.perf_counter() - started) / ROUNDS
    for title, (one, two) in zip(pairs, 1e3 * times[1:].mean(axis=0), strict=True):
        print(f"{title}: one {one:.1f} ms, two {two:.1f} ms: {one / two:.2f}x")


def main() -> None:
    (cell,) = make_sweep(["learner=kexp", "learner.net=grid", "d=8"]).cells
    with runtime.connected(None, this_machine(2), []):
        import ray

        from pbco_dist.lab.cluster.actors import ShardActor

        actor: Any = ShardActor
        counts = (1, 2)
        compare(
            {
                "a round on Ray's shards": [
                    kexp_round(cell, [actor.remote() for _ in range(n)], ray.get) for n in counts
                ],
                "a round on piped shards": [
                    kexp_round(cell, [PipedShard() for _ in range(n)], receive) for n in counts
                ],
                "an in-place pass on threads": [memory_pass(cell.derived()["points"], n) for n in counts],
            }
        )


if __name__ == "__main__":
    main()
