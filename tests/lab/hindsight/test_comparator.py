"""Losses, models and the best fixed parameters, against independent computations."""

import cvxpy as cp
import numpy as np
import oracles
import pytest
from helpers import cell_of, outcome_of

from pbco_dist.lab.games import spool
from pbco_dist.lab.hindsight.comparator import solve

LOSSES = {
    "squared": lambda a, y: cp.square(a - y),
    "absolute": lambda a, y: cp.abs(a - y),
    "pinball": lambda a, y: cp.maximum(0.9 * (y - a), 0.1 * (a - y)),
    "huber": lambda a, y: cp.huber(a - y, 0.1) / 2,
    "linear": lambda a, y: -cp.multiply(a, y),
}


@pytest.mark.parametrize("optimum_scale", [0.2, 2.0])
@pytest.mark.parametrize("action_set", ["ball", "box"])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_comparator_agrees_with_clarabel(loss, action_set, optimum_scale):
    stage = cell_of(f"loss={loss} action_set={action_set} d=5").problem.stage
    rng = np.random.default_rng(0)
    contexts = rng.normal(0, 0.3, (200, 5)) * [1, 1, 0.1, 1, 0]
    contexts[:, 3] = contexts[:, 0]
    targets = contexts @ rng.normal(0, optimum_scale, 5) + rng.normal(0, 0.1, 200)
    w = cp.Variable(5)
    inside = cp.norm(w) <= 1 if action_set == "ball" else cp.abs(w) <= 5**-0.5
    least = cp.Problem(cp.Minimize(cp.sum(LOSSES[loss](contexts @ w, targets))), [inside]).solve(cp.CLARABEL)

    found = solve(
        stage.setting, stage.rules.loss, lambda: [(contexts[:70], targets[:70]), (contexts[70:], targets[70:])]
    )
    assert found.loss == pytest.approx(least, rel=2e-5)
    assert found.loss - found.gap <= least + 1e-7 * abs(least) and found.gap <= 1e-3 * abs(least)
    assert np.linalg.norm(found.w) <= 1 + 1e-12


def test_rounds_on_disk_give_the_same_comparator(monkeypatch):
    overrides = "learner=zero adversary=drifting loss=absolute d=3 horizon=2000 instances=1"
    in_memory = outcome_of(overrides)
    monkeypatch.setattr(spool, "_IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr(spool, "_CHUNK_BYTES", 10_000)
    np.testing.assert_allclose(outcome_of(overrides).regret, in_memory.regret, atol=0.01)
    assert 0 <= in_memory.comparator_gap[0] < 0.01 < in_memory.regret[0, -1]


def test_a_model_that_is_not_convex_has_no_certificate():
    outcome = outcome_of("learner=zero adversary=switching model=network d=2 horizon=300 instances=1")
    assert np.isnan(outcome.comparator_gap).all() and outcome.regret[0, -1] > 0


@pytest.mark.parametrize(("model", "hidden"), [("link", 1), ("network", 3)])
def test_models_their_gradients_and_their_bounds(model, hidden):
    setting, rng = cell_of(f"model={model} d=4").problem.setting, np.random.default_rng(0)
    for w, x in zip(setting.region.sample(rng, 50), rng.uniform(-0.5, 0.5, (50, 4)), strict=True):
        assert setting.predict(w, x) == pytest.approx(oracles.network(w, x, hidden, 2.0))
        steps = 1e-6 * np.eye(len(w))
        slopes = (oracles.network(w + steps, x, hidden, 2.0) - oracles.network(w - steps, x, hidden, 2.0)) / 2e-6
        assert setting.gradient(w, x) == pytest.approx(slopes, abs=1e-7)
        assert abs(setting.predict(w, x)) <= setting.frame.reach and np.linalg.norm(slopes) <= setting.gradient_bound
