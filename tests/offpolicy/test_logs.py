"""Learning from logs, and judging a policy on them."""

import runpy
from pathlib import Path

import logged
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import vowpalwabbit
from helpers import run
from logged import PROBLEMS, RANGE

from pbco_dist import InputError, load_learner, make_learner
from pbco_dist.cli.log_file import read_log
from pbco_dist.readers import vowpal_text
from pbco_dist.readers.raw import Request

FRESH = logged.contexts(np.random.default_rng(1), 50_000)


def auto(**options):
    return make_learner("auto", **{"action_range": RANGE, **options})


def truth(problem, learner):
    return problem.mean(FRESH, learner.predict(FRESH)).mean()


@pytest.mark.parametrize(
    ("name", "policy", "worst"),
    [("price", "uniform", -29.5), ("curve", "noisy rule", 3), ("timeout", "noisy default", 55)],
)
def test_fit_finds_a_good_policy_and_evaluate_covers_its_loss(name, policy, worst):
    problem, rng = PROBLEMS[name], np.random.default_rng(5)
    learner = auto().fit(*logged.log(problem, policy, rng, 3000)[:3])
    real, logs = truth(problem, learner), [logged.log(problem, policy, rng, 3000) for _ in range(5)]
    estimates = [learner.evaluate(*log[:parts]) for log in logs for parts in (3, 4)]
    assert real < worst and sum(own.low <= real <= own.high for own in estimates) >= 8
    assert all(
        own.high < own.logged_mean and own.uncovered < 0.05 < 20 < own.effective_sample_size for own in estimates
    )


def test_play_after_a_fit_has_less_regret_than_a_cold_start():
    problem, regrets = PROBLEMS["distance"], []
    for learner in (auto(), auto().fit(*logged.log(problem, "noisy default", np.random.default_rng(0), 5000))):
        rng, regret = np.random.default_rng(1), 0.0
        for x in FRESH[:2000]:
            decision = learner.act(x)
            learner.observe(decision, problem.outcome(x, decision.action, rng))
            regret += problem.mean(x, decision.action)
        regrets.append(regret)
    assert regrets[1] < regrets[0] / 2


def test_every_kind_of_table_gives_the_same_learner():
    x, actions, losses, _ = logged.log(PROBLEMS["distance"], "uniform", np.random.default_rng(0), 600)
    columns = {name: column.tolist() for name, column in zip("abcd", x.T, strict=True)}
    frame = pd.DataFrame(columns)
    tables = [x, x.tolist(), frame, pl.DataFrame(columns), pa.table(columns), frame.to_dict("records")]
    first, *others = (auto().fit(table, pd.Series(actions), pa.array(losses)).predict(table) for table in tables)
    assert first.std() > 5 and all((own == first).all() for own in others)


def test_a_log_that_cannot_tell_is_refused_with_the_reason():
    problem, rng = PROBLEMS["distance"], np.random.default_rng(0)
    x, actions, losses, _ = log = logged.log(problem, "uniform", rng, 2000)
    learner, rule = auto().fit(*log), 30 + 30 * x[:, 0] * x[:, 1] + 10 * (x[:, 2] > 0.5)
    for played, densities, message in (
        (np.full(2000, 45.0), None, "no exploration: it always played 45"),
        (rule, None, "follow from the contexts"),
        (rule, np.ones(2000), "follow from the contexts"),
        (rng.normal(90, 1, 2000), None, "hardly ever played near"),
    ):
        with pytest.raises(InputError, match=message):
            learner.evaluate(x, played, problem.outcome(x, played, rng), densities)
    with pytest.raises(InputError, match="needs 100"):
        learner.evaluate(x[:50], actions[:50], losses[:50])
    with pytest.warns(UserWarning, match="always played one action"):
        assert auto().fit(x, np.full(2000, 45.0), losses).predict(x[0]) == pytest.approx(45, abs=0.1)


def test_whole_numbers_are_judged_by_their_probabilities():
    rng = np.random.default_rng(0)
    x, actions = rng.random((4000, 1)), rng.integers(1, 9, 4000)
    losses = (actions - 2 - 4 * x[:, 0]) ** 2 + rng.normal(size=4000)
    learner = auto(action_range=(1, 8), integer=True).fit(x[:2000], actions[:2000], losses[:2000])
    estimate = learner.evaluate(x[2000:], actions[2000:], losses[2000:], np.full(2000, 1 / 8))
    assert estimate.low < np.mean((learner.predict(x) - 2 - 4 * x[:, 0]) ** 2) < estimate.high < 0.6


def test_a_bad_log_is_refused_by_row_and_changes_nothing():
    learner, rows = auto(), [{"a": 1}, {"a": 2}]
    for arguments, message in (
        ((rows, [1], [1, 2]), "2 contexts, 1 actions and 2 losses"),
        ((rows, [1, 101], [1, 2]), "Row 1 of the log has the action 101"),
        ((rows, [1, 2], [None, 2]), "Row 0 of the log has the loss nan"),
        ((rows, [1, 2], [1, 2], [0.1, 0]), "Row 1 of the log has the density 0"),
        ((rows, ["a", "b"], [1, 2]), "actions should be numbers"),
    ):
        with pytest.raises(InputError, match=message):
            learner.fit(*arguments)
    assert learner.act([1, 2]).action == auto().act([1, 2]).action
    for method in ("fit", "evaluate"):
        with pytest.raises(InputError, match=r"newton cannot .* Use make_learner\('auto'"):
            getattr(make_learner("newton", 1), method)([[1]], [0], [0])


def test_a_log_that_vowpal_wabbits_cats_played_is_read_learnt_from_and_evaluated(tmp_path):
    peer = vowpalwabbit.Workspace("--cats 16 --bandwidth 8 --min_value 0 --max_value 100 --epsilon 0.4 --coin --quiet")
    rng, lines = np.random.default_rng(0), []
    for x in rng.random(4000):
        room = rng.choice(["hall", "attic"])
        features = f"|home room={room} | warmth:{x:.5f}"
        action, density = peer.predict(features)
        lines.append(f"ca {action}:{abs(action - 20 - 40 * x - 20 * (room == 'attic')) / 100 - 1}:{density} {features}")
        peer.learn(lines[-1])
    (tmp_path / "log.vw").write_text("\n".join(lines))
    printed = run(tmp_path / "log.vw", "--output", tmp_path / "out", module="learn")
    theirs, ours = (float(line.split(":")[1].split(",")[0]) for line in printed.splitlines() if "mean loss" in line)
    assert ours == pytest.approx(-1, abs=0.01) and theirs > -0.95
    assert load_learner(tmp_path / "out/learner.zip").predict({"warmth": 0.5, "home.room": "attic"}) == pytest.approx(
        60, abs=1
    )
    assert (tmp_path / "out/policy.png").stat().st_size > 10_000
    assert "already holds a learner" in run(tmp_path / "log.vw", "--output", tmp_path / "out", module="learn", code=2)


def test_vowpal_wabbits_text_is_read_cell_by_cell(tmp_path):
    (tmp_path / "log").write_text(
        "ca 1:2:0.5 'tag|n:2 a:3 flag | a:1\n\n| a:9\nca 2:-1:0.25 |n a:1 | a:5\nca 3:0 | a:2\n"
    )
    arguments = (Request(vowpal_text.COST), [vowpal_text.ACTION], vowpal_text.DENSITY)
    dataset, log = read_log(str(tmp_path / "log"), *arguments)
    values = {column.name: own.round(9).tolist() for column, _, own in dataset.encoder.decode(log.contexts)}
    assert values == {"n.a": [6, 1, 0], "n.flag": [2, 0, 0], "a": [1, 5, 2]}
    assert (log.actions[:, 0].tolist(), log.losses.tolist(), log.densities[:2].tolist()) == (
        [1, 2, 3],
        [2, -1, 0],
        [0.5, 0.25],
    )
    (tmp_path / "log").write_text("ca 1:2:0.5 | a:1\nca 1:x:0.5 | a:2\n")
    with pytest.raises(InputError, match="Line 2 should read"):
        read_log(str(tmp_path / "log"), *arguments)


def test_the_command_takes_rewards_from_a_table_and_refuses_a_log_without_exploration(tmp_path):
    x, prices, losses, _ = logged.log(PROBLEMS["price"], "noisy default", np.random.default_rng(0), 5000)
    frame = pd.DataFrame(x, columns=["a", "b", "c", "$d"]).assign(price=prices, revenue=-losses, sold=losses < 0)
    frame.to_csv(tmp_path / "log.csv", sep=";", decimal=",", index=False)
    arguments = (
        tmp_path / "log.csv",
        "--action",
        "price",
        "--reward",
        "revenue",
        "--drop",
        "sold",
        "--output",
        tmp_path,
    )
    printed = run(*arguments, module="learn")
    theirs, ours = (float(line.split(":")[1].split(",")[0]) for line in printed.splitlines() if "mean reward" in line)
    assert 20 < theirs < ours - 3 < 31
    frame.assign(price=20 + 30 * x[:, 0]).to_csv(tmp_path / "log.csv", index=False)
    assert "no exploration" in run(*arguments, "--replace", module="learn", code=2)


def test_the_guides_code_runs(tmp_path, monkeypatch, capsys):
    docs = Path(__file__).parents[2] / "docs"
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(docs / "examples/production.py"))
    assert found["estimate"].high < found["estimate"].logged_mean / 2
    assert float(capsys.readouterr().out.split()[-1]) < 120  # the best policy has 92


@pytest.mark.filterwarnings("ignore::pbco_dist.DataWarning")
def test_one_price_a_day_does_not_make_the_fit_diverge():
    rng, day = np.random.default_rng(1002), np.arange(60).repeat(150)
    x = pd.DataFrame({"income": rng.uniform(0, 1, 9000).round(4), "device": rng.choice(["app", "web"], 9000)})
    prices, shocks = rng.uniform(20, 42, 60).round(2)[day], rng.normal(0, 6, 60)[day]
    worth = 25 + 20 * x["income"].to_numpy() + 4 * (x["device"] == "app").to_numpy() + shocks
    losses, early = -prices * (rng.random(9000) < 1 / (1 + np.exp((prices - worth) / 5))), day < 42
    learner = make_learner("auto", action_range=(20, 42), seed=1002)
    learner.fit(x[early], prices[early], losses[early], groups=day[early])
    assert 21 < learner.predict(x).mean() < 40  # the best prices
