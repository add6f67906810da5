"""A shared learner and its server. Usage: bench_service.py calls|server"""

import contextlib
import http.client
import json
import multiprocessing
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from pbco_dist import Learner, make_learner, open_learner

KNOBS, FULL = dict.fromkeys("abcd", (0, 1)), 131_072
RNG = np.random.default_rng(0)


def loss(x: np.ndarray, action: dict[str, float]) -> float:
    return float(np.linalg.norm([*action.values()] - x[:4] * x[4]) + RNG.normal(0, 0.1))


def timed(learner: Learner, rounds: int) -> np.ndarray:
    """By round: the seconds of `act`, and of `observe`."""
    found = np.empty((rounds, 2))
    for row, x in zip(found, RNG.random((rounds, 10)), strict=True):
        started, decision, acted = time.perf_counter(), learner.act(x), time.perf_counter()
        told, observing = loss(x, decision.action), time.perf_counter()
        learner.observe(decision, told)
        row[:] = acted - started, time.perf_counter() - observing
    return found


def optuna_round(folder: str) -> float:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, found = (
        optuna.create_study(storage=f"sqlite:///{folder}/study.db", sampler=optuna.samplers.RandomSampler()),
        [],
    )
    for _ in range(200):
        started = time.perf_counter()
        study.tell(study.ask(dict.fromkeys(KNOBS, optuna.distributions.FloatDistribution(0, 1))), 1.0)
        found.append(time.perf_counter() - started)
    return float(np.median(found))


def calls() -> None:
    """Each plays on from a full history, through at least one refit."""
    timed(plain := make_learner("auto", actions=KNOBS), FULL)
    with tempfile.TemporaryDirectory() as folder, open_learner(f"{folder}/tuner.db", start=plain) as shared:
        shared.status()  # it waits until the history is loaded
        before, after, peer = timed(plain, 100_000), timed(shared, 100_000), optuna_round(folder)
        sizes = sum(path.stat().st_size for path in Path(folder).glob("tuner.db*"))
        print(f"{shared.models()[-1]['version'] - 1} models were stored. The files have {sizes / 1e6:.0f} MB.")
    (pause, _), (longest, observing) = before.max(axis=0), after.max(axis=0)
    usual, median = (float(np.median(own.sum(axis=1))) for own in (before, after))
    print(f"The longest act: {1e3 * longest:.1f} ms, 1/{pause / longest:.0f} of the in-memory learner's {pause:.2f} s")
    print(
        f"The longest observe: {1e3 * observing:.1f} ms. 99.9% of acts: {1e3 * np.quantile(after[:, 0], 0.999):.1f} ms"
    )
    print(f"A round: {1e6 * median:.0f} µs, {median / usual:.1f}x in memory, {peer / median:.0f}x as fast as Optuna")


def _empty_server(listener: socket.socket) -> None:
    from fastapi import FastAPI

    from pbco_dist.cli.server.app import run

    async def nothing() -> dict[str, Any]:
        return {"id": "", "action": dict.fromkeys(KNOBS, 0)}

    (app := FastAPI()).post("/{route}")(nothing)
    run(app, listener)


def _client(port: int, seconds: float) -> tuple[int, int]:
    """The requests that were answered, and the losses that were acknowledged."""
    connection, deadline, counts = http.client.HTTPConnection("127.0.0.1", port), time.monotonic() + seconds, [0, 0]

    def post(route: str, **body: Any) -> Any:
        connection.request("POST", route, json.dumps(body).encode(), {"Content-Type": "application/json"})
        answer = connection.getresponse()
        assert answer.status == 200
        counts[0] += 1
        return json.load(answer)

    with contextlib.suppress(ConnectionError):
        while time.monotonic() < deadline:
            decision = post("/act", context=(x := RNG.random(10)).tolist())
            post("/observe", id=decision["id"], loss=loss(x, decision["action"]))
            counts[1] += 1
    return counts[0], counts[1]


@contextlib.contextmanager
def _clients(port: int, seconds: float) -> Iterator[list[int]]:
    with multiprocessing.get_context("fork").Pool(4) as pool:
        running, totals = pool.starmap_async(_client, [(port, seconds)] * 4), list[int]()
        yield totals
        totals += np.sum(running.get(), axis=0).tolist()


def server() -> None:
    """Four clients play for a minute, at whose end the server gets SIGTERM. It starts with a full history."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        (empty := multiprocessing.get_context("fork").Process(target=_empty_server, args=(listener,))).start()
        with _clients(listener.getsockname()[1], 1), _clients(listener.getsockname()[1], 1):
            pass
        with _clients(listener.getsockname()[1], 20) as bare:
            pass
        empty.terminate()
    timed(plain := make_learner("auto", actions=KNOBS), FULL)
    with tempfile.TemporaryDirectory() as folder:
        open_learner(file := f"{folder}/tuner.db", start=plain).close()
        process = psutil.Popen([sys.executable, "-m", "pbco_dist.serve", file, "--port", "0"], stdout=subprocess.PIPE)
        with _clients(int(process.stdout.readline().rpartition(b":")[2].strip(b"/\n")), 120) as ours:
            sizes = []
            for _ in range(6):
                time.sleep(10)
                sizes.append(process.memory_info().rss // 10**6)
            process.terminate()
        print(f"{ours[0] / 60:.0f} a second, {ours[0] / 60 / (bare[0] / 20):.2f} of an empty route's. MB: {sizes}")
        with open_learner(file) as learner:
            print(f"Exit {process.wait()}. {ours[1]:,} acknowledged, {learner.status().rounds - FULL:,} stored.")


if __name__ == "__main__":
    {"calls": calls, "server": server}[sys.argv[1]]()
