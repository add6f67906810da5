"""One learner in many threads, and its copies in many processes."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import free_port, wait_until
from threadpoolctl import threadpool_info, threadpool_limits

import pbco_dist
from pbco_dist import InputError, load_learner, make_learner
from pbco_dist.core.threads import one_quiet_thread


def serve(learner, seed, rounds, learns=True):
    """Returns the log. The ideal action has noise of its own, so even the best policy has a loss."""
    rng, log = np.random.default_rng(seed), []
    for x, noise in zip(rng.random((rounds, 2)), rng.normal(0, 3, rounds), strict=True):
        decision = learner.act(x)
        loss = abs(decision.action - 20 - 40 * x[0] - 20 * x[1] - noise)
        learner.observe(decision, loss) if learns else learner.discard(decision)
        log.append((decision.context, decision.action, loss, decision.density))
    return log


def replica(path, seed, rounds):
    return serve(load_learner(path, seed=seed), seed, rounds, learns=False)


def mean_loss(log):
    return np.mean([row[2] for row in log])


def new(name):
    return make_learner(name, 2, action_range=(0, 100))


@pytest.mark.parametrize("name", ["auto", "newton"])
def test_eight_threads_reach_the_loss_of_one(name):
    learner, interval = new(name), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            logs = list(pool.map(lambda seed: serve(learner, seed, 800), range(8)))
    finally:
        sys.setswitchinterval(interval)
    assert mean_loss([row for log in logs for row in log]) < 1.2 * mean_loss(serve(new(name), 9, 6400))
    assert "6400 decisions" in repr(learner)


def test_four_processes_and_a_trainer_reach_the_loss_of_one(tmp_path):
    trainer, played, path = new("auto"), [], tmp_path / "learner.zip"
    with ProcessPoolExecutor(4, multiprocessing.get_context("fork")) as pool:
        for turn, rounds in enumerate([10, 15, 25, 50, 100, 200, 400, 600, 600]):
            trainer.save(path)
            logs = pool.map(replica, [path] * 4, range(4 * turn, 4 * turn + 4), [rounds] * 4)
            log = [row for own in logs for row in own]
            trainer.fit(*zip(*log, strict=True))
            played += log
    assert mean_loss(played) < 1.2 * mean_loss(serve(new("auto"), 99, len(played)))


@pytest.mark.parametrize("name", ["auto", "newton"])
def test_copies_with_seeds_explore_apart_and_refuse_each_others_decisions(name, tmp_path):
    learner = new(name)
    serve(learner, 0, 100)
    own = learner.act([0.5, 0.5])
    learner.save(tmp_path / "learner")
    copies = [load_learner(tmp_path / "learner", seed=seed) for seed in (0, 0, 1)]
    first, same, other = ([copy.act([0.5, 0.5]) for _ in range(300)] for copy in copies)
    actions = [[decision.action for decision in decisions] for decisions in (first, same, other)]
    assert actions[0] == actions[1] and abs(np.corrcoef(actions[0], actions[2])[0, 1]) < 0.2
    for foreign in (own, same[0], other[0]):
        with pytest.raises(InputError, match="another learner"):
            copies[0].observe(foreign, 1.0)
    with pytest.raises(InputError, match="seed=-1"):
        load_learner(tmp_path / "learner", seed=-1)


def _in_a_worker(learner, earlier, answers):
    decisions = [learner.act([0.5, 0.5]) for _ in range(200)]
    learner.observe(earlier, 1.0)
    answers.send(decisions)
    try:
        learner.observe(answers.recv(), 1.0)
        answers.send("taken")
    except InputError as error:
        answers.send(str(error))


@pytest.mark.parametrize("name", ["auto", "newton"])
def test_forked_workers_explore_apart_and_refuse_each_others_decisions(name):
    learner, context = new(name), multiprocessing.get_context("fork")
    serve(learner, 0, 100)
    earlier, pipes = learner.act([0.5, 0.5]), [context.Pipe() for _ in range(2)]
    workers = [context.Process(target=_in_a_worker, args=(learner, earlier, end), daemon=True) for _, end in pipes]
    for worker in workers:
        worker.start()
    made = [pipe.recv() if pipe.poll(60) else [] for pipe, _ in pipes] + [[learner.act([0.5, 0.5]) for _ in range(200)]]
    assert np.abs(np.triu(np.corrcoef([[own.action for own in some] for some in made]), 1)).max() < 0.3
    for (pipe, _), others in zip(pipes, made[1:], strict=True):
        pipe.send(others[0])
        assert "another learner" in pipe.recv()


def test_overlapping_refits_leave_the_limit_on_threads_as_it_was():
    def limits():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    has_begun, may_end = threading.Event(), threading.Event()

    def refit():
        with one_quiet_thread():
            has_begun.set()
            may_end.wait()

    with threadpool_limits(2, "blas"):
        before = limits()
        (first := threading.Thread(target=refit)).start()
        has_begun.wait()
        with one_quiet_thread():
            may_end.set()
            first.join()
        assert limits() == before >= {2}


def test_an_error_hides_the_password_of_a_uri():
    for path in ("s3://me:secret@host/learner.zip", Path("s3://me:secret@host/learner.zip")):
        with pytest.raises(InputError, match=r"/\*\*\*@host"):
            load_learner(path)


def test_a_learner_that_cannot_learn_from_another_action_refuses_it():
    learner = new("newton")
    decision = learner.act([0, 0])
    with pytest.raises(InputError, match=r"cannot learn from the loss of 7\.5"):
        learner.observe(decision, 1.0, action=7.5)
    chosen, decision.action = decision.action, 7.5
    with pytest.raises(InputError, match="cannot learn"):
        learner.observe(pbco_dist.Decision.from_dict(decision.to_dict()), 1.0)
    learner.observe(decision, 1.0, action=chosen)


@pytest.fixture
def logged(tmp_path):
    import mlflow

    from pbco_dist.lab.tracking import database

    database.create(tmp_path)
    mlflow.set_tracking_uri(database.database_uri(tmp_path))
    try:
        with mlflow.start_run(experiment_id=mlflow.create_experiment("serving", (tmp_path / "files").as_uri())):
            yield lambda learner: mlflow.artifacts.download_artifacts(pbco_dist.log_model(learner).model_uri)
    finally:
        mlflow.set_tracking_uri(None)


@pytest.mark.parametrize("name", ["auto", "newton"])
def test_a_learner_is_an_mlflow_model_that_predicts_a_whole_table(name, logged, tmp_path, monkeypatch):
    import mlflow

    monkeypatch.setattr(sys, "path", [*sys.path])  # to which MLflow adds the model's code
    learner, table = new(name), pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["a", "b"])
    serve(learner, 0, 300)
    model = mlflow.pyfunc.load_model(logged(learner))
    assert model.predict(table).tolist() == [learner.predict(row) for row in table.to_numpy()]
    assert not list(tmp_path.rglob("*.pkl"))


@pytest.mark.slow
def test_a_served_model_gives_the_direct_answer_to_each_form_of_request(logged, tmp_path):
    rng, port = np.random.default_rng(0), free_port()
    rows = [
        {"kb": int(kb), "region": str(rng.choice(["eu", "us"])), "user": {"load": None if kb % 5 < 1 else rng.random()}}
        for kb in rng.integers(0, 100, 2000)
    ]
    actions, ideals = rng.uniform(0, 200, 2000), [row["kb"] + 80 * (row["region"] == "us") for row in rows]
    learner = make_learner("auto", action_range=(0, 200)).fit(rows, actions, np.abs(actions - ideals))
    folder, rows = Path(logged(learner)), rows[:20]
    assert "pbco" not in (folder / "requirements.txt").read_text() and (folder / "code/pbco_dist/learn.py").exists()

    def ask(request):
        headers = {"Content-Type": "application/json"}
        asking = urllib.request.Request(f"http://127.0.0.1:{port}/invocations", json.dumps(request).encode(), headers)
        try:
            return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(asking))["predictions"]
        except urllib.error.HTTPError as error:
            return error.read().decode()
        except OSError:
            assert server.poll() is None
            return None

    command = [
        sys.executable,
        "-m",
        "mlflow",
        "models",
        "serve",
        "-m",
        folder,
        "-p",
        str(port),
        "--env-manager",
        "local",
    ]
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    server = subprocess.Popen(command, env=env, cwd=tmp_path, start_new_session=True)
    try:
        expected, columns = learner.predict(rows).tolist(), {key: [row[key] for row in rows] for key in rows[0]}
        assert wait_until(lambda: ask({"dataframe_records": rows})) == expected and len(set(expected)) > 10
        assert ask({"dataframe_split": {"columns": [*columns], "data": [[*row.values()] for row in rows]}}) == expected
        assert ask({"instances": rows}) == ask({"inputs": rows}) == ask({"inputs": columns}) == expected
        assert ask({"inputs": rows[0]}) == expected[:1]
        assert ask({"inputs": {"region": ["eu", "us"]}}) == [learner.predict({"region": own}) for own in ("eu", "us")]
        assert "none of the learner's keys" in ask({"inputs": [{"size": 1}]})
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
