"""A log or a live loop that breaks an assumption gets an interval that holds, or is told which one it breaks."""

import sys
import warnings

import flawed_logs
import logged
import numpy as np
import pandas as pd
import pytest
from flawed_logs import KINDS, drawn
from logged import PROBLEMS, RANGE
from study_logs import outcome

from pbco_dist import DataWarning, InputError, learn, load_learner, make_learner

pytestmark = pytest.mark.filterwarnings("error::pbco_dist.DataWarning")
PRICE, DISTANCE, TIMEOUT = PROBLEMS["price"], PROBLEMS["distance"], PROBLEMS["timeout"]
FRESH = logged.contexts(np.random.default_rng(1), 20_000)


def auto(**options):
    return make_learner("auto", **{"action_range": RANGE, **options})


def told(call):
    """All that it warns of, or refuses with."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        try:
            call()
        except InputError as error:
            return str(error)
    return " ".join(str(own.message) for own in found if own.category is DataWarning)


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ("a trend", "both move with row order"),
        ("seasons", "both move with row order"),
        ("days", "groups that share an action"),
        ("hosts, in any order", "groups that share an action"),
        ("duplicates", "has duplicates"),
        ("a column of the outcome", "'feature 4' goes with the action"),
        ("a column of the action", "'feature 4' goes with the action"),
        ("failures by action", "missing loss, and that depends on the action"),
        ("many labels", "'item' has more labels"),
    ],
)
def test_each_flaw_is_named(kind, cause):
    for seed in (200, 203):
        parts = drawn(KINDS[kind], seed).parts
        assert cause in told(lambda parts=parts: auto(failure_loss=1e8).evaluate(*parts, policy=45))


@pytest.mark.parametrize("kind", [KINDS["a few levels"], KINDS["a rule"], flawed_logs.days])
def test_a_flaw_with_a_remedy_gets_an_interval_that_holds(kind):
    assert [outcome(drawn(kind, seed), seed) for seed in (200, 203, 204)].count("holds") >= 2


def test_wrong_densities_a_reward_and_the_rows_of_fit_are_named():
    x, actions, losses, densities = log = logged.log(PRICE, "noisy rule", np.random.default_rng(0), 3000)
    learner = auto().fit(*log)
    for wrong in (densities * 100, np.ones(3000), 1 / densities):
        assert "densities do not fit" in told(
            lambda wrong=wrong: learner.evaluate(x, actions, losses, wrong, policy=35)
        )
    assert "as a reward would be" in told(lambda: learner.evaluate(x, actions, -losses, policy=35))
    with pytest.warns(DataWarning, match="fitted to these same rows"):
        estimate = learner.evaluate(x[::2], actions[::2], losses[::2])
    assert estimate.gain_low < 0 < estimate.gain and "too close to say" in str(estimate)


def test_the_gain_of_a_number_or_a_rule_has_an_interval_and_a_verdict():
    rng = np.random.default_rng(0)
    x, *rest = logged.log(DISTANCE, "noisy default", rng, 3000)
    usual = DISTANCE.mean(*logged.log(DISTANCE, "noisy default", rng, 100_000)[:2]).mean()
    for policy, actions, verdict in (
        (62, 62, "is worse"),
        (lambda row: 30 + 30 * row["a"], 30 + 30 * FRESH[:, 0], "is better"),
    ):
        estimate = auto().evaluate(pd.DataFrame(x, columns=[*"abcd"]), *rest, policy=policy)
        truth = DISTANCE.mean(FRESH, actions).mean()
        assert estimate.low < truth < estimate.high and estimate.gain_low < usual - truth < estimate.gain_high
        assert verdict in estimate.verdict and "hidden cause" in str(estimate)
    for keys, message in (({"policy": 101}, "policy's action 101"), ({"groups": [1]}, "and 1 groups")):
        with pytest.raises(InputError, match=message):
            auto().evaluate(x, *rest, **keys)


@pytest.mark.parametrize("levels", [[25.0, 45.0], [19.99, 29.99, 39.99, 49.99, 59.99]])
def test_after_a_log_of_few_levels_it_stays_on_them_and_beats_each(levels, tmp_path):
    rng = np.random.default_rng(0)
    x, actions = logged.contexts(rng, 5000), rng.choice(levels, 5000)
    auto().fit(x, actions, losses := PRICE.outcome(x, actions, rng)).save(tmp_path / "learner")
    played = load_learner(tmp_path / "learner").predict(FRESH)
    assert set(played) <= set(levels)
    assert PRICE.mean(FRESH, played).mean() < min(PRICE.mean(FRESH, own).mean() for own in levels)
    with pytest.raises(InputError, match="hardly ever played near"):
        auto().evaluate(x, actions, losses, policy=35)


def test_it_learns_from_the_few_rounds_that_leave_a_rule():
    rng = np.random.default_rng(0)
    x = logged.contexts(rng, 20_000)
    actions = np.where(rng.random(20_000) < 0.03, rng.uniform(*RANGE, 20_000), 80 + 10 * x[:, 3])
    assert DISTANCE.mean(FRESH, auto().fit(x, actions, DISTANCE.outcome(x, actions, rng)).predict(FRESH)).mean() < 2


def test_a_second_log_of_the_same_kind_adds_to_the_first():
    rng, learner, losses = np.random.default_rng(0), auto(), []
    for _ in range(2):
        learner.fit(*logged.log(TIMEOUT, "uniform", rng, 2000))
        losses.append(TIMEOUT.mean(FRESH, learner.predict(FRESH)).mean())
    assert losses[1] < losses[0] + 0.3 and learner._player.model.first_number < 2000


def test_it_stays_near_each_labels_own_prices():
    rng = np.random.default_rng(0)
    worth, item = np.exp(rng.normal(3.4, 0.5, 30)), rng.integers(30, size=15_000)
    prices, rows = worth[item] * rng.lognormal(0, 0.1, 15_000), pd.DataFrame({"item": [f"i{own}" for own in item]})

    def rate(price):
        return 4 / (1 + np.exp((price / worth[item] - 1.25) / 0.15))

    played = auto(action_range=(1, 200)).fit(rows, prices, -prices * rng.poisson(rate(prices))).predict(rows)
    assert np.mean(played * rate(played)) > np.mean(prices * rate(prices))


@pytest.mark.parametrize(
    ("options", "allowed"),
    [
        ({"action_range": (128, 1000), "step": 64}, set(range(128, 961, 64))),
        ({"action_range": (0, 1), "step": 0.1}, {own / 10 for own in range(11)}),
        ({"choices": [1024, 1, 2, 8, 4]}, {1, 2, 4, 8, 1024}),
        ({"choices": [19.99, 24.99, 29.99], "horizon": 100}, {19.99, 24.99, 29.99}),
    ],
)
def test_actions_in_steps_or_from_a_list(options, allowed, tmp_path):
    learner, best, rng = make_learner("auto", **options), sorted(allowed)[1], np.random.default_rng(0)
    for _ in range(options.get("horizon", 600)):
        decision = learner.act()
        assert decision.action in allowed and 0 < decision.probability <= 1 and decision.density is None
        learner.observe(decision, abs(sorted(allowed).index(decision.action) - 1) + rng.normal(0, 0.3))
    learner.save(tmp_path / "learner")
    copy = load_learner(tmp_path / "learner")
    decisions = [copy.act() for _ in range(400)]
    chances = [own.probability for own in decisions if own.action == best]
    assert copy.predict() == best and chances[0] == pytest.approx(len(chances) / 400, abs=0.08)
    assert copy.predict(action_range=(best + 1e-3, 1e4)) == sorted(allowed)[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choices": [3]}, "two different values"),
        ({"choices": [1, 200], "action_range": RANGE}, "within action_range"),
        ({"step": 300, "action_range": RANGE}, "two steps"),
        ({"step": 0}, "step=0"),
        ({"step": 0.5, "integer": True}, "whole numbers"),
    ],
)
def test_bad_steps_and_choices_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_learner("auto", **options)


@pytest.mark.parametrize("is_by_action", [True, False])
def test_discards_are_warned_of_if_they_follow_the_action(is_by_action):
    def play():
        learner, rng = auto(initial=90), np.random.default_rng(0)
        for x in FRESH[:2500]:
            decision = learner.act(x)
            is_lost = decision.action < 30 + 40 * x[0] + rng.normal(0, 3) if is_by_action else rng.random() < 0.4
            learner.discard(decision) if is_lost else learner.observe(decision, decision.action + rng.normal(0, 3))

    assert told(play).count("real cost of its failure") == is_by_action


def test_a_batchs_mean_loss_does_no_harm():
    learner, rng, costs = auto(initial=80), np.random.default_rng(0), []
    with pytest.warns(DataWarning, match="About 50 decisions in a row"):
        for x in FRESH[:5000].reshape(-1, 50, 4):
            decisions = [learner.act(row) for row in x]
            costs.append(TIMEOUT.outcome(x, np.array([own.action for own in decisions]), rng).mean())
            for decision in decisions:
                learner.observe(decision, costs[-1])
    assert np.mean(costs) < 1.02 * TIMEOUT.mean(FRESH, 80).mean()


@pytest.mark.parametrize("share", [1, 0.3])
def test_replicas_follow_a_jump_within_three_days(share, tmp_path):
    rng = np.random.default_rng(0)
    trainer = auto().fit(*logged.log(DISTANCE, "uniform", rng, 3000))
    for day in range(5):
        trainer.save(tmp_path / "learner")
        replica, x = load_learner(tmp_path / "learner", seed=day), logged.contexts(rng, 1500)
        x[:, 3] = x[:, 3] < share
        actions = np.array([replica.act(row).action for row in x])
        felt = actions - 20 * x[:, 3] * (day > 0)
        trainer.fit(x, actions, DISTANCE.outcome(x, felt, rng))
    assert DISTANCE.mean(x, felt).mean() < 2


def test_a_live_learner_narrows_again_after_a_jump_in_what_customers_pay():
    learner, rng, played = auto(), np.random.default_rng(2), []
    for t, x in enumerate(FRESH[:14_000]):
        decision = learner.act(x)
        felt = decision.action + 15 * (t > 5000)
        learner.observe(decision, PRICE.outcome(x, felt, rng) * decision.action / max(felt, 1e-9))
        played.append(decision.action)
    assert np.std(played[-1000:] - learner.predict(FRESH[13_000:14_000])) < 5


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    def run(frame, *flags):
        frame.to_csv(tmp_path / "log.csv", index=False)
        words = [tmp_path / "log.csv", "--action", "price", "--output", tmp_path, "--replace", *flags]
        monkeypatch.setattr(sys, "argv", ["learn", *map(str, words)])
        return told(learn._main) + capsys.readouterr().out

    return run


def test_the_command_says_the_same_in_its_summary(command, tmp_path):
    rng = np.random.default_rng(0)
    x, prices, losses, _ = logged.log(PRICE, "noisy default", rng, 4000)
    clean = pd.DataFrame(
        {"_a": x[:, 0], "b": np.where(x[:, 1] < 0.5, "東京", "$5"), "price": prices, "revenue": -losses}
    )
    printed = command(clean, "--reward", "revenue", "--step", 5, "--action-range", 0, 100)
    assert "is better than" in printed and "hidden cause" in printed and "Warning" not in printed
    assert "'sold' goes with the action" in command(clean.assign(sold=losses < 0), "--reward", "revenue")
    assert "depends on the action" in command(clean.replace({"revenue": {0: None}}), "--reward", "revenue")
    assert "sounds like a reward" in command(clean, "--loss", "revenue")

    x, prices, losses = drawn(KINDS["a trend"], 0).parts
    days = pd.date_range("2024", periods=len(x), freq="h")
    shuffled = pd.DataFrame({"a": x[:, 0], "day": days, "price": prices, "cost": losses}).sample(frac=1, random_state=0)
    assert "both move with row order" in command(shuffled, "--loss", "cost", "--time", "day")
    x, prices, losses, _, days = drawn(flawed_logs.days, 0).parts
    printed = command(
        pd.DataFrame({"a": x[:, 0], "day": days, "price": prices, "cost": losses}), "--loss", "cost", "--group", "day"
    )
    assert (
        "its gain" in printed
        and "Warning" not in printed
        and load_learner(tmp_path / "learner.zip").predict({"a": 0.5})
    )
