"""The action space: every kind of knob, with and without a name, from `act` to a file and back from a log."""

import enum
import json
import math
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pbco_dist import Decision, InputError, load_learner, make_learner, simulate
from pbco_dist.core.choices import Choices
from pbco_dist.core.knob_keys import knob_of
from pbco_dist.serving import mlflow_model

pytestmark = pytest.mark.filterwarnings("ignore::pbco_dist.DataWarning")

CHOICES = [
    [0.5, 1, 2, 4],
    [8, 16],
    [None, 4],
    [True, False],
    [0, False, "0"],
    [10, math.inf],
    [2**62 + 1, 2**62 + 2],
    ["sqrt", 0.3, " x'\"\\"],
    [(64,), (64, 64), ()],
    [[1, 2], {"depth": (3, None), 7: "b"}],
]


def shown(values):
    return sorted({*map(repr, values)})


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("choices", CHOICES, ids=str)
def test_a_choice_comes_back_exactly_as_it_was_given(choices, is_named, tmp_path):
    keys = {"actions": {"k": {"choices": choices}, "z": (0, 1)}} if is_named else {"choices": choices}
    value = (lambda action: action["k"]) if is_named else lambda action: action
    learner, played = make_learner("auto", **keys), []
    for _ in range(150):
        decision = learner.act({"x": 1})
        stored = Decision.from_dict(json.loads(json.dumps(decision.to_dict(), allow_nan=False)))
        assert repr(stored.action) == repr(decision.action)
        played.append(value(decision.action))
        learner.observe(stored, float(repr(played[-1]) != repr(choices[-1])))
    assert shown(played) == shown(choices)
    learner.save(tmp_path / "learner")
    for copy in (learner, load_learner(tmp_path / "learner"), pickle.loads(pickle.dumps(learner))):
        many = copy.predict([{"x": 1}])
        assert shown(map(value, [copy.predict({"x": 1}), *(many if is_named else many.tolist())])) == [
            repr(choices[-1])
        ]
    served = mlflow_model._load_pyfunc(str(tmp_path / "learner")).predict(pd.DataFrame({"x": [1]}))
    assert shown((served["k"] if is_named else served).tolist()) == [repr(choices[-1])]


def test_a_served_column_keeps_none_and_whole_numbers_apart(tmp_path):
    rng = np.random.default_rng(0)
    hot, depths = rng.random(400) < 0.5, [[None, 4][own] for own in rng.integers(2, size=400)]
    losses = [(depth is None) != x for x, depth in zip(hot, depths, strict=True)]
    learner = make_learner("auto", actions={"depth": {"choices": [None, 4]}})
    learner.fit(pd.DataFrame({"hot": hot}), pd.DataFrame({"depth": depths}), losses).save(tmp_path / "learner")
    served = mlflow_model._load_pyfunc(str(tmp_path / "learner")).predict(pd.DataFrame({"hot": [True, False]}))
    assert repr(served["depth"].tolist()) == "[None, 4]"


@pytest.mark.parametrize("keys", [{"integer": True}, {"step": 5}, {"integer": True, "scale": "log"}])
def test_whole_numbers_are_ints_with_or_without_a_name(keys):
    unnamed = make_learner("auto", action_range=(1, 50), **keys)
    named = make_learner("auto", actions={"k": {"range": (1, 50), **keys}})
    assert {type(own) for own in (unnamed.act().action, unnamed.predict(), named.act().action["k"])} == {int}
    assert unnamed.predict([{}, {}]).dtype == np.int64


class Codec(enum.StrEnum):
    FAST, TIGHT = "fast", "tight"


@pytest.mark.parametrize(
    ("given", "values"),
    [
        (range(2, 7, 2), [2, 4, 6]),
        (np.array([1, 2]), [1, 2]),
        (pd.Series(["a", "b"], index=[5, 6]), ["a", "b"]),
        (pa.array(["a", "b"]), ["a", "b"]),
        ({"a": 1, "b": 2}.keys(), ["a", "b"]),
        (Codec, [Codec.FAST, Codec.TIGHT]),
    ],
    ids=lambda own: type(own).__name__,
)
def test_choices_come_in_any_ordered_collection(given, values):
    learner = make_learner("auto", actions={"k": {"choices": given}})
    assert shown(learner.act().action["k"] for _ in range(100)) == shown(values)
    assert pickle.loads(pickle.dumps(learner)).predict()["k"] in values


def test_changing_an_action_does_not_change_the_choices():
    learner = make_learner("auto", choices=[[1], [2]])
    for _ in range(20):
        learner.act().action.append(3)
    assert learner.action_range == [[1], [2]]


@pytest.mark.parametrize(
    ("choices", "spellings"),
    [
        ([False, True], ["False", "FALSE", " false ", "no", "off", "f", 0, 0.0, "0", np.False_]),
        ([None, "fast"], [np.nan, "", "None", "null", "NA", pd.NA]),
        (["None", "fast"], [np.nan, "none"]),
        ([None, "none"], ["None", "", np.nan]),
        (["none", None], ["none", " none"]),
        (["lz4", "zstd"], ["LZ4", " lz4 ", b"lz4", np.str_("lz4")]),
        (["8", "big"], [8, 8.0, "8.0", "08"]),
        ([0.1, "auto"], ["0.1", "0,1", "1e-1", np.float32(0.1), ".10"]),
        ([1000, "auto"], ["1,000", "1e3", "1000.0"]),
        (["off", "on"], [False, "OFF", 0]),
        ([(64, 32), (64,)], ["(64, 32)", "(64,32)", "[64, 32]", "[64 32]", [64, 32], np.array([64.0, 32.0])]),
        ([{"a": True}, {"a": False}], ['{"a": true}', "{'a': True}"]),
        ([math.inf, 5], ["inf", "Infinity"]),
    ],
    ids=str,
)
def test_a_logged_value_matches_its_choice_however_it_is_spelt(choices, spellings):
    assert [Choices(choices).place(own) for own in spellings] == [0] * len(spellings)


@pytest.mark.parametrize(
    ("choices", "value"),
    [
        (["m", "M"], "ｍ"),
        ([True, False], 2),
        (["a", "b"], None),
        ([0.1, "a"], 0.11),
        ([(1,), "a"], 1),
        (["a", "b"], "["),
    ],
)
def test_a_value_that_fits_no_choice_or_two_is_not_guessed(choices, value):
    assert Choices(choices).place(value) is None


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_a_log_of_any_library_holds_choices_that_are_lists(table):
    rng = np.random.default_rng(0)
    picks, layers = rng.integers(2, size=300), [(64,), (64, 64)]
    learner = make_learner("auto", actions={"k": {"choices": layers}})
    learner.fit(None, table({"k": [list(layers[own]) for own in picks]}), 1 - picks + rng.normal(0, 0.1, 300))
    assert learner.predict() == {"k": (64, 64)}
    estimate = learner.evaluate(
        None, table({"k": [list(layers[own]) for own in picks]}), 1.0 - picks, policy={"k": [64]}
    )
    assert estimate.mean == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("keys", "logged", "numbers"),
    [
        ({"range": (0.1, 0.3)}, [np.float32(0.3), 0.1 + 0.2, 0.2], [0.3, 0.3, 0.2]),
        ({"range": (0, 2 / 3)}, [0.666667, 0.3 - 0.1 - 0.2], [2 / 3, 0]),
        ({"range": (0, 1), "step": 0.1}, [np.float32(0.7), 0.75], [0.7, 0.75]),
        ({"choices": [1e-5, 1e-4]}, np.float32([1e-5, 1e-4]), [1e-5, 1e-4]),
    ],
)
def test_a_rounding_error_is_forgiven_and_nothing_larger(keys, logged, numbers):
    knob = knob_of("k", keys)
    assert knob.numbers(logged, "actions").tolist() == numbers and knob.number(logged[0]) == pytest.approx(numbers[0])
    with pytest.raises(InputError, match=r"Row 0 .* the range of the knob 'k'"):
        knob.numbers([knob.range[1] * 1.001], "actions")


@pytest.mark.parametrize(
    ("keys", "value"),
    [((4, 4), 4.0), ({"range": (3.5, 4.5), "integer": True}, 4), ({"choices": [4]}, 4), ({"choices": [(1,)]}, (1,))],
)
def test_a_knob_with_one_value_keeps_it_and_changes_no_other(keys, value):
    pinned, free = (make_learner("auto", actions={**own, "z": (0, 1)}) for own in ({"k": keys}, {}))
    for _ in range(30):
        first, second = pinned.act(action_range={"k": value}), free.act()
        assert (repr(first.action), first.density) == (repr({"k": value, **second.action}), second.density)
        pinned.observe(first, first.action["z"])
        free.observe(second, second.action["z"])
    pinned.fit(None, [{"z": 0.5}, {"z": 0.2}], [1, 2])
    with pytest.raises(InputError, match="of the knob 'k'"):
        pinned.fit(None, [{"k": 5, "z": 0.5}], [1])
    with pytest.raises(InputError, match="nothing to tune"):
        make_learner("auto", actions={"k": keys})


def test_a_sweep_plays_pinned_knobs_and_lists():
    class World:
        def __init__(self, d, horizon, rng):
            self.actions = {"pinned": (2, 2), "layers": {"choices": [(1,), (1, 2)]}, "share": (0, 1)}

        def next_round(self):
            return [1.0], lambda action: action["pinned"] + len(action["layers"]) + action["share"]

    results = simulate(learner=["auto", "auto_each", "cma"], adversary=World, d=1, horizon=600, instances=1, workers=0)
    assert all(3 < total / 600 < 3.5 for total in results.summary()["cum_loss"].to_pylist())


def test_infinity_reports_a_failure_only_with_failure_loss():
    learner = make_learner("auto", failure_loss=1e9)
    learner.observe(learner.act(), math.inf)
    learner.fit(None, [0.1, 0.2, 0.3], [1, math.inf, 2])
    assert learner._player.observed == 2 and not learner._player.open
    for own, loss in ((learner, -math.inf), (learner, math.nan), (make_learner("auto"), math.inf)):
        with pytest.raises(InputError, match="finite"):
            own.observe(own.act(), loss)
        with pytest.raises(InputError, match="finite"):
            own.fit(None, [0.1, 0.2], [1, loss])


def test_a_refused_context_leaves_room_for_others():
    learner = make_learner("auto")
    learner.act({"kb": 1.0})
    with pytest.raises(InputError, match="more than 1,024 keys"):
        learner.act({"kb": 1.0, "tokens": [1.0] * 2000})
    assert learner.act({"kb": 2.0, "region": "eu"}).context == {"kb": 2.0, "region": "eu"}
    assert len(learner._player.is_label) == 2
