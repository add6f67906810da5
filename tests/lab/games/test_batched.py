"""Batched learners, and learners' own metrics."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

from pbco_dist import CellError, Decision, InputError, check_learner, simulate
from pbco_dist.core import archive
from pbco_dist.lab.config.keywords import keyword_axes
from pbco_dist.lab.config.sweep import sweep_of
from pbco_dist.lab.custom.batch_rng import BatchRng
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import Match, play


class Twin:
    """The same code serves one game or many. It takes several actions too."""

    def __init__(self, setting, rng, rate=0.05):
        self.games = (setting.instances,) if getattr(self, "batched", False) else ()
        self.shape, self.range, self.rng, self.rate = (*self.games, setting.m), setting.action_range, rng, rate
        self.w, self.is_vector = np.zeros((*self.shape, setting.d)), setting.m > 1

    @property
    def weights(self):
        return self.w.reshape(*self.games, -1)

    def act(self, x):
        side = self.rng.standard_normal(self.shape)
        action = np.mean(self.range) + np.ptp(self.range) * ((self.w * x[..., None, :]).sum(-1) + 0.05 * side)
        return Decision(action.clip(*self.range) if self.is_vector else action.clip(*self.range)[..., 0], x, side)

    def observe(self, decision, loss):
        step = self.rate * np.tanh(loss)[..., None] * decision.memo
        self.w -= step[..., None] * decision.context[..., None, :]

    def metrics(self):
        return {"size $1": np.abs(self.weights).sum(-1), "rate": self.rate}


class Batched(Twin):
    batched = True


class Contrary:
    def __init__(self, d, horizon, rng):
        self.rng, self.d, self.last = rng, d, 0.0

    def next_round(self):
        return self.rng.random(self.d) / 2, -self.last

    def react(self, action):
        self.last = action


DOCS = Path(__file__).parents[3] / "docs"
COLUMNS = ["instance", "t", "cum_loss", "regret", "excess_risk", "metric.size $1", "metric.rate"]


@pytest.mark.parametrize(
    "keys",
    [
        {"adversary": "noisy", "delay": 3, "holdout": 50, "block": 7},
        {"delay_jitter": 4},
        {"m": 2, "loss": "absolute"},
        {"adversary": "adaptive"},
        {"adversary": "pricing"},
        {"adversary": Contrary},
    ],
    ids=str,
)
def test_a_batched_learner_has_its_twins_numbers(keys):
    results = simulate(learner=[Twin, Batched], d=3, horizon=60, instances=3, trace=2, workers=0, **keys)
    table, trace = results.table.to_pandas(), results.trace.to_pandas()
    first, second = (own[COLUMNS].to_numpy(float) for _, own in table.groupby("learner"))
    assert first == pytest.approx(second, rel=1e-9, nan_ok=True) and table["metric.size $1"].nunique() > 20
    assert np.array_equal(*(own["feedback"].round(9) for _, own in trace.groupby("learner")))


def test_a_batch_goes_on_exactly_from_a_checkpoint_and_does_not_depend_on_its_size():
    (cell,) = sweep_of(keyword_axes({"learner": Batched, "horizon": 200, "delay": 5, "adversary": "noisy"})).cells
    job = Job((cell,), range(4), block=30)
    (match := Match.here(job, None)).advance(0)
    assert match.t == 30
    (resumed := Match.here(job, None, archive.unpack(match.snapshot(), ""))).advance(np.inf)
    found, whole, part = resumed.outcomes()[cell.id], play(job)[cell.id], play(Job((cell,), range(2, 4)))[cell.id]
    for other, rows in ((whole, slice(None)), (part, slice(2, 4))):
        assert (found.regret[rows] == other.regret).all()
        assert (found.metrics["size $1"][rows] == other.metrics["size $1"]).all()


def test_tuning_finds_the_twins_winner_and_metrics_are_drawn_and_tracked(tmp_path):
    from mlflow import MlflowClient

    learners = [{"name": own, "rate": "interval(0.001, 0.3)"} for own in (Twin, Batched)]
    results = simulate(learner=learners, d=2, horizon=100, instances=2, tune=4, workers=0, output=tmp_path)
    table = results.table.to_pandas()
    assert table["learner.rate"].nunique() == 1 and (table["metric.rate"] == table["learner.rate"]).all()
    assert results.plot("metric.size $1").axes[0].lines and (tmp_path / "report/metrics.png").exists()
    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    run = client.search_runs(["1"], "params.learner = 'Batched (tuned)'")[0]
    curve = {own.step: own.value for own in client.get_metric_history(run.info.run_id, "metric.size__1")}
    assert curve == pytest.approx(table.groupby("t")["metric.size $1"].mean().to_dict())


def test_each_row_of_a_draw_is_what_its_game_draws_alone():
    draws = [
        lambda rng, size: rng.random(size),
        lambda rng, size: rng.normal(2, 3, (*size, 2)),
        lambda rng, size: rng.uniform(np.zeros(size), 5),
        lambda rng, size: rng.integers(7, size=size),
        lambda rng, size: rng.choice([4, 5, 6], size, p=[0.1, 0.2, 0.7]),
        lambda rng, size: rng.gamma(np.full(size, 2.0)),
        lambda rng, size: rng.multivariate_normal(np.zeros(3), np.eye(3), size),
    ]
    plan, alone = np.random.default_rng(0), [np.random.default_rng(seed) for seed in range(3)]
    batch = BatchRng([np.random.default_rng(seed) for seed in range(3)])
    for which in np.repeat(plan.integers(len(draws), size=60), plan.integers(1, 12, 60)):
        batch = pickle.loads(pickle.dumps(batch)) if plan.random() < 0.1 else batch
        assert np.allclose(draws[which](batch, (3,)), [draws[which](rng, ()) for rng in alone], rtol=1e-14)
    assert [rng.random() for rng in batch.each] == [rng.random() for rng in alone]


def test_generators_that_were_kept_stay_in_step_with_the_batch():
    batch, alone = BatchRng([np.random.default_rng(0)]), np.random.default_rng(0)
    (kept,) = batch.each
    for _ in range(5):
        assert [batch.random(1)[0] for _ in range(4)] == alone.random(4).tolist() and kept.random() == alone.random()


def test_the_example_passes_the_check_and_games_that_leak_do_not():
    check_learner(runpy.run_path(str(DOCS / "examples/own/two_sided_batch.py"))["TwoSidedBatch"], rate=0.1, spread=0.05)

    class Leaky(Batched):
        def observe(self, decision, loss):
            super().observe(decision, loss - loss.mean() + 0.1)

    with pytest.raises(AssertionError, match="each game as it would alone"):
        check_learner(Leaky)


@pytest.mark.parametrize(
    ("method", "code", "cause"),
    [
        ("act", lambda self, x: Decision(0.0), r"has the shape \(2,\)"),
        ("act", lambda self, x: Decision(np.array([0.0, np.nan])), "round 1 the learner played nan"),
        ("act", lambda self, x: Decision(self.rng.random()), "setting.instances rows"),
        ("metrics", lambda self: {"w": self.w}, "'w' should be one number, or 2 of them"),
        ("metrics", lambda self: [1], "should return a dict"),
    ],
)
def test_a_broken_interface_is_named(method, code, cause):
    with pytest.raises((InputError, CellError), match=cause):
        simulate(learner=type("Broken", (Batched,), {method: code}), d=3, horizon=5, instances=2, workers=0)
