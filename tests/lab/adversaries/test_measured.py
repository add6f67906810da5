"""`adversary=measured`, and the peer `forest`."""

import itertools

import numpy as np
import pandas as pd
import pytest

from pbco_dist import Decision, InputError, simulate

KEYS = {"name": "measured", "knobs": ["threads", "codec"], "context": ["host"], "loss": "seconds"}


def mean(host, threads, codec):
    return (10 if host == "slow" else 1) * (1 + abs(np.log2(threads) - (1 if host == "slow" else 3)) + (codec == "gz"))


@pytest.fixture
def table():
    rows = itertools.product(["slow", "fast"], [1, 2, 8, 64], ["gz", "lz4"], [0.9, 1.1])
    found = pd.DataFrame(rows, columns=["host", "threads", "codec", "noise"])
    return found.assign(seconds=[mean(*row[:3]) * row[3] for row in found.to_numpy()])


def played(table, learner, horizon=40, **keys):
    adversary = KEYS | {"path": table} | keys
    results = simulate(learner=learner, adversary=adversary, horizon=horizon, instances=1, workers=0)
    return results.table.to_pandas().query(f"t == {horizon}").set_index("learner")


def always(action, told):
    class Fixed:
        def __init__(self, setting, rng):
            pass

        def act(self, x):
            return Decision(action, x)

        def observe(self, decision, loss):
            told.append((tuple(decision.context), round(loss, 6)))

    return Fixed


def test_the_learner_is_told_one_repeat_sees_only_the_context_and_is_scored_by_the_mean(table, tmp_path):
    table.to_csv(path := tmp_path / "runs.csv", index=False, sep=";", decimal=",")
    row = played(path, always({"threads": 2, "codec": "lz4"}, told := [])).iloc[0]
    contexts, losses = zip(*told[-40:], strict=True)
    slow = sum(loss > 5 for loss in losses)
    assert set(losses) == {9, 11, 2.7, 3.3}
    assert len(set(contexts)) == 2
    assert row["cum_loss"] == row["best_fixed_loss"] == pytest.approx(10 * slow + 3 * (40 - slow))
    assert row["best_action_loss"] == pytest.approx(10 * slow + 40 - slow)
    assert row["derived.random_loss"] == pytest.approx(table["seconds"].mean(), rel=0.02)


def test_a_setting_that_was_not_measured_counts_as_the_nearest_in_its_context(table):
    gaps = table.query("not (threads == 1 and codec == 'lz4' and host == 'slow') and (threads < 64 or codec == 'gz')")
    played(gaps, always({"threads": 1, "codec": "lz4"}, told := []))
    assert {loss for _, loss in told} == {9, 11, 3.6, 4.4}
    played(gaps, always({"threads": 64, "codec": "lz4"}, told := []), loss=None, reward="seconds", context=[])
    assert {loss for _, loss in told} == {-27, -33, -0.9, -1.1}


def test_auto_and_the_forest_take_most_of_the_gain(table):
    rows = played(table, ["auto", "forest"], 1000)
    random = 1000 * rows["derived.random_loss"]
    assert ((random - rows["cum_loss"]) / (random - rows["best_action_loss"]) > 0.85).all()
    assert rows["cum_loss"]["auto"] < rows["best_fixed_loss"]["auto"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"knobs": ["thread"]}, "adversary.knobs.*threads"),
        ({"context": ["seconds"]}, "no column may have two roles"),
        ({"reward": "noise"}, "one of adversary.loss and adversary.reward"),
        ({"loss": "second"}, "adversary.loss.*seconds"),
        ({"loss": "noise", "context": ["seconds", "row"]}, "Each context needs many"),
        ({"knobs": ["threads", "holes"]}, "'holes' is empty in some rows"),
    ],
)
def test_a_bad_description_is_refused(table, keys, message):
    table = table.assign(row=np.random.default_rng(0).random(32), holes=[1.0, 2.0, 3.0, None] * 8)
    with pytest.raises(InputError, match=message):
        played(table, "auto", **keys)


@pytest.mark.parametrize("delay", [0, 5])
def test_auto_keeps_a_limit_and_a_learner_that_breaks_it_is_named(table, delay):
    adversary = KEYS | {"path": table.assign(cores=table["threads"]), "limits": {"cores": 3}}
    learners = ["auto", always({"threads": 8, "codec": "lz4"}, [])]
    results = simulate(learner=learners, adversary=adversary, horizon=1500, instances=1, workers=0, delay=delay)
    means = results.table.to_pandas().pivot(index="t", columns="learner", values="metric.outcome.cores")
    late = (1500 * means.loc[1500] - 501 * means.loc[501]) / 999
    assert 1.9 < late["auto"] < 3.1 and late["Fixed"] == pytest.approx(8)
    assert "breaks the limit cores ≤ 3, with a mean of 8" in " ".join(str(results).split())


def test_a_sweep_takes_a_default_and_rules(table):
    learner = {"name": "auto", "default": {"threads": 1, "codec": "gz"}, "rules": ["threads != 8"]}
    results = simulate(learner=learner, adversary=KEYS | {"path": table}, horizon=500, instances=1, workers=0, trace=1)
    threads = [action[1] for action in results.trace["action"].to_pylist()]
    assert 8 not in threads and threads[:20].count(1) > 10 and results.table["metric.default_share"][-1].as_py() < 0.2
    with pytest.raises(InputError, match="The default breaks the rule"):
        played(table, learner | {"rules": ["threads > 1"]})
