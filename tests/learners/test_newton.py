"""What newton promises: no tuning, no care for units, soundness, and recovery."""

import numpy as np
import pytest
from helpers import linear_problem, outcome_of

from pbco_dist import make_learner
from pbco_dist.learners.newton.steps import NARROWEST


def errors(contexts, targets, told=lambda loss: loss, action_range=(-1, 1), noise=0.0, **options):
    """Each round's distance from the target, in half action ranges."""
    learner = make_learner("newton", contexts.shape[1], action_range=action_range, **options)
    middle, half = np.mean(action_range), np.ptp(action_range) / 2
    found = []
    for x, target, jitter in zip(
        contexts, targets, np.random.default_rng(1).normal(0, noise, len(targets)), strict=True
    ):
        decision = learner.act(x)
        found.append(abs((decision.action - middle) / half - target))
        learner.observe(decision, told(found[-1] + jitter))
    return np.array(found)


@pytest.mark.parametrize("form", ["full", "diagonal"])
def test_units_do_not_matter(form):
    contexts, targets = linear_problem(5, 2000)
    shared = {"noise": 0.05, "form": form}
    changed = [
        errors(contexts, targets, lambda loss: loss * 1e6, **shared),
        errors(contexts, targets, lambda loss: loss * 1e-6, **shared),
        errors(contexts, targets, lambda loss: loss + 1000, **shared),
        errors(contexts * np.logspace(-8, 8, 5), targets, **shared),
        errors(contexts + 1e4, targets, **shared),
        errors(contexts, targets, action_range=(5000, 5001), **shared),
    ]
    assert [found.sum() for found in changed] == pytest.approx(
        [errors(contexts, targets, **shared).sum()] * 6, rel=1e-3
    )


@pytest.mark.parametrize("form", ["full", "diagonal"])
def test_collinear_constant_and_late_features_through_changes(form):
    base, targets = linear_problem(3, 30_000)
    rare = (np.arange(30_000) % 50 == 49).astype(float)
    contexts = np.column_stack([base, base[:, 0], base.sum(axis=1), np.ones(30_000), np.zeros(30_000), rare])
    targets = (targets + 0.2 * rare) * np.repeat([1, -1, 1], 10_000)
    found = errors(contexts, targets, form=form)
    assert found.reshape(3, -1)[:, -2000:].mean() < 0.02


def test_one_wild_context_does_not_stop_learning():
    contexts, targets = linear_problem(5, 5000)
    contexts[50, 0] = 1e4
    assert max(errors(contexts, targets, seed=seed)[-500:].mean() for seed in range(5)) < 1e-3


def test_a_constant_loss_teaches_nothing_and_harms_nothing():
    learner = make_learner("newton", 1)
    for step in range(3000):
        decision = learner.act([step % 2])
        learner.observe(decision, 7.0 if step < 1000 else abs(decision.action - 0.5))
    assert learner.predict([1]) == pytest.approx(0.5, abs=0.01)


def test_a_long_game_stays_at_the_floor():
    outcome = outcome_of("learner=newton d=3 horizon=1e6 instances=2 loss=absolute")
    assert (outcome.regret[:, -1] - outcome.regret[:, -11]).max() < 1e6 * 10 * NARROWEST


@pytest.mark.parametrize(
    "problem", ["loss=squared", "loss=absolute adversary.noise=0.1", "delay=50", "adversary=drifting"]
)
def test_it_beats_tuned_ogd(problem):
    shared = f"{problem} d=10 horizon=2e4 instances=3"
    tuned = min(
        outcome_of(f"learner=ogd learner.eta_scale={eta} learner.delta_scale={delta} {shared}").cum_loss[:, -1].mean()
        for eta in (3, 10, 30, 100)
        for delta in (1, 3)
    )
    assert outcome_of(f"learner=newton {shared}").cum_loss[:, -1].mean() < 0.7 * tuned
