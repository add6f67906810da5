"""Adversaries that give each round its own loss function."""

import numpy as np
import pytest
import users

from pbco_dist import CellError, InputError, simulate
from pbco_dist.core import archive
from pbco_dist.lab.config.keywords import keyword_axes
from pbco_dist.lab.config.sweep import sweep_of
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import Match, play
from pbco_dist.lab.hindsight import tabulated

SMALL = {"d": 2, "horizon": 400, "instances": 1, "workers": 0}


def last_row(**keys):
    return simulate(**{**SMALL, **keys}).table.to_pylist()[-1]


@pytest.mark.parametrize(
    ("targets", "functions", "loss"),
    [
        (users.Targets, users.AsFunctions, "absolute"),
        (users.Targets, {"name": users.AsFunctions, "power": 2}, "squared"),
        (users.Chases, users.ChasesWithFunctions, "absolute"),
    ],
)
def test_a_loss_function_gets_the_numbers_and_the_certificate_of_its_built_in_twin(targets, functions, loss):
    twin, own = (
        last_row(learner="newton", adversary=targets, loss=loss),
        last_row(learner="newton", adversary=functions),
    )
    assert own["cum_loss"] == pytest.approx(twin["cum_loss"], rel=1e-9)
    for name in ("regret", "best_fixed_loss", "best_action_loss"):
        assert own[name] == pytest.approx(twin[name], rel=2e-4, abs=2e-3)
    assert twin["regret"] <= own["regret"] + own["comparator_gap"] + 1e-9 and own["comparator_gap"] < 0.02


def test_a_cliff_is_solved_to_its_edge_and_has_no_certificate():
    results = simulate(learner="zero", adversary=users.Cliff, trace=1, **SMALL)
    row, needs = results.table.to_pylist()[-1], 50 + 50 * np.array(results.trace["context"].to_pylist()) @ [-0.2, 0.5]
    assert row["best_action_loss"] == pytest.approx(needs.sum(), rel=1e-5)
    assert row["cum_loss"] - row["regret"] == pytest.approx(needs.sum(), rel=1e-3)
    assert row["best_fixed_loss"] == pytest.approx(min((a + 100 * (a < needs)).sum() for a in needs), rel=1e-3)
    assert row["comparator_gap"] is None and "no certificate" in repr(results)


def test_the_learner_is_told_the_feedback_and_scored_on_the_loss():
    told = []

    class Listener(users.Fixed):
        def observe(self, decision, loss):
            told.append(loss)

    results = simulate(learner=Listener, adversary=users.Sales, trace=1, **SMALL)
    x = np.array(results.trace["context"].to_pylist())

    def losses(prices):
        return -prices / (1 + np.exp((prices - 50 - 40 * x[:, 1]) / 5))

    assert set(told) == {0, -50} and told == results.trace["feedback"].to_pylist()
    assert results.trace["loss"].to_numpy() == pytest.approx(losses(50))
    grid = np.linspace(-0.7, 0.7, 71)
    searched = min(losses(50 + 50 * x @ [a, b]).sum() for a in grid for b in grid)
    row = results.table.to_pylist()[-1]
    assert row["best_action_loss"] <= row["cum_loss"] - row["regret"] <= searched < row["best_fixed_loss"]


@pytest.mark.parametrize("adversary", [users.Measured, users.RandomLoss])
def test_a_real_system_has_a_loss_and_no_regret(adversary, tmp_path):
    results = simulate(learner=["zero", "newton"], adversary=adversary, output=tmp_path, tracking=False, **SMALL)
    assert results.table["regret"].null_count == len(results.table) and results.table["cum_loss"][-1].as_py() < 0
    assert "no regret" in repr(results) and "no regret" in (tmp_path / "report" / "index.html").read_text()


def test_a_real_system_is_measured_once_a_round():
    calls = []

    class Counted(users.Cliff):
        def next_round(self):
            return [0, 0], None, lambda action: calls.append(action) or 1.0

    assert last_row(learner="ogd", adversary=Counted)["cum_loss"] == len(calls) == 400


def test_an_adversary_that_cannot_be_replayed_gets_no_wrong_regret():
    class Unseeded(users.AsFunctions):
        def __init__(self, d, horizon, rng):
            super().__init__(d, horizon, np.random.default_rng())

    with pytest.raises(CellError, match="Draw only from rng"):
        last_row(learner="zero", adversary=Unseeded)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: 5, "should return"),
        (lambda: ([0, 0], "high"), "should return"),
        (lambda: ([0, 0], 0.5, abs), "should return"),
        (lambda: ([0, 0, 0], abs), r"shape \(3,\), and d=2"),
        (lambda: ([0, 0], lambda action: None), "one number"),
        (lambda: ([0, 0], lambda action: np.inf * (action + 2)), "not finite"),
        (lambda: ([0, 0], lambda action: {}[action]), r"KeyError.*test_any_loss.py, line \d+"),
    ],
)
def test_a_wrong_round_is_refused_before_work_starts(given, message, tmp_path):
    class Wrong(users.Targets):
        def next_round(self):
            return given()

    with pytest.raises(InputError, match=message):
        last_row(adversary=Wrong, output=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("adversary", [users.Sales, users.Chases, users.ChasesWithFunctions])
def test_a_game_restored_at_every_block_gives_the_same_numbers_and_trace(adversary):
    keys = {"learner": "newton", "adversary": adversary, "d": 2, "horizon": 40, "delay_jitter": 3}
    (cell,) = sweep_of(keyword_axes(keys)).cells
    job, saved = Job((cell,), range(2), block=13, trace=1), None
    while not (match := Match.here(job, None, saved), match.advance(0))[0].is_over:
        saved = archive.unpack(match.snapshot(), "the checkpoint")
    whole, resumed = play(job)[cell.id], match.outcomes()[cell.id]
    np.testing.assert_array_equal(resumed.regret, whole.regret)
    np.testing.assert_array_equal(resumed.traces, whole.traces)


def test_the_tables_follow_numpy(monkeypatch):
    monkeypatch.setattr(tabulated, "_IN_MEMORY_BYTES", 0)
    tables, targets = tabulated.Tabulator(3, (-1.0, 1.0), 0), np.array([-0.31, 0.2, 0.97])
    for t, target in enumerate(targets):
        tables.survey(t, lambda action, target=target: (action - target) ** 2)
    tables.settle()
    actions, slopes = np.array([0.4, -0.95, 1.3]), np.array([0.5, -1.0, 0.0])
    for t, (value, slope) in enumerate(zip(*tables.smoothed(actions, 0.1), strict=True)):
        around = np.interp(
            actions[t] + np.linspace(-0.1, 0.1, 20001), tables.curves.actions[t], tables.curves.losses[t]
        )
        assert (value, slope) == pytest.approx((around.mean(), (around[-1] - around[0]) / 0.2), abs=1e-5)
    least = (-slopes * targets - slopes**2 / 4).sum()
    assert least - 0.005 < tables.floor(slopes) <= least
