"""The `learn` command gives each knob's values as the log, or its flags, meant them."""

import numpy as np
import pandas as pd
import pytest
from helpers import run

from pbco_dist import load_learner
from pbco_dist.serving import effects


@pytest.fixture
def learn(tmp_path, monkeypatch):
    monkeypatch.setattr(effects, "FEWEST_LOSSES", 10**9)  # the figure would take most of the time

    def command(log, *flags, kind="csv", code=0):
        write = {"csv": log.to_csv, "parquet": log.to_parquet}.get(kind)
        write(tmp_path / "log", index=False) if write else log.to_json(tmp_path / "log", orient="records", lines=True)
        words = [tmp_path / "log", "--loss", "cost", "--output", tmp_path, "--replace", *flags]
        printed = run(*words, module="learn", code=code)
        return printed if code else load_learner(tmp_path / "learner.zip")

    return command


def log_of(cells, rounds=400):
    """The first of the cells is the best."""
    rng = np.random.default_rng(0)
    wait, picks = rng.uniform(10, 200, rounds).round(1), rng.integers(len(cells), size=rounds)
    cost = ((wait - 60) / 80) ** 2 + (picks > 0) + rng.normal(0, 0.1, rounds)
    return pd.DataFrame({"wait": wait, "k": pd.Series([cells[own] for own in picks], dtype=object), "cost": cost})


@pytest.mark.parametrize(
    ("cells", "flags", "kind", "best"),
    [
        ([False, True], [], "csv", False),
        (["TRUE", "false"], [], "csv", True),
        ([" lz4", "zstd "], [], "csv", "lz4"),
        (["off", "on"], [], "csv", "off"),
        (["(128,)", "(64,)"], [], "csv", (128,)),
        (["(64,128)", "(128,256)"], [], "csv", (64, 128)),
        ([[64, 64], [64]], [], "parquet", [64, 64]),
        ([[64, 64], [64]], [], "jsonl", [64, 64]),
        ([0.3, "sqrt", 0.6], [], "csv", 0.3),
        (["None", 4, 8], [], "csv", None),
        (["1.10", "1.1", "latest"], [], "csv", "1.10"),
        ([7, 9], ["--categories", "k"], "csv", "7"),
        (["1e-4", "1e-3"], ["--knobs", "{k: {choices: [1e-4, 1e-3]}, wait: [1e1, 2e2]}"], "csv", 1e-4),
        (["off", "on"], ["--knobs", "{k: {choices: [on, off], initial: on}}"], "csv", "off"),
        ([None, 4], ["--knobs", "{k: {choices: [null, 4]}}"], "csv", None),
        ([1, 2], ["--knobs", "{k: {choices: ['1', '2']}}"], "parquet", "1"),
        ([5], [], "csv", 5),
    ],
    ids=str,
)
def test_a_cell_stands_for_a_value(cells, flags, kind, best, learn):
    learner = learn(log_of(cells), *flags, "--action", "wait", "k", kind=kind)
    learner.observe(learner.act(), 1.0)
    assert repr(learner.predict()["k"]) == repr(best)


def test_one_column_with_choices_gives_them_as_they_were_typed(learn):
    for cells in ([8, 16], ["lz4", "zstd"]):
        learner = learn(log_of(cells), "--drop", "wait", "--action", "k", "--choices", *cells)
        assert repr(learner.predict()) == repr(cells[0])


def test_a_slip_among_numbers_is_no_choice(learn):
    log = log_of([4, 8])
    log.loc[7, "k"] = "8o"
    assert "line 9: '8o' is not a number" in learn(log, "--action", "wait", "k", code=2)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_an_infinite_loss_is_a_failure(kind, learn):
    log = log_of(["a", "b"])
    log.loc[::40, "cost"] = np.inf
    assert learn(log, "--failure-loss", "1e9", "--action", "wait", "k", kind=kind).predict()["k"] == "a"


def test_a_label_with_a_decimal_comma_is_served_from_a_number(learn):
    log = log_of(["a", "b"], 1200)
    log["dose"] = np.random.default_rng(1).choice(["0,5", "1,5", "2"], len(log))
    log["cost"] = np.where(log["dose"] == "1,5", 2 * (log["k"] == "a") - (log["k"] == "b") + log["cost"], log["cost"])
    learner = learn(log, "--categories", "dose", "--action", "wait", "k")
    served = learner.predict(pd.DataFrame({"dose": [0.5, 1.5, 2]}))
    assert served == learner.predict([{"dose": own} for own in ("0,5", "1,5", "2")])
    assert [own["k"] for own in served] == ["a", "b", "a"]


def test_a_knob_that_is_blank_for_some_choices_applies_to_the_others(learn):
    log = log_of(["packed", "plain"])
    log["wait"] = log["wait"].where(log["k"] == "packed")
    log["cost"] = log["cost"].where(log["k"] == "packed", 1.5)
    learner = learn(log, "--action", "wait", "k")
    assert learner.predict({}) == {"wait": pytest.approx(60, abs=20), "k": "packed"}
    assert learner.predict({}, {"k": "plain"}) == {"wait": None, "k": "plain"}
    log.loc[log.index[log["k"] == "packed"][0], "wait"] = np.nan
    assert "have a loss and no 'wait'" in learn(log, "--action", "wait", "k", code=2)


def test_it_takes_a_default_a_limit_and_a_rule(tmp_path):
    log = log_of(["a", "b"], 3000)
    log.assign(seconds=200 - log["wait"]).to_csv(tmp_path / "log.csv", index=False)
    flags = "--default", "{wait: 150, k: a}", "--limit", "seconds=110", "--rule", "wait != 0"
    printed = run(
        tmp_path / "log.csv", "--loss", "cost", "--action", "wait", "k", "--output", tmp_path, *flags, module="learn"
    )
    assert "is better than the default" in printed and "Mean seconds" in printed
    assert load_learner(tmp_path / "learner.zip").predict({}) == {"wait": pytest.approx(92, abs=12), "k": "a"}
