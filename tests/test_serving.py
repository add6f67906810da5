"""One learner in many threads, and its copies in many processes."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import pbco_dist
from pbco_dist import InputError, load_learner, make_learner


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


def test_a_learner_that_cannot_learn_from_another_action_refuses_it():
    learner = new("newton")
    decision = learner.act([0, 0])
    with pytest.raises(InputError, match=r"cannot learn from the loss of 7\.5"):
        learner.observe(decision, 1.0, action=7.5)
    chosen, decision.action = decision.action, 7.5
    with pytest.raises(InputError, match="cannot learn"):
        learner.observe(pbco_dist.Decision.from_dict(decision.to_dict()), 1.0)
    learner.observe(decision, 1.0, action=chosen)


@pytest.mark.parametrize("name", ["auto", "newton"])
def test_a_learner_is_an_mlflow_model_that_predicts_a_whole_table(name, tmp_path):
    import mlflow

    from pbco_dist.tracking import database

    learner, table = new(name), pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["a", "b"])
    serve(learner, 0, 300)
    database.create(tmp_path)
    mlflow.set_tracking_uri(database.database_uri(tmp_path))
    try:
        with mlflow.start_run(experiment_id=mlflow.create_experiment("serving", (tmp_path / "files").as_uri())):
            model = mlflow.pyfunc.load_model(pbco_dist.log_model(learner).model_uri)
    finally:
        mlflow.set_tracking_uri(None)
    assert model.predict(table).tolist() == [learner.predict(row) for row in table.to_numpy()]
    assert not list(tmp_path.rglob("*.pkl"))
