"""kexp on particles. Its NumPy twin is in test_oracles.py."""

from pathlib import Path

import numpy as np
import oracles
import pytest
from helpers import actions as play
from helpers import cell_of, linear_problem, outcome_of
from scipy import stats

from pbco_dist import InputError, load_learner, make_learner, simulate
from pbco_dist.learners.kexp.particles import cloud, moves


@pytest.mark.parametrize("start", [{"action_set": "ball"}, {"action_set": "box"}, {"prior": "gaussian"}])
def test_a_move_leaves_p_t_invariant(start):
    """Exact draws from p_t, by rejection, are still so after many moves around a Gaussian that fits them badly."""
    count, rng = 4096, np.random.default_rng(0)
    learner = make_learner("kexp", 2, 100, net="particles", points=count, eta_scale=4, loss="absolute", **start)
    twin, state = oracles.twin_of_particles(learner), learner._player.state
    for x, target in zip(*linear_problem(2, 100), strict=True):
        decision = learner.act(x)
        learner.observe(decision, loss := abs(decision.action - target))
        twin.history.append((x, decision.action, decision.memo[2], -state.eta * loss / decision.density))
    state = learner._player.state  # its history has grown into new arrays
    width = state.mover.width
    prior = rng.normal(0, width, (200_000, 2)) if width else state.mover.region.sample(rng, 200_000)
    log_p = twin.log_p(prior)
    exact = prior[np.log(rng.random(len(prior))) < log_p - log_p.max()]
    start, others, mover = exact[:count], exact[count:], state.mover
    mover.positions[:] = start.T
    mover.mean[:], mover.root[:] = [0.3, -0.2], [[0.5, 0], [0.2, 0.3]]
    mover.standard[:] = np.linalg.solve(mover.root, (start - mover.mean).T)
    log_density = twin.log_p(start)
    for _ in range(40):
        moves.move(mover, state.history, log_density)
    assert len(others) > count and (start != mover.positions.T).any(axis=1).mean() > 0.8
    for measure in (lambda w: w[:, 0], lambda w: w[:, 1], lambda w: np.square(w).sum(axis=1), twin.log_p):
        assert stats.ks_2samp(measure(mover.positions.T), measure(others)).pvalue > 1e-3
    assert stats.ks_2samp(log_p[:count], twin.log_p(others)).pvalue < 1e-9  # so the test can tell p_t from p_1


@pytest.mark.parametrize("rounds", [1, 130, 259])
def test_the_tiled_density_is_the_sum_of_the_updates(rounds):
    learner = make_learner("kexp", 5, 300, net="particles", points=100, eta_scale=10)
    play(learner, *linear_problem(5, rounds))
    state, found = learner._player.state, np.zeros(100)
    cloud.log_densities(state.points, state.history, found)
    assert found == pytest.approx(state.log_density + state.log_weights, abs=1e-4) and found.std() > 0


def test_the_gaussian_priors_bound_follows_the_better_of_both_regimes():
    def derived(d, horizon):
        return cell_of(f"learner=kexp learner.net=particles learner.prior=gaussian d={d} horizon={horizon}").derived()

    def growth(first, second):
        return np.log(derived(*second)["upper_bound"] / derived(*first)["upper_bound"]) / np.log(100)

    assert growth((10**3, 10**4), (10**5, 10**4)) == 0 and derived(10**3, 10**4)["width"] == pytest.approx(0.1)
    assert growth((10**5, 10**6), (10**5, 10**8)) == pytest.approx(0.75, abs=0.04)
    assert growth((2, 10**8), (2, 10**10)) == pytest.approx(0.5, abs=0.05)
    assert growth((2, 10**10), (200, 10**10)) == pytest.approx(0.5, abs=0.02)
    with pytest.raises(InputError, match=r"needs learner\.net=particles"):
        cell_of("learner=kexp learner.prior=gaussian")


def test_particles_agree_with_a_fine_grid():
    shared = "learner=kexp d=2 horizon=2000 instances=20 learner.eta_scale=8"
    grid, particles = (outcome_of(f"{shared} learner.{form}") for form in ("step=0.02", "net=particles"))
    assert particles.regret[:, -1].mean() == pytest.approx(grid.regret[:, -1].mean(), rel=0.05)


def test_a_learner_goes_on_past_its_horizon_and_through_a_save(tmp_path):
    learner, (contexts, targets) = make_learner("kexp", 3, 10, net="particles", points=64), linear_problem(3, 900)
    play(learner, contexts[:500], targets[:500])
    learner.save(tmp_path / "learner.zip")
    assert play(load_learner(tmp_path / "learner.zip"), contexts, targets) == play(learner, contexts, targets)
    assert learner._player.state.history.length[0] == 1400


def test_results_record_the_particles_health_and_warn_of_too_few():
    keys = {"name": "kexp", "net": "particles", "points": [16, 512], "eta_scale": 30}
    results = simulate(learner=keys, d=5, horizon=1000, instances=3, workers=0)
    (warning,) = results.warnings
    assert "points=16" in warning and "Too few particles" in warning
    for row in results.table.to_pylist():
        assert row["resamplings"] >= 1 and 0 < row["acceptance_rate"] < 1
        assert row["least_sample_size"] < row["learner.points"] / 2


def test_particles_that_a_release_saved_go_on_as_they_did_there():
    learner = load_learner(Path(__file__).parents[1] / "fixtures/603d175/particles.zip")
    for x in np.random.default_rng(1).uniform(-0.5, 0.5, (10, 3)):
        decision = learner.act(x)
        learner.observe(decision, abs(decision.action - x[0]))
    assert decision.action == pytest.approx(-0.29858, abs=1e-4)
