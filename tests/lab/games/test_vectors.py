"""Several actions a round."""

import numpy as np
import oracles
import pytest
from helpers import cell_of, outcome_of
from scipy import optimize

from pbco_dist import CellError, Decision, InputError, simulate
from pbco_dist.core import archive
from pbco_dist.core.action_sets import Ball, project_with_cylinder
from pbco_dist.core.streams import Key
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import Match
from pbco_dist.lab.games.opponent import Opponent

SMALL = {"m": 3, "d": 2, "horizon": 200, "instances": 1, "workers": 0}


def traced(overrides):
    cell = cell_of(f"{overrides} m=3 d=4 horizon=300 instances=1")
    rounds = outcome_of(f"{overrides} m=3 d=4 horizon=300 instances=1", trace=1).traces[0]
    return cell, rounds[:, :3], rounds[:, 4], rounds[:, 5:]


@pytest.mark.parametrize("name", ["ogd", "flaxman", "newton"])
def test_a_learner_follows_its_twin(name):
    cell, actions, feedback, contexts = traced(
        f"learner={name} adversary=noisy" + " learner.eta_scale=30" * (name != "newton")
    )
    plan, rng = cell.plan(), Key(0, 0).stream("learner")
    eta, delta = plan.derived.get("eta"), plan.derived.get("delta")
    twin = {
        "ogd": lambda: oracles.VectorOgd(3, 4, eta, delta),
        "flaxman": lambda: oracles.Flaxman(
            12, eta, delta, lambda w: oracles.project_ball(w, 1 - delta), lambda w, x: w.reshape(3, 4) @ x
        ),
        "newton": lambda: oracles.Several([oracles.Newton(4) for _ in range(3)]),
    }[name]()
    for x, played, loss in zip(contexts, actions, feedback, strict=True):
        action, memo = twin.act(x, rng.standard_normal(plan.draws))
        assert played == pytest.approx(action, abs=1e-6)
        twin.observe(memo, loss)


def test_the_projection_is_the_nearest_allowed_matrix():
    rng, predictions = np.random.default_rng(0), np.zeros(2)
    for _ in range(20):
        w, x, bound = rng.normal(0, rng.uniform(0.1, 1), 6), rng.normal(0, 0.7, 3), rng.uniform(0.1, 0.9)
        limits = {"type": "ineq", "fun": lambda v, x=x, b=bound: [1 - v @ v, b**2 - np.sum((v.reshape(2, 3) @ x) ** 2)]}
        nearest = optimize.minimize(lambda v, w=w: np.sum((v - w) ** 2), np.zeros(6), constraints=limits, tol=1e-12).x
        project_with_cylinder(Ball().region(6, 1.0), w, x, bound, predictions)
        assert w == pytest.approx(nearest, abs=1e-4) and predictions == pytest.approx(w.reshape(2, 3) @ x)


@pytest.mark.parametrize("choice", ["learner=ogd adversary=aligned holdout=20", "learner=newton adversary=drifting"])
def test_numbers_do_not_depend_on_blocks_or_checkpoints(choice):
    job = Job((cell := cell_of(f"{choice} m=3 d=3 horizon=120 instances=2 delay_jitter=4"),), range(2), block=7)
    match = Match.here(job, None)
    while not match.is_over:
        match = Match.here(job, None, archive.unpack(match.snapshot(), "it"))
        match.advance(0)
    whole = outcome_of(f"{choice} m=3 d=3 horizon=120 instances=2 delay_jitter=4")
    for name in ("regret", "excess_risk", "best_fixed_loss"):
        np.testing.assert_array_equal(getattr(match.outcomes()[cell.id], name), getattr(whole, name))


def test_regret_and_the_yardsticks_are_those_of_least_squares():
    overrides = "learner=zero adversary=switching m=3 d=4 horizon=400 instances=1"
    outcome, block = outcome_of(overrides), Opponent(cell_of(overrides).problem, None, range(1)).commit(400)
    contexts, targets = block.contexts[0], block.targets[0]
    least = np.linalg.lstsq(contexts, targets)[1].sum()  # the mean of several w* lies inside the ball
    assert outcome.regret[0, -1] == pytest.approx(np.sum(targets**2) - least, rel=1e-4)
    assert outcome.best_fixed_loss[0, -1] == pytest.approx(400 * targets.var(axis=0).sum())


@pytest.mark.parametrize(("loss", "bound", "slope"), [("squared", 4, 4), ("absolute", 4, 2)])
def test_the_constants_are_those_of_the_summed_loss(loss, bound, slope):
    derived = cell_of(f"learner=ogd m=4 loss={loss}").derived()
    assert (derived["C"], derived["L"]) == pytest.approx((bound, slope))
    assert derived["upper_bound"] == pytest.approx(2 * (3 * 4 * bound * slope) ** 0.5 * 1000)


class Chases:
    """Its targets follow the learner's last actions."""

    def __init__(self, d, horizon, rng):
        self.rng, self.last = rng, np.zeros(3)

    def next_round(self):
        x = self.rng.uniform(-0.5, 0.5, 2)
        return x, np.array([x[0], -x[1], 0]) - self.last / 4

    def react(self, action):
        self.last = action


class Valley:
    def __init__(self, d, horizon, rng):
        self.rng = rng

    def next_round(self):
        return self.rng.uniform(-0.5, 0.5, 2), lambda a: (a.sum() - 0.9) ** 2


class Constant:
    def __init__(self, setting, rng, size=3, value=0.0):
        self.action = [value] * size

    def act(self, x):
        return Decision(self.action)

    def observe(self, decision, loss):
        pass


class Square:
    def __call__(self, action, target):
        return (action - target) ** 2


def test_users_classes_play_with_several_actions():
    results = simulate(**{**SMALL, "horizon": 600}, learner=["zero", "newton", Constant], adversary=[Chases, Valley])
    rows = {(row["problem"][:6], row["learner"][:4]): row for row in results.summary().to_pylist()}
    for problem in ("Chases", "Valley"):
        zero, own, newton = (rows[problem, name]["cum_loss"] for name in ("zero", "Cons", "newt"))
        assert own == zero and newton < 0.7 * zero
    assert rows["Chases", "zero"]["regret"] == pytest.approx(rows["Chases", "zero"]["cum_loss"], rel=0.2)
    assert rows["Valley", "zero"]["regret"] is None


def test_the_python_referee_gives_the_compiled_ones_numbers():
    keys = {**SMALL, "learner": "newton", "delay": 2, "holdout": 10, "checkpoint_seconds": 0}
    ours, theirs = (simulate(**keys, loss=loss).table for loss in ("squared", Square))
    assert theirs["cum_loss"].to_pylist() == pytest.approx(ours["cum_loss"].to_pylist(), rel=1e-6)
    assert theirs["excess_risk"][-1].as_py() == pytest.approx(ours["excess_risk"][-1].as_py(), abs=1e-5)


def test_tables_and_traces_hold_one_action_beside_several():
    results = simulate(**{**SMALL, "m": [1, 3]}, learner="ogd", trace=1)
    assert set(results.table["m"].to_pylist()) == set(map(len, results.trace["action"].to_pylist())) == {1, 3}
    assert results.plot("m").axes and results.plot("trace").axes


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"learner": "kexp"}, InputError, "learner=kexp takes one action a round, and m=3. Use .*ogd"),
        ({"learner": "auto"}, InputError, "learner=auto takes one action"),
        ({"adversary": "adaptive"}, InputError, "adversary=adaptive takes one action"),
        ({"model": "link"}, InputError, "m=3 needs model=linear"),
        ({"m": 2, "adversary": Chases}, InputError, "a target is 2 numbers"),
        ({"learner": {"name": Constant, "size": 2}}, InputError, "whose action has the shape .3,."),
        ({"learner": {"name": Constant, "value": 1.5}}, CellError, "not in the action range"),
    ],
)
def test_what_cannot_take_several_actions_says_so(keys, error, message):
    with pytest.raises(error, match=message):
        simulate(**{**SMALL, "learner": "ogd", **keys})
