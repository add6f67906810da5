"""Programs and files of earlier releases. The tests of stores and of auto hold the older fixtures."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

from pbco_dist import Decision, check_learner, load_learner, simulate
from pbco_dist.core import archive
from pbco_dist.lab.config.keywords import keyword_axes
from pbco_dist.lab.config.sweep import sweep_of
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import Match

RELEASED = Path(__file__).parent / "fixtures" / "d09f3f3"
EXPECTED = json.loads((RELEASED / "expected.json").read_text())


@pytest.mark.parametrize("name", ["long.zip", "short.zip", "short.pickle"])
def test_a_learner_with_several_knobs_keeps_its_history_open_decisions_and_greedy_actions(name):
    path = RELEASED / name
    expected = EXPECTED["learners"][path.stem]
    learner = load_learner(path) if path.suffix == ".zip" else pickle.loads(path.read_bytes())
    for own in (learner, pickle.loads(pickle.dumps(learner))):
        assert own.predict(expected["contexts"]) == [pytest.approx(action) for action in expected["greedy"]]
    for decision in expected["open"]:
        learner.observe(Decision.from_dict(decision), 1.0)
    assert learner._player.history.size == expected["rows"] + len(expected["open"])
    for x in expected["contexts"] * (20 if name == "long.zip" else 1):
        learner.observe(decision := learner.act(x), decision.action["wait"])
    assert learner.predict(expected["contexts"]) != expected["greedy"]


@pytest.mark.parametrize("name", EXPECTED["games"])
def test_a_checkpoint_goes_on(name, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(RELEASED), *sys.path])
    import twins

    expected = EXPECTED["games"][name]
    keys = expected["keys"] | {
        "learner": {"single": twins.Single, "batch": twins.Batch}.get(name, expected["keys"]["learner"])
    }
    (cell,) = sweep_of(keyword_axes(keys), Path(__file__).parents[1] / "docs/examples/own").cells
    saved = archive.unpack((RELEASED / f"{name}.checkpoint.zip").read_bytes(), "")
    (games,) = saved["games"].values()  # a revision of auto is another cell, and its pickles must still load
    match = Match.here(Job((cell,), range(cell.instances)), None, saved | {"games": {cell.id: games}})
    assert match.t == keys["horizon"] // 3
    match.advance(np.inf)
    is_same_cell = cell.id == expected["cell"]
    assert is_same_cell or str(keys["learner"]).startswith("auto")
    found = match.outcomes()[cell.id].cum_loss[:, -1]
    assert found == pytest.approx(expected["cum_loss"], rel=1e-6 if is_same_cell else 0.3)


NOTEBOOK = """from pbco_dist import Decision, InputError, make_learner
class Mine:
    def __init__(self, setting, rng): self.inner, self.error = make_learner('zero', setting.d), InputError
    def act(self, x): return Decision(self.inner.act(x).action)
    def observe(self, decision, loss): pass
"""


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the hash covers Python's bytecode")
def test_a_notebooks_class_keeps_its_cell():
    exec(NOTEBOOK, namespace := {"__name__": "__main__"})
    table = simulate(learner=namespace["Mine"], d=2, horizon=5, instances=1, workers=0).table
    assert table["cell"][0].as_py() == "cb0808bb2359c79e"


class Plain:
    def __init__(self, setting, rng):
        self.rng, self.w, self.losses, self.range = rng, np.zeros(setting.d), [], setting.action_range

    def act(self, x):
        side = self.rng.choice([-1.0, 1.0])
        return Decision(float(np.clip(self.w @ x + 0.1 * side, *self.range)), x, side)

    def observe(self, decision, loss):
        self.losses.append(loss)
        self.w -= 0.3 * (loss - np.mean(self.losses)) * decision.memo * decision.context

    def drain(self):
        self.losses, found = [], self.losses
        return found


@pytest.mark.parametrize(
    "members",
    [
        {"metrics": lambda self: {"name": "mine"}},
        {"metrics": lambda self, prefix: {}},
        {"metrics": lambda self: {"w": self.w}},
        {"metrics": lambda self: {"mean": 1 / (len(self.losses) - 1)}},
        {"metrics": Plain.drain},
        {"batched": True},
        {"batched": True, "metrics": lambda self: None},
    ],
)
def test_a_member_that_is_plainly_not_our_hook_plays_as_it_did_with_a_warning(members):
    old = type("Old", (Plain,), members)
    results = simulate(
        learner=[Plain, old], d=2, horizon=60, instances=2, delay=1 if "batched" in members else 0, workers=0
    )
    first, second = results.summary()["cum_loss"].to_pylist()
    assert first == second and len(results.warnings) == len(members)
    assert all(any(name in text for text in results.warnings) for name in members)
    with pytest.warns(UserWarning, match="is taken for"):
        check_learner(old)
