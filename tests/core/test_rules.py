"""Rules, `when` and excluded choices: they are never broken, and the propensities stay true."""

import math
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from guarded_games import broken_rules

from pbco_dist import InputError, make_learner

SMALL = {"a": {"range": (1, 4), "integer": True}, "b": {"choices": [1, 2, 4, 8]}, "c": {"choices": ["x", "y", None]}}
LARGE = SMALL | {"a": {"range": (1, 30), "integer": True}}  # the chain plays it, and the joint model the small one


def trained(knobs, rounds=40, **options):
    learner, rng = make_learner("auto", actions=knobs, **options), np.random.default_rng(0)
    for _ in range(rounds):
        decision = learner.act({"room": 8})
        learner.observe(decision, 5 + rng.normal() - 0.1 * (decision.action["b"] or 0))
    return learner


@pytest.mark.parametrize("seed", range(4))
def test_no_rule_is_broken(seed):
    assert broken_rules(seed, 400) == 0


@pytest.mark.parametrize(("knobs", "horizon", "count"), [(SMALL, None, 3000), (LARGE, None, 3000), (LARGE, 100, 500)])
@pytest.mark.parametrize(
    ("options", "narrowed", "holds"),
    [
        ({"rules": ["a * b <= room", "a % 3 != 0"]}, None, lambda a, b, c: a * b <= 8 and a % 3),
        (
            {"rules": ["c != 'y' or a > b"], "default": {"a": 2, "b": 1, "c": "y"}},
            None,
            lambda a, b, c: c != "y" or a > b,
        ),
        ({"when": {"c": ["x"]}, "rules": ["a + b <= 4"]}, None, lambda a, b, c: a + b <= 4 if c == "x" else b is None),
        ({"rules": ["a != 2"]}, {"c": ["x", None], "a": (1, 3)}, lambda a, b, c: c != "y" and a in (1, 3)),
    ],
)
def test_each_action_comes_as_often_as_its_probability_says(knobs, horizon, count, options, narrowed, holds):
    options = dict(options)
    knobs = knobs | {"b": knobs["b"] | {"when": options.pop("when")}} if "when" in options else knobs
    learner, seen, said = trained(knobs, horizon=horizon, **options), Counter(), {}
    for _ in range(count):
        learner.discard(decision := learner.act({"room": 8}, narrowed))
        seen[action := tuple(decision.action.values())] += 1
        assert holds(*action) and said.setdefault(action, decision.probability) == pytest.approx(decision.probability)
    assert holds(**learner.predict({"room": 8}, narrowed))
    assert 0.9 < sum(said.values()) < 1 + 1e-9
    for action, chance in said.items():
        assert abs(seen[action] - count * chance) < 4.5 * math.sqrt(count * chance) + 3


def test_the_densities_of_a_range_with_a_gap_add_up_to_its_length():
    learner = make_learner("auto", action_range=(0, 10), rules=["abs(action - 5) >= 1"])
    decisions = [learner.act() for _ in range(5000)]
    inside = [1 / own.density for own in decisions if own.density and 2 < own.action < 8]
    ends = {round(own.action, 3): own.probability for own in decisions if own.probability}
    assert sum(inside) / 5000 == pytest.approx(4, rel=0.08)
    assert ends[4] == pytest.approx(np.mean([abs(own.action - 4) < 1e-3 for own in decisions]), abs=0.02)


def test_it_finds_a_best_setting_that_lies_on_a_rule_and_keeps_the_rule_when_saved():
    knob = {"range": (1, 1000), "scale": "log"}
    learner = make_learner("auto", actions={"workers": knob, "batch": knob}, rules=["workers * batch <= x[0]"])
    for room in np.random.default_rng(0).choice([400, 3600], 2000):
        action = (decision := learner.act([room])).action
        learner.observe(decision, math.log(1 / action["workers"] + 4 / action["batch"]))
    for room, best in zip((400, 3600), pickle.loads(pickle.dumps(learner)).predict([[400], [3600]]), strict=True):
        assert best["workers"] * best["batch"] <= room
        assert 1 / best["workers"] + 4 / best["batch"] < 1.1 * 4 / math.sqrt(room)


NAMES = [f"t{place}" for place in range(8)]
IN_ORDER, NEAR = " < ".join(NAMES), " + ".join(f"({name} - 40) ** 2" for name in NAMES) + " < 25"


@pytest.mark.parametrize(
    ("keys", "rule", "default", "reach"),
    [
        ({}, IN_ORDER, None, (0, 100)),
        ({}, IN_ORDER, range(20, 28), (0, 100)),
        ({}, " > ".join(NAMES[1::2] + NAMES[::2]), None, (0, 100)),
        ({"integer": True}, IN_ORDER, None, (0, 93)),
        ({}, " and ".join(f"t{place} + 3 <= t{place + 1}" for place in range(7)), None, (0, 79)),
        ({}, f"{IN_ORDER} <= deadline", None, (0, 50)),
        ({}, NEAR, [40] * 8, (35, 45)),
    ],
)
def test_rules_that_few_settings_keep_leave_a_knob_all_that_they_allow(keys, rule, default, reach):
    knobs, context = dict.fromkeys(NAMES, {"range": (0, 100)} | keys), {"deadline": 50}
    default = default and dict(zip(NAMES, default, strict=True))
    learner = make_learner("auto", actions=knobs, rules=[rule], default=default)
    for end in reach:
        near = (end, end + 2) if end == reach[0] else (end - 2, end)
        action = learner.act(context, {"t0": near}).action
        assert near[0] <= action["t0"] <= near[1] and eval(rule, action | context)


def test_the_best_of_the_choices_that_are_left_is_played():
    learner = make_learner("auto", choices=["a", "b", "c", "d"])
    for t in range(300):
        decision = learner.act(action_range=["a", "c", "d"] if t % 2 else None)
        learner.observe(decision, {"a": 2, "b": 0, "c": 3, "d": 1}[decision.action])
    assert (learner.predict(), learner.predict(action_range=["a", "c", "d"])) == ("b", "d")
    assert np.mean([learner.act(action_range={"a", "c", "d"}).action == "d" for _ in range(200)]) > 0.8


def test_a_knob_is_learnt_where_it_applies_live_and_from_a_log():
    knobs = {"level": {"range": (0, 50), "when": {"codec": "zstd"}}, "codec": {"choices": ["none", "zstd"]}}
    learner, rng, rows = make_learner("auto", actions=knobs), np.random.default_rng(0), []
    for _ in range(1200):
        level = (decision := learner.act(context := {"is_text": rng.random() < 0.5})).action["level"]
        loss = 2 if level is None else (3.0, 1.0)[context["is_text"]] + abs(level - 15) / 20
        learner.observe(decision, loss + rng.normal(0, 0.05))
    assert learner.predict({"is_text": True}) == {"level": pytest.approx(15, abs=3), "codec": "zstd"}
    assert learner.predict({"is_text": False}) == {"level": None, "codec": "none"} and not learner.status().resets
    for level in rng.uniform(0, 50, 600):
        rows += [("zstd", level, 1 + abs(level - 15) / 20), ("none", None, 2.5)]
    log = pd.DataFrame(rows, columns=["codec", "level", "loss"]).sample(frac=1, random_state=0)
    fitted = make_learner("auto", actions=knobs).fit(None, log, log["loss"] + rng.normal(0, 0.05, 1200))
    assert fitted.predict() == {"level": pytest.approx(15, abs=4), "codec": "zstd"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": ["a > 3", "a + b < 4"]}, "No setting was found that keeps the rules 'a > 3' and"),
        ({"rules": ["a < b"], "default": {"a": 2, "b": 1, "c": "x"}}, "The default breaks the rule 'a < b'"),
        ({"rules": ["a < b < room"], "default": {"a": 2, "b": 1, "c": "x"}}, "The default breaks the rule"),
        ({"rules": ["c != 'z'"]}, "compares 'c' with 'z'"),
        ({"rules": ["room > 1"]}, "names no knob"),
        ({"rules": ["a * b"]}, "should be a condition"),
        ({"rules": ["a <"]}, "cannot be read"),
        ({"rules": ["a < __import__('os').getpid()"]}, "may hold only"),
        ({"rules": ["a < [b for b in (1,)][0]"]}, "may hold only"),
        ({"rules": ["a < " + "-" * 990 + "1"]}, "cannot be read"),
        ({"rules": [lambda action: True]}, "should be text"),
        ({"actions": SMALL | {"d": {"range": (0, 1), "when": {"e": ["x"]}}}}, "'e' is not a knob"),
        ({"actions": SMALL | {"d": {"range": (0, 1), "when": {"c": ["z"]}}}}, "not one of its choices"),
        ({"actions": {"d": {"choices": [0, 1], "when": {"d": [1]}}}}, "does not depend on this one"),
    ],
)
def test_a_rule_that_cannot_hold_or_be_read_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        make_learner("auto", **{"actions": SMALL} | options)


def test_a_context_that_a_rule_cannot_use_is_refused():
    learner = make_learner("auto", actions=SMALL, rules=["a <= `free room` + host.spare", "b < 9 ** 9 ** 9"])
    assert learner.act({"free room": 1, "host": {"spare": 0}}).action["a"] == 1
    with pytest.raises(InputError, match=r"names 'free room'.*Did you mean 'free rooms'"):
        learner.act({"free rooms": 1, "host.spare": 0})
    with pytest.raises(InputError, match=r"No setting was found .* where free room=0"):
        learner.predict({"free room": 0, "host.spare": 0})
