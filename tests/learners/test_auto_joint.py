"""auto with knobs that have few values each."""

import pickle
from collections import Counter

import numpy as np
import pytest
from scipy import optimize

from pbco_dist import explain, load_learner, make_learner
from pbco_dist.core.knob_keys import described
from pbco_dist.core.space import ActionSpace
from pbco_dist.learners.auto.chain import Chain
from pbco_dist.learners.auto.joint import covariance
from pbco_dist.learners.auto.joint.cells import Cells, Warp
from pbco_dist.learners.auto.joint.grid import Grid, distinct
from pbco_dist.learners.auto.joint.model import Joint

KNOBS = {
    "block": {"choices": [8, 12, 16, 24, 32, 48]},
    "codec": {"choices": ["a", "b", "c"]},
    "cache": {"choices": [False, True]},
}
SIZES = {"small": 1.0, "medium": 20.0, "large": 400.0}


def rugged(size, action):
    """Powers of two are fast, the best codec depends on the size, and the size scales all."""
    block = {16: 1.2, 32: 1.0}.get(action["block"], 2.0)
    codec = 1.0 if action["codec"] == ("c" if size == "large" else "b") else 1.5
    return SIZES[size] * block * codec * (1.0 if action["cache"] else 1.3)


def play(learner, rounds, seed=0, told=lambda t, loss: loss):
    """Each round's loss as a multiple of the best."""
    rng, ratios = np.random.default_rng(seed), []
    for t in range(rounds):
        decision = learner.act({"size": (size := str(rng.choice([*SIZES])))})
        ratios.append(rugged(size, decision.action) / SIZES[size])
        learner.observe(decision, told(t, ratios[-1] * SIZES[size]))
    return np.array(ratios)


@pytest.fixture(scope="module")
def trained():
    play(learner := make_learner("auto", actions=KNOBS), 600)
    return learner


def test_it_finds_each_contexts_best_setting_of_a_rugged_loss_that_repeats_exactly(trained):
    assert isinstance(trained._player.model, Joint)
    assert [rugged(size, trained.predict({"size": size})) for size in SIZES] == [*SIZES.values()]
    assert trained._player.history.size == 600
    assert set(explain(trained).table["effect"]) == {"clear"}


def test_a_settings_probability_is_how_often_it_is_played():
    play(learner := make_learner("auto", actions=KNOBS), 30)
    decisions = [learner.act({"size": "large"}, action_range={"block": (12, 32)}) for _ in range(3000)]
    counts = Counter((tuple(made.action.values()), round(made.probability, 9)) for made in decisions)
    assert len(counts) == len({setting for setting, _ in counts}) > 5
    assert all(12 <= setting[0] <= 32 for setting, _ in counts)
    for (_, probability), count in counts.items():
        assert abs(count - 3000 * probability) < 5 * (3000 * probability) ** 0.5 + 2


def test_it_continues_exactly_after_a_save_even_during_an_outage(trained, tmp_path):
    learner = pickle.loads(pickle.dumps(trained))
    play(learner, 100, 1, lambda t, loss: 1e4)
    assert learner._player.retired
    learner.save(tmp_path / "saved.zip")
    ratios = play(learner, 300, 2)
    assert ratios.tolist() == play(load_learner(tmp_path / "saved.zip"), 300, 2).tolist()
    assert ratios[150:].mean() < 1.1
    assert learner._player.history.size > 600


def test_it_follows_a_best_setting_that_changes(trained):
    learner, rng = pickle.loads(pickle.dumps(trained)), np.random.default_rng(1)
    for _ in range(900):
        decision = learner.act({"size": (size := str(rng.choice([*SIZES])))})
        learner.observe(decision, rugged(size, decision.action) * (3 if decision.action["cache"] else 1))
    assert not any(learner.predict({"size": size})["cache"] for size in SIZES)


def test_sixteen_switches_whose_costs_add_up_are_all_learnt():
    costs, losses = np.random.default_rng(5).exponential(size=16), []
    learner = make_learner("auto", actions={f"k{i}": {"choices": [False, True]} for i in range(16)})
    for _ in range(250):
        decision = learner.act()
        losses.append(costs @ [*decision.action.values()])
        learner.observe(decision, 10 + losses[-1])
    assert np.mean(losses[200:]) < 0.1 * costs.sum() / 2


def test_it_learns_from_a_log():
    rng, learner = np.random.default_rng(0), make_learner("auto", actions=KNOBS)
    contexts = [{"size": str(size)} for size in rng.choice([*SIZES], 500)]
    actions = [
        {name: keys["choices"][rng.integers(len(keys["choices"]))] for name, keys in KNOBS.items()} for _ in contexts
    ]
    learner.fit(contexts, actions, [rugged(x["size"], action) for x, action in zip(contexts, actions, strict=True)])
    assert [rugged(size, learner.predict({"size": size})) for size in SIZES] == [*SIZES.values()]


def smooth(x, action, rng):
    return (action["a"] - 2 - 12 * x[0]) ** 2 + (action["b"] - 14 + 12 * x[1]) ** 2 + rng.normal()


def failing(x, action, rng):
    return 1000.0 * (rng.random() < 0.7 / action["a"]) + (1 + x[0]) * (action["a"] + action["b"])


@pytest.mark.parametrize("loss", [smooth, failing])
def test_the_chain_takes_over_where_it_is_the_better_model(loss):
    learner = make_learner("auto", actions={name: {"range": (1, 16), "integer": True} for name in "ab"})
    rng = np.random.default_rng(0)
    assert isinstance(learner._player.model, Joint)
    for x in rng.random((400, 2)):
        decision = learner.act(x)
        learner.observe(decision, loss(x, decision.action, rng))
    assert isinstance(learner._player.model, Chain)


def test_the_gradient_of_the_covariances_search_is_right():
    rng, grid = np.random.default_rng(0), Grid(ActionSpace(described(KNOBS)).knobs)
    settings, contexts = grid.random(rng, 90), rng.integers(4, size=90)
    features = np.column_stack([np.ones(4), rng.normal(size=(4, 2))])[contexts]
    places = distinct(np.column_stack([settings, contexts]))[1]
    cells = Cells.of(places, settings, contexts, features, rng.normal(size=90), Warp())
    prior = covariance.Prior(grid, np.arange(2), 2)
    scores = rng.normal(0, 0.5, len(prior.centres))
    numeric = optimize.approx_fprime(scores, lambda at: covariance.surprise(at, prior, cells)[0], 1e-6)
    np.testing.assert_allclose(covariance.surprise(scores, prior, cells)[1], numeric, rtol=1e-3, atol=1e-3)
