"""The adapters do what Vowpal Wabbit does on its own."""

import numpy as np
import pytest
import vowpalwabbit
from helpers import linear_problem

from pbco_dist.core.action_sets import Ball
from pbco_dist.core.losses import Absolute
from pbco_dist.core.models import Linear
from pbco_dist.core.setting import Setting
from pbco_dist.core.streams import Key
from pbco_dist.lab.baselines.vowpal import Cats, Cbzo


def build(spec, d, action_range):
    setting = Setting.derive(d, 1000, Ball().region(d, 1.0), Linear(), Absolute(), action_range=action_range)
    return spec.build(setting, Key(0, 0))


def test_cbzo_is_algorithm_3_without_the_projection():
    peer, w = build(Cbzo(centre_loss=False, learning_rate=0.01, radius=0.2), 2, (-1, 1)), np.zeros(3)
    contexts, targets = linear_problem(2, 3000)
    for x, target in zip(contexts, targets / 2, strict=True):
        decision, features = peer.act(x), np.append(x, 1)
        offset, loss = decision.action - w @ features, abs(decision.action - target)
        assert abs(offset) == pytest.approx(0.2, abs=1e-4)
        peer.observe(decision, loss)
        w -= 0.01 * (loss / 2) / (0.2 * np.sign(offset)) * features
    assert np.abs(contexts @ w[:2] + w[2] - targets / 2).mean() < 0.3 * np.abs(targets / 2).mean()


def thermostat(play, rounds=4000):
    """The problem of the peer's CATS tutorial: four situations, and a reward within 5 degrees of the wish."""
    rng, wishes, hits = np.random.default_rng(0), [(15, 18), (25, 29), (22, 29), (15, 18)], []
    for situation in rng.integers(4, size=rounds):
        temperature, learn = play(situation)
        hits.append(abs(temperature - rng.uniform(*wishes[situation])) < 5)
        learn(float(hits[-1]))
    return np.mean(hits[rounds // 2 :])


@pytest.mark.parametrize("centre_loss", [False, True])
def test_cats_learns_its_own_tutorial_as_well_as_it_does_alone(centre_loss):
    native = vowpalwabbit.Workspace("--cats 32 --bandwidth 1 --min_value 0 --max_value 32 --coin --epsilon 0.2 --quiet")
    adapter = build(Cats(actions=32, bandwidth=1 / 16, epsilon=0.2, centre_loss=centre_loss), 4, (0, 32))

    def alone(situation):
        action, density = native.predict(f"| s{situation}")
        return action, lambda hit: native.learn(f"ca {action}:{-hit}:{density} | s{situation}")

    def adapted(situation):
        decision = adapter.act(np.eye(4)[situation])
        return decision.action, lambda hit: adapter.observe(decision, 32 * (1 - hit))

    assert thermostat(adapted) > max(thermostat(alone) - 0.05, 0.7)  # chance is 0.3
