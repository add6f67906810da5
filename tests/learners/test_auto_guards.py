"""A default, limits, failures, the status, and changing the knobs."""

import json
import math
import pickle
from collections import deque

import numpy as np
import pandas as pd
import pytest
from guarded_games import NOISES, Bowl

from pbco_dist import DataWarning, Decision, InputError, make_learner
from pbco_dist.learners.auto.guarded.control import Gain


def test_where_the_default_is_best_it_costs_little():
    bowl = Bowl.of(0, 4, steepness=16)
    losses = bowl.play(learner := bowl.learner(0, default=bowl.best), 2500, 0)
    assert losses.mean() < 1.05 < bowl.play(bowl.learner(0), 2500, 0).mean()
    assert np.convolve(losses, np.ones(200) / 200, "valid").max() < 1.15
    assert learner.status().gain_low < 1.5 * (1 - losses.mean()) < learner.status().gain_high


def test_it_shows_its_gain_over_a_poor_default_and_falls_back_when_that_ends(tmp_path):
    bowl = Bowl.of(0, 3, steepness=4)
    losses = bowl.play(learner := bowl.learner(0, default=bowl.poor, control=0.1), 1500, 0)
    status, gain = learner.status(), 1.5 * (bowl.mean(bowl.poor) - losses.mean())
    assert gain / 2 < status.gain_low < gain < status.gain_high and status.default_share == 0.1
    assert status.default_loss == pytest.approx(1.5 * bowl.mean(bowl.poor), rel=0.1)
    assert "better than the default" in str(status) and status.figure(tmp_path / "status.png").axes
    played = []
    for _ in range(600):
        played.append((decision := learner.act({"load": 0.5})).action == bowl.poor)
        learner.observe(decision, 2.0 if played[-1] else 4.0)
    assert np.mean(played[300:]) > 0.9 and learner.status().has_fallen_back
    assert learner.predict({"load": 0.5}) == bowl.poor


def test_one_freak_loss_does_not_end_its_play():
    bowl = Bowl.of(0, 2, steepness=8)
    bowl.play(learner := bowl.learner(0, default=bowl.poor), 500, 0)
    while (decision := learner.act({"load": 0.5})).action == bowl.poor:
        learner.discard(decision)
    learner.observe(decision, 1e100)
    bowl.play(learner, 500, 1)
    assert learner.status().default_share < 0.3 and learner.status().gain < 0


@pytest.mark.parametrize("noise", NOISES)
def test_the_interval_seldom_misses_however_often_one_looks(noise):
    misses = 0
    for seed in range(40):
        rng, gain, has_missed = np.random.default_rng(seed), Gain(), False
        for t, (loss, luck) in enumerate(zip(NOISES[noise](rng, 1500).tolist(), rng.random(1500), strict=True)):
            gain.add(loss, loss, luck < (share := 0.5 if t < 100 else 0.05), share)
            has_missed |= abs(gain.mean) > gain.margin
        misses += has_missed
    assert misses <= 2 and gain.margin < math.inf


def limited(limits, rounds, **options):
    """Effort lowers the size, and takes time. Within 3 seconds on average, the best efforts are 2 and 4."""
    learner = make_learner("auto", action_range=(1, 20), scale="log", limits=limits, **options)
    rng, found = np.random.default_rng(0), []
    for weight in rng.choice([1, 4], rounds).tolist():
        effort = (decision := learner.act({"weight": weight})).action
        outcomes = {"seconds": effort * rng.normal(1, 0.05), "is_late": effort > rng.uniform(0, 20)}
        learner.observe(decision, weight / effort * rng.normal(1, 0.05), outcomes=outcomes)
        found.append((weight / effort, effort))
    return learner, np.array(found)


@pytest.mark.parametrize("limits", [{"seconds": 3}, {"is_late": 0.15}, {"seconds": 3, "is_late": 0.5}])
def test_it_takes_the_least_loss_that_keeps_the_limits(limits):
    learner, found = limited(limits, 3000)
    loss, seconds = found[1500:].mean(axis=0)
    slack = 0.05 if "seconds" in limits else 0.15  # a rare event is measured only roughly
    assert 2.4 < seconds < 3 * (1 + slack) and loss * seconds < 2.25 * (1.05 + slack)
    assert {own.state for own in learner.status().limits.values()} <= {"kept", "borderline"}


def test_without_a_context_it_mixes_the_settings_on_both_sides_of_a_limit():
    knobs, played = {"threads": {"choices": [1, 2, 4, 8]}, "cache": {"choices": [0, 1]}}, []
    learner = make_learner("auto", actions=knobs, limits={"cores": 3})
    for _ in range(1500):
        played.append((decision := learner.act()).action["threads"])
        learner.observe(decision, 10 / played[-1] + decision.action["cache"], outcomes={"cores": played[-1]})
    assert 2.7 < np.mean(played[750:]) < 3.1
    assert learner.status().limits["cores"].swing == pytest.approx((2, 4), abs=0.5)


@pytest.mark.parametrize(("power", "swings"), [(1, True), (-1, False)])
def test_the_status_says_if_a_limit_is_kept_only_by_swinging(power, swings):
    """If both the loss and the outcome are linear, every price makes one end of the range the best."""
    learner = make_learner("auto", action_range=(1, 10), limits={"seconds": 3})
    for noise in np.random.default_rng(0).normal(0, 0.05, (2000, 2)):
        effort = (decision := learner.act()).action
        learner.observe(decision, -10 * power * effort**power + noise[0], outcomes={"seconds": effort + noise[1]})
    assert ("predict may break it" in str(learner.status())) == swings


def test_a_gain_is_no_share_of_a_loss_that_may_be_zero():
    learner = make_learner("auto", action_range=(0, 1), default=0.8)
    for noise in np.random.default_rng(0).normal(0, 0.05, 500):
        learner.observe(decision := learner.act(), decision.action - 0.8 + noise)
    assert learner.status().gain_low > 0 and "%)" not in str(learner.status())


def played_late(learner, rounds, loss, seconds=lambda _: 0.0):
    """Each loss comes 300 rounds after its decision."""
    waiting, actions = deque(), []
    for noise in np.random.default_rng(0).normal(1, 0.05, (rounds, 2)):
        waiting.append(learner.act())
        actions.append(waiting[-1].action)
        if len(waiting) > 300:
            action = (decision := waiting.popleft()).action
            learner.observe(decision, loss(action) * noise[0], outcomes={"seconds": seconds(action) * noise[1]})
    return actions


def test_late_losses_do_not_make_a_price_overshoot():
    learner = make_learner("auto", action_range=(1, 20), limits={"seconds": 5})
    efforts = np.array(played_late(learner, 6000, lambda effort: 1 + 5 / effort, lambda effort: effort))
    assert (1 + 5 / efforts).mean() < 2.15 and 4.4 < efforts[4000:].mean() < 5.15


def test_late_losses_do_not_let_the_exploration_run_ahead_of_its_evidence():
    bowl = Bowl.of(0, 6, steepness=5)
    losses = [*map(bowl.mean, played_late(bowl.learner(0, default=bowl.best), 2000, bowl.mean))]
    assert np.convolve(losses, np.ones(200) / 200, "valid").max() < 1.15


def test_a_short_game_keeps_a_limit():
    assert limited({"seconds": 3}, 200, horizon=200)[1][120:, 1].mean() == pytest.approx(3, rel=0.2)


def test_a_limit_that_cannot_be_met_is_reported_with_the_least():
    status = limited({"seconds": 0.5}, 1200)[0].status()
    assert status.limits["seconds"].least == pytest.approx(1, abs=0.1) and "cannot be met" in str(status)


@pytest.mark.parametrize("default, mean", [(2, None), (8, pytest.approx(8, rel=0.05))])
def test_the_status_says_if_the_default_breaks_a_limit(default, mean):
    status = limited({"seconds": 3}, 800, default=default, control=0.2)[0].status()
    assert status.limits["seconds"].default_mean == mean and ("default breaks" in str(status)) == (default > 3)


@pytest.mark.parametrize("seed", range(2))
def test_a_moving_price_is_not_taken_for_a_change_of_the_problem(seed):
    learner = make_learner("auto", actions={"a": (0, 1), "b": (0, 1)}, limits={"time": 2}, seed=seed)
    rng, losses = np.random.default_rng(seed), []
    for _ in range(3000):
        a, b = (decision := learner.act({"x": (x := rng.random())})).action.values()
        losses.append(1 + (a - 0.8) ** 2 + (b - x) ** 2)
        outcomes = {"time": (1 + a) * (1 + x) * rng.normal(1, 0.01)}
        learner.observe(decision, rng.normal(losses[-1], 0.01), outcomes=outcomes)
    assert not learner.status().resets and np.mean(losses[1000:]) < 1.24


def test_options_that_are_not_used_change_no_action():
    plain = limited(None, 400)[1]
    assert (limited({"seconds": 100}, 400, rules=["action > 0"])[1] == plain).all()


@pytest.mark.parametrize("is_stepped", [False, True])
def test_it_keeps_away_from_where_it_fails(is_stepped):
    bowl = Bowl.of(0, 3, is_stepped=is_stepped)._replace(best=dict.fromkeys(("k0", "k1", "k2"), 70))
    late = bowl.play(learner := bowl.learner(0), 1500, 0, lambda action: action["k0"] > 66.7)[1000:]
    assert np.isnan(late).mean() <= 0.02 and np.nanmean(late) < 1.15
    assert learner.status().failures == sum(learner.history()["failed"].to_pylist()) > 0


def test_failures_that_come_by_chance_do_not_disturb_it():
    bowl, rng = Bowl.of(0, 2), np.random.default_rng(0)
    assert np.nanmean(bowl.play(bowl.learner(0), 1500, 0, lambda _: rng.random() < 0.2)[1000:]) < 1.015


def test_it_continues_exactly_after_a_save_and_the_status_changes_nothing():
    learner = limited({"seconds": 3}, 300, default=2, rules=["action < 10 * weight"])[0]
    learner.fail(learner.act({"weight": 1}))
    waiting, twin = learner.act({"weight": 4}), pickle.loads(pickle.dumps(learner))
    learner.observe(waiting, 1.0, outcomes={"seconds": 2})
    twin.observe(Decision.from_dict(json.loads(json.dumps(waiting.to_dict()))), 1.0, outcomes={"seconds": 2})
    for _ in range(100):
        twin.status(), twin.predict({"weight": 1})
        first, second = learner.act({"weight": 4}), twin.act({"weight": 4})
        assert first.action == second.action and first.id != second.id
        for own, decision in ((learner, first), (twin, second)):
            own.observe(decision, 4 / decision.action, outcomes={"seconds": decision.action})
    assert learner.status() == twin.status()


def test_a_jump_is_named_in_the_status():
    bowl = Bowl.of(0, 1, steepness=20, noise=0.01)
    bowl.play(learner := bowl.learner(0), 600, 0)
    bowl._replace(best={"k0": 0}).play(learner, 200, 1)
    assert "the losses jumped" in str(learner.status()) and math.isnan(learner.status().gain)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_other_knobs_keep_what_was_learnt(is_stepped):
    bowl = Bowl.of(1, 4, steepness=4, is_stepped=is_stepped)
    knob, three = bowl.knobs["k0"], bowl._replace(knobs={name: bowl.knobs[name] for name in ("k0", "k1", "k2")})
    before = three.play(learner := three.learner(0), 1500, 0)[-400:].mean()
    for knobs in (
        three.knobs | {"k3": knob | {"initial": bowl.best["k3"]}},
        three.knobs | {"k1": knob | {"range": (-20, 150)}},
        {"k2": knob, "k0": knob | {"range": (20, 80)}},
    ):
        new = pickle.loads(pickle.dumps(learner.with_actions(knobs)))
        assert bowl.play(new, 400, 1).mean() < 1.05 * before and [*new.action_range] == [*knobs]


def test_a_knob_with_few_values_is_still_tuned_exactly_when_it_gets_many():
    few = {"range": (1, 6), "integer": True}
    bowl = Bowl({"a": few, "b": few}, {"a": 4, "b": 2}, np.array([60, 60]), is_sharp=True)
    before = bowl.play(learner := bowl.learner(0), 800, 0)[-400:].mean()
    wider = learner.with_actions({"a": few | {"range": (1, 64)}, "b": few})
    assert bowl.play(wider, 600, 1).mean() < 1.05 * before and wider.predict({"load": 0.5}) == bowl.best


def test_a_policy_of_few_values_is_kept_whole_when_a_knob_is_widened():
    knobs = {"size": {"range": (1, 6), "integer": True}, "codec": {"choices": ["a", "b", "c"]}}
    learner, best = make_learner("auto", actions=knobs), [{"size": 2, "codec": "c"}, {"size": 5, "codec": "b"}]
    for t, noise in enumerate(np.random.default_rng(0).normal(0, 0.1, 800)):
        size, codec = (decision := learner.act({"kind": "xy"[t % 2]})).action.values()
        learner.observe(decision, abs(size - best[t % 2]["size"]) / 3 + (codec != best[t % 2]["codec"]) + noise)
    wider = learner.with_actions(knobs | {"size": {"range": (1, 64), "integer": True}})
    assert wider.predict([{"kind": "x"}, {"kind": "y"}]) == best


def test_other_choices_keep_the_default_the_limit_and_the_rounds_that_still_apply():
    options = {"default": {"codec": "a"}, "limits": {"seconds": 5}}
    learner = make_learner("auto", actions={"codec": {"choices": ["a", "b", "c"]}}, **options)
    for t in range(400):
        learner.observe(
            decision := learner.act(), "cba".index(decision.action["codec"]) + t % 3, outcomes={"seconds": 1}
        )
    new = learner.with_actions({"codec": {"choices": ["d", "b", "a"]}, "level": {"range": (0, 9), "initial": 3}})
    assert new.predict() == {"codec": "b", "level": pytest.approx(3)}
    assert set(new.history()["codec"].to_pylist()) == {"a", "b"} and new.status().gain == learner.status().gain
    with pytest.raises(InputError, match=r"lacks the new knob 'level'. Give it an `initial`"):
        learner.with_actions({"codec": {"choices": ["a", "b"]}, "level": (0, 9)})


def test_a_knob_that_a_rule_names_is_removed_only_with_the_rule():
    learner = make_learner("auto", actions={"low": (0, 1), "high": (0, 1)}, rules=["low < high"])
    with pytest.raises(InputError, match="names the knob 'high', which is gone"):
        learner.with_actions({"low": (0, 1)})
    assert learner.with_actions({"low": (0, 1)}, rules=["low < high"]).act({"high": 0.1}).action["low"] < 0.1


def test_the_history_has_each_round_as_it_was_told():
    knobs = {"id": {"choices": ["a", None, (1, 2)]}, "size": {"range": (1, 9), "integer": True}}
    learner, rows = make_learner("auto", actions=knobs, limits={"seconds": 9}, default={"id": "a", "size": 2}), []
    for t in range(40):
        decision = learner.act({"loss": t, "region": "eu" if t % 2 else None})
        learner.observe(decision, t / 2, outcomes={"seconds": 1, "other": 0}) if t else learner.fail(decision)
        told = {"id": decision.id, "loss": t / 2 if t else None, "failed": not t, "seconds": 1 if t else None}
        rows.append(told | {"size": decision.action["size"], "context.loss": t, "region": "eu" if t % 2 else None})
        rows[-1]["probability"] = decision.probability
    assert learner.history().select([*rows[0]]).to_pylist() == rows
    assert set(learner.history()["played_by"].to_pylist()) == {"learner", "default"}


def wide_log(count=4000):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"weight": rng.choice([1, 4], count), "effort": rng.uniform(1, 10, count)})
    return log.assign(size=log["weight"] / log["effort"] + rng.normal(0, 0.05, count))


def test_a_log_is_fitted_and_judged_with_a_limit_and_failures():
    log, learner = wide_log(), make_learner("auto", action_range=(1, 10), limits={"seconds": 3})
    parts = [log[["weight"]], log["effort"], log["size"].where(log["effort"] < 9)]
    first, second = ([part[rows] for part in parts] for rows in (slice(2500), slice(2500, None)))
    learner.fit(*first, outcomes={"seconds": first[1]}, failed=first[2].isna())
    assert learner.predict([{"weight": 1}, {"weight": 4}]) == pytest.approx([2, 4], rel=0.25)
    with pytest.warns(DataWarning, match="breaks the limit seconds"):
        estimate = learner.evaluate(*second, policy=6, outcomes={"seconds": second[1]}, failed=second[2].isna())
    assert estimate.outcomes["seconds"][0] == pytest.approx(6, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_policy_that_is_fitted_to_a_log_keeps_the_limit(seed):
    """Here a small change of the price moves the best setting far."""
    rng, knobs = np.random.default_rng(seed), {"a": (1, 19), "b": (0, 10)}
    log = pd.DataFrame({"x": rng.random(5000), "a": rng.uniform(1, 19, 5000), "b": rng.uniform(0, 10, 5000)})
    learner = make_learner("auto", actions=knobs, limits={"seconds": 2}, seed=seed)
    seconds, waiting = "a / 10 + b / 5 * (0.5 + x)", learner.act({"x": 0.5})
    losses = log.eval("3 - sqrt(a * (b + 1)) / 10") + rng.normal(0, 0.1, 5000)
    learner.fit(log[["x"]], log[["a", "b"]], losses, outcomes={"seconds": log.eval(seconds)})
    assert 1 < pd.DataFrame(learner.predict(log[["x"]])).assign(x=log["x"]).eval(seconds).mean() < 2.06
    learner.observe(waiting, 2.0, outcomes={"seconds": 2})
    learner.observe(learner.act({"x": 0.5, "zone": "a"}), 2.0, outcomes={"seconds": 2})
    assert learner.status().rounds == 5002 and learner.history()["zone"][-1].as_py() == "a"


@pytest.mark.parametrize("control", [0, 400])
def test_a_policy_is_compared_with_the_default_and_not_with_the_exploring_log(control):
    log = wide_log()
    log.loc[log.index[:: 4000 // control] if control else [], "effort"] = 5.0
    parts = (
        log[["weight"]],
        log["effort"],
        (log["effort"] - 5) ** 2 + log["weight"] + wide_log()["size"].sample(frac=1, random_state=0).values,
    )
    assert (
        "better than what was played" in make_learner("auto", action_range=(1, 10)).evaluate(*parts, policy=6).verdict
    )
    estimate = make_learner("auto", action_range=(1, 10), default=5).evaluate(*parts, policy=6)
    assert "worse than the default" in estimate.verdict and estimate.gain_low < -1 < estimate.gain_high


def test_a_log_from_a_wider_space_serves_with_a_warning():
    log = wide_log(600).assign(codec=np.random.default_rng(1).choice(["a", "b", "c"], 600), threads=[1, 1, 2] * 200)
    knobs = {"effort": (2, 8), "codec": {"choices": ["a", "b"]}, "threads": (1, 1)}
    with pytest.warns(DataWarning, match="outside the learner's range or choices, and are left out"):
        learner = make_learner("auto", actions=knobs).fit(None, log, (log["effort"] - 4) ** 2 + (log["codec"] == "a"))
    assert learner.predict() == {"effort": pytest.approx(4, abs=0.7), "codec": "b", "threads": 1}
    assert learner.history().num_rows == len(log.query("2 <= effort <= 8 and codec != 'c' and threads == 1"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": 0.1}, "pass default="),
        ({"default": 0, "control": 1}, "control=1"),
        ({"default": 5}, "default: .* outside"),
        ({"default": 0.3, "step": 0.5}, "none of its steps"),
        ({"limits": {"seconds": "2"}}, "limits has 'seconds'"),
        ({"limits": {"seconds": math.nan}}, "limits has 'seconds'"),
        ({"name": "newton", "d": 1, "rules": ["action < 1"]}, "Only auto takes rules"),
    ],
)
def test_bad_guards_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_learner(**{"name": "auto"} | options)


def test_a_missing_outcome_is_refused_and_the_decision_stays_open():
    decision = (learner := make_learner("auto", limits={"seconds": 2})).act()
    for outcomes, message in ((None, "missing"), ({"second": 1}, "missing"), ({"seconds": math.nan}, "finite")):
        with pytest.raises(InputError, match=f"outcome 'seconds' is.*{message}"):
            learner.observe(decision, 1, outcomes=outcomes)
    learner.observe(decision, 1, outcomes={"seconds": 1})
    assert learner.status().rounds == 1
