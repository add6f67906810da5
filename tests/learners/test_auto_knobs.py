"""auto with several knobs: in play, saved, on logs, explained, and in a sweep."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import run
from scipy import optimize

from pbco_dist import DataWarning, Decision, InputError, explain, load_learner, make_learner, simulate
from pbco_dist.core import archive
from pbco_dist.core.knob_keys import described
from pbco_dist.core.space import ActionSpace
from pbco_dist.lab.adversaries import knobbed
from pbco_dist.learners.auto import compiled, refitting
from pbco_dist.regression.design import places_of, table_sums
from pbco_dist.regression.kernels import walk_all
from pbco_dist.serving import mlflow_model as model

KNOBS = {
    "wait": (0, 10),
    "codec": {"choices": ["none", "fast", "tight"]},
    "workers": {"range": (1, 64), "scale": "log", "integer": True},
    "idle": (0, 1),
}
RNG = np.random.default_rng(0)
ROWS = [{"load": load, "other": other} for load, other in RNG.random((6000, 2)).tolist()]
NOISE = RNG.normal(0, 0.2, len(ROWS))


def cost(row, action, shift=0):
    """At least 0. Two knobs lie in a valley, the best codec depends on the load, and `idle` does nothing."""
    u, v = (action["wait"] - 3 - 4 * row["load"] - shift) / 2, np.log2(action["workers"] / 8)
    return (u + v) ** 2 + 0.2 * (u - v) ** 2 + (action["codec"] != ("fast" if row["load"] < 0.5 else "tight"))


def play(learner, rounds, first=0, delay=0, shift=0):
    waiting, actions = [], []
    for t in range(first, first + rounds):
        actions.append((decision := learner.act(ROWS[t])).action)
        waiting.append((decision, cost(ROWS[t], decision.action, shift) + NOISE[t]))
        if len(waiting) > delay:
            learner.observe(*waiting.pop(0))
    return actions


def greedy_cost(learner, shift=0, count=300):
    return np.mean(
        [cost(row, own, shift) for row, own in zip(ROWS[-count:], learner.predict(ROWS[-count:]), strict=True)]
    )


@pytest.fixture(scope="module")
def trained():
    play(learner := make_learner("auto", actions=KNOBS), 2000, delay=20)
    return pickle.dumps(learner)


@pytest.fixture(scope="module")
def log():
    rng, count = np.random.default_rng(1), len(ROWS)
    table = pd.DataFrame(ROWS).assign(
        wait=rng.uniform(0, 10, count),
        codec=rng.choice(KNOBS["codec"]["choices"], count),
        workers=rng.choice([1, 2, 3, 4, 6, 8, 12, 16, 32, 64], count),
        idle=rng.random(count),
    )
    return table.assign(cost=[cost(row, row) for row in table.to_dict("records")] + NOISE)


def test_it_learns_coupled_knobs_from_late_losses_and_follows_a_jump(trained):
    learner = pickle.loads(trained)
    assert greedy_cost(learner) < 0.15
    action = learner.act(ROWS[0]).action
    assert [(name, type(own)) for name, own in action.items()] == [*zip(KNOBS, (float, str, int, float), strict=True)]
    play(learner, 1200, 2000, shift=-2.5)
    assert greedy_cost(learner, -2.5) < 0.25


def test_a_short_game_is_learnt_in_few_rounds_and_goes_on_as_a_long_one(tmp_path):
    play(learner := make_learner("auto", actions=KNOBS, horizon=100), 100)
    assert greedy_cost(learner, count=30) < 0.5
    learner.save(tmp_path / "short")
    assert play(load_learner(tmp_path / "short"), 3, 100) == play(learner, 3, 100)
    learner._player.model, learner._player.observed = refitting.as_chain(learner._player), 501
    play(learner, 500, 103)
    assert greedy_cost(learner) < 0.4


@pytest.mark.parametrize(
    ("keys", "horizon"),
    [
        ({}, None),
        ({"scale": "log", "integer": True, "initial": 8}, None),
        ({"step": 0.5}, 30),
        ({"choices": [2, 3, 7]}, None),
    ],
)
def test_one_named_knob_plays_as_an_unnamed_one(keys, horizon):
    named = make_learner("auto", horizon=horizon, actions={"k": {"range": (1, 20), **keys}})
    unnamed = make_learner("auto", horizon=horizon, action_range=(1, 20), **keys)
    for row in ROWS[: horizon or 300]:
        first, second = named.act(row), unnamed.act(row)
        assert (first.action, first.density, first.probability) == (
            {"k": second.action},
            second.density,
            second.probability,
        )
        for learner, decision in ((named, first), (unnamed, second)):
            learner.observe(decision, abs(second.action - 3 - 4 * row["load"]))


def test_it_starts_at_the_initial_values_and_a_call_may_narrow_them():
    given = {"wait": {"range": (0, 10), "initial": 9}, "cache": {"choices": [True, False, None], "initial": None}}
    learner = make_learner("auto", actions=given)
    assert learner.predict() == {"wait": 9, "cache": None}
    actions = pd.DataFrame([learner.act().action for _ in range(200)])
    assert actions["wait"].between(8.5, 9.5).all() and 0.9 < actions["cache"].isna().mean() < 1
    narrowed = learner.act(action_range={"wait": (2, 2), "cache": False})
    assert (narrowed.action, narrowed.probability) == ({"wait": 2, "cache": False}, pytest.approx(1))


def test_a_decisions_chance_is_true(trained):
    """Weighted by one over it, the rounds near an action add up to the volume of that neighbourhood."""
    learner = make_learner("auto", actions={name: KNOBS[name] for name in ("wait", "codec", "workers")})
    decisions = [learner.act() for _ in range(6000)]
    near = [own for own in decisions if 4 < own.action["wait"] < 7 and 5 <= own.action["workers"] <= 12]
    assert sum(1 / own.density for own in near) / len(decisions) == pytest.approx(3 * 3 * 8, rel=0.07)


def test_it_continues_exactly_after_a_save_and_takes_another_action_and_threads(trained, tmp_path):
    learner = pickle.loads(trained)
    stored = json.dumps(learner.act(ROWS[0]).to_dict())
    learner.save(tmp_path / "learner")
    copy = load_learner(tmp_path / "learner")
    for own in (learner, copy):
        decision = Decision.from_dict(json.loads(stored))
        with pytest.raises(InputError, match="'zip' of the knob 'codec'"):
            own.observe(decision, 1.0, action={**decision.action, "codec": "zip"})
        decision.action["wait"] = 2.5
        own.observe(decision, 1.0)
        assert own._player.plays(own._player.history.rows).actions[1, -1] == 0.25
    assert play(learner, 500, 2000) == play(copy, 500, 2000)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda first: play(learner, 200, first), range(2500, 3300, 200)))
    assert learner._player.observed == copy._player.observed + 800 and greedy_cost(learner) < 0.15

    tree = archive.unpack((tmp_path / "learner").read_bytes(), "")
    tree["state"]["chain"][0]["menu"][0][2] = np.zeros(9)
    (tmp_path / "learner").write_bytes(archive.pack(tree))
    with pytest.raises(InputError, match="sizes disagree"):
        load_learner(tmp_path / "learner")


def test_mlflows_model_of_it_answers_with_a_column_for_each_knob(trained, tmp_path):
    (learner := pickle.loads(trained)).save(tmp_path / "learner")
    found = model._load_pyfunc(str(tmp_path / "learner")).predict(pd.DataFrame(ROWS[:5]))
    assert list(found) == list(KNOBS) and found.to_dict("records") == learner.predict(ROWS[:5])


def test_the_compiled_ratings_are_the_sums_of_their_parts(trained):
    effects, contexts = (
        pickle.loads(trained)._player.model.conditionals[0].effects,
        np.random.default_rng(0).random((50, 2)),
    )
    compiled.rate(effects, contexts, np.empty(3), found := np.empty((50, 3)))
    places = places_of(effects.knots, contexts)
    for code, (table, intercept) in enumerate(zip(effects.tables, effects.intercepts, strict=True)):
        walk_all(effects.forest, np.column_stack([places, np.full(50, code)]), by_trees := np.empty(50))
        assert found[:, code] == pytest.approx(table_sums(table, places) + intercept + by_trees)


def test_losses_that_are_lost_by_one_knob_are_named():
    learner = make_learner("auto", actions=KNOBS)
    with pytest.warns(DataWarning, match="some values of 'idle'"):
        for row in ROWS[:200]:
            decision = learner.act(row)
            if decision.action["idle"] > 0.5:
                learner.discard(decision)


@pytest.mark.parametrize(
    "knob",
    [
        *((3, 1), (1,), 5, "ab", ["a", "b"], (0, float("inf")), (True, 2), {}, {"rnage": (0, 1)}),
        *({"range": (0, 1), **keys} for keys in ({"scale": "log"}, {"initial": 2}, {"step": 5}, {"initial": "a"})),
        *({"choices": own} for own in ([], ["a", "a"], "ab", [object(), 1], [1, float("nan")], {"a", "b"})),
        {"choices": ["a", "b"], "scale": "log"},
        {"choices": ["a", "b"], "initial": "c"},
        {"choices": [str(own) for own in range(65)]},
    ],
)
def test_a_bad_knob_is_refused_by_name(knob):
    with pytest.raises(InputError, match="The knob 'bad'"):
        make_learner("auto", actions={"good": (0, 1), "bad": knob})


def test_bad_calls_are_refused():
    for name, keys, cause in (
        ("auto", {"actions": {}}, "dict of knobs"),
        ("auto", {"actions": {f"k{own}": (0, 1) for own in range(33)}}, "limit is 32"),
        ("auto", {"actions": KNOBS, "action_range": (0, 1)}, "leave out action_range"),
        ("auto", {"actions": KNOBS, "initial": {"wait": 1}}, "leave out initial"),
        ("newton", {"actions": KNOBS, "d": 1}, "Only auto"),
    ):
        with pytest.raises(InputError, match=cause):
            make_learner(name, **keys)


def test_a_log_is_learnt_from_and_the_intervals_hold_the_truth(log):
    early, late, columns = log[:3500], log[3500:], ["load", "other"]
    learner = make_learner("auto", actions=KNOBS).fit(early[columns], early, early["cost"])
    assert (true := greedy_cost(learner)) < 0.4
    estimate = learner.evaluate(late[columns], late, late["cost"], np.full(len(late), 1 / 300))
    assert estimate.low < true < estimate.high and estimate.gain_low > 0 and not estimate.warnings
    fixed = {"wait": 4, "codec": "none", "workers": 6, "idle": 0.5}
    estimate = learner.evaluate(late[columns], late[[*KNOBS]].to_dict("records"), late["cost"], policy=fixed)
    assert estimate.low < np.mean([cost(row, fixed) for row in ROWS]) < estimate.high < 4

    for broken, cause in (
        (late.assign(wait=1 + 8 * late["other"]), "no exploration.*'wait'"),
        (late.assign(codec=np.where(late["other"] < 0.5, "none", late["codec"])), "hardly ever.*'codec'"),
        (late.drop(columns="idle"), "lacks the knob 'idle'"),
    ):
        with pytest.raises(InputError, match=cause):
            learner.evaluate(late[columns], broken, late["cost"])
    with pytest.warns(DataWarning, match="groups.*concerns 'idle'"):
        learner.fit(late[columns], late.assign(idle=np.repeat(late["idle"][:50], 50).to_numpy()), late["cost"])


def test_a_learner_learns_from_its_copies_logs(tmp_path):
    play(learner := make_learner("auto", actions=KNOBS), 100)
    before = greedy_cost(learner)
    for first in (100, 1100):
        learner.save(tmp_path / "learner")
        rows, copy = ROWS[first : first + 1000], load_learner(tmp_path / "learner", seed=first)
        decisions = [copy.act(row) for row in rows]
        actions = [own.action for own in decisions]
        learner.fit(
            rows, actions, NOISE[:1000] + np.array([*map(cost, rows, actions)]), [own.density for own in decisions]
        )
    assert greedy_cost(learner) < min(0.2, 0.6 * before)


def test_the_command_takes_several_columns(log, tmp_path):
    log[:3000].to_csv(tmp_path / "log.csv", index=False)
    knobs = "{workers: {range: [1, 64], scale: log, integer: true}}"
    words = ["--loss", "cost", "--knobs", knobs, "--output", tmp_path, "--action", *KNOBS, tmp_path / "log.csv"]
    printed = run(*words, module="learn")
    assert "The policy is better" in printed and "load (+)" in printed, printed
    assert greedy_cost(load_learner(tmp_path / "learner.zip")) < 0.4


def test_it_tells_which_knobs_matter_and_what_they_follow(trained, tmp_path):
    explanation = explain(pickle.loads(trained))
    table = explanation.table.set_index("knob")
    assert table["effect"].to_dict() == {"workers": "clear", "wait": "clear", "codec": "clear", "idle": "unclear"}
    assert table["follows"][["wait", "codec"]].tolist() == ["load (+)", "load"]
    assert table["rise_if_fixed"][["wait", "codec", "workers"]].tolist() == pytest.approx([0.4, 0.5, 0], abs=0.12)
    assert len(explanation.figure(tmp_path / "knobs.pdf").axes) == 7 and (tmp_path / "knobs.pdf").exists()


def test_the_peers_learn_in_a_sweep_and_auto_leads():
    peers = [
        "auto_each",
        {"name": "boosted", "uniform_rounds": 200},
        "cma",
        {"name": "tpe", "repeats": 10, "trials": 40},
    ]
    results = simulate(learner=["auto", *peers], adversary="knobs", d=3, horizon=1000, instances=1, delay=2, workers=0)
    assert results.summary()["learner"][0].as_py() == "auto" and 0.3 < results.summary()["share_of_gain"][0].as_py() < 1
    means = (
        results.table.to_pandas().eval("cum_loss = cum_loss / t").pivot(index="t", columns="learner", values="cum_loss")
    )
    assert (means.loc[1000] < 0.9 * means.loc[50]).all()
    with pytest.raises(InputError, match="learner=ogd takes no named knobs"):
        simulate(learner="ogd", adversary="knobs", workers=0)


@pytest.mark.parametrize("name", ["retries", "video"])
def test_the_yardsticks_are_as_low_as_scipy_finds(name):
    system, knobs, (fixed, best) = (
        knobbed.SYSTEMS[name],
        ActionSpace(described(knobbed.SYSTEMS[name].actions)),
        knobbed.yardsticks(name),
    )
    for place in (0, 537, 999):

        def loss(points, traits=knobbed.SITUATIONS[place]):
            return system.loss(*traits, **knobs.at(points.T))

        found = optimize.differential_evolution(
            loss, [(0, 1)] * 3, vectorized=True, updating="deferred", rng=0, polish=False
        )
        assert 0.97 * found.fun < best[place] <= min(1.005 * found.fun, fixed[place])
