"""auto in games of a few hundred rounds, where its model is a Gaussian process, and the `gp` peer."""

import pickle

import numpy as np
import pytest
from helpers import cell_of
from scipy import optimize, stats
from sklearn.gaussian_process.kernels import Matern
from test_auto import IDEAL, NOISE, X, auto, noisy, run, two_dips

from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import play
from pbco_dist.learners.auto import process
from pbco_dist.learners.auto import state as player


def test_it_learns_much_faster_when_told_that_the_game_is_short():
    short, long = (np.abs(run(auto(horizon=own), noisy, X[:40]) - IDEAL[:40])[12:].mean() for own in (40, None))
    assert short < 0.6 * long


def test_it_finds_a_far_dip_and_ignores_an_absurd_loss():
    learner = auto(horizon=60)
    run(learner, lambda t, a: 1e20 if t == 30 else two_dips(t, a), [None] * 60)
    assert learner.predict() == pytest.approx(9, abs=2)


def test_it_leaves_initial_with_care():
    actions = run(auto(horizon=60, initial=40), lambda t, a: abs(a - 60) + NOISE[t], [None] * 60)
    assert np.abs(actions[:8] - 40).max() < 4 and np.abs(np.diff(actions)).max() < 10
    assert np.abs(actions[-10:] - 60).mean() < 3


def test_it_takes_labels_gaps_late_keys_and_logs_and_continues_exactly_after_a_save():
    rows = [
        {"kind": "ab"[t % 2], "gap": None if t % 3 else X[t, 0]} | ({"late": t} if t > 40 else {}) for t in range(60)
    ]
    learner, logged = auto(horizon=100), 100 * X[:20, 1]

    def told(t, a):
        return abs(a - 30 - 35 * (t % 2)) + NOISE[t]

    run(learner.fit(rows[:20], logged, told(np.arange(20), logged)), told, rows[20:40])
    copy = pickle.loads(pickle.dumps(learner))
    assert (run(learner, told, rows[40:]) == run(copy, told, rows[40:])).all()
    assert learner.predict(rows[-2:]) == pytest.approx([30, 65], abs=4)


def test_a_game_that_outlives_its_horizon_goes_on_well(monkeypatch):
    monkeypatch.setattr(player, "SHORT_GAME", 60)
    errors = np.abs(run(auto(horizon=30), noisy, X[:1500]) - IDEAL[:1500])
    assert errors[60:160].mean() < 3 and errors[-300:].mean() < 1


@pytest.mark.parametrize("options", [{"horizon": 20}, {"horizon": 20, "scale": "log", "integer": True}, {}])
def test_its_densities_are_true_also_for_far_actions(options):
    learner = auto(action_range=(1, 30), **options)
    run(learner, lambda t, a: abs(a - 9) + 6 * NOISE[t], [None] * 16)
    decisions = [learner.act(action_range=(3, 25)) for _ in range(1500)]
    played = np.array([own.action for own in decisions])
    atoms = {own.action: own.probability for own in decisions if own.probability is not None}
    for action, probability in atoms.items():
        assert stats.binomtest(int((played == action).sum()), len(played), probability).pvalue > 1e-4
    # Over any stretch of actions, one over the true density averages to the stretch's length.
    inside = np.array([(own.action, 1 / own.density) for own in decisions if own.density is not None])
    assert len(inside) or sum(atoms.values()) > 0.99
    if len(inside):
        for low, high in np.lib.stride_tricks.sliding_window_view(np.quantile(inside[:, 0], [0.05, 0.5, 0.95]), 2):
            weights = inside[(low <= inside[:, 0]) & (inside[:, 0] < high), 1]
            assert weights.sum() / len(played) == pytest.approx(high - low, rel=0.2)
    assert learner.act(action_range=(7, 7)).probability == pytest.approx(1)


@pytest.mark.parametrize("knobs", [1, 3])
def test_the_process_has_the_likelihood_of_scikit_learns_kernels_and_a_true_gradient(knobs):
    rng = np.random.default_rng(0)
    scores, data = rng.normal(size=7 + 3 * knobs), (X[:25, :2], X[25:50, :knobs], NOISE[:25])
    own, (value, gradient) = process._Parameters.of(scores, knobs), process.surprise(scores, *data)
    baseline = Matern(np.exp(-own.baseline_rates), nu=2.5)(data[0])
    points = np.column_stack([data[0], data[1] - data[0] @ own.slopes.T])
    effect = Matern(np.exp(-np.append(own.effect_rates, own.action_rates)), nu=2.5)(points)
    covariance = 1 + np.tensordot(np.exp(own[-3:]), [baseline, effect, np.eye(25)], 1)
    expected = scores @ scores / 2 - stats.multivariate_normal(cov=covariance).logpdf(data[2])
    assert value == pytest.approx(expected - 25 / 2 * np.log(2 * np.pi), rel=1e-4)
    assert gradient == pytest.approx(optimize.approx_fprime(scores, lambda s: process.surprise(s, *data)[0]), rel=0.01)


def test_the_peer_learns():
    cells = [cell_of(f"learner={name} adversary=realizable d=1 horizon=60 instances=1") for name in ("gp", "zero")]
    ours, zero = (play(Job((cell,), range(1)))[cell.id].cum_loss[0] for cell in cells)
    assert ours[-1] - ours[-2] < 0.1 * (zero[-1] - zero[-2])
