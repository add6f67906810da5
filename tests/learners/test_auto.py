"""auto on the situations that it is made for. Each is scored by its share of the gain over the best fixed action."""

import datetime as dt
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import cell_of
from scipy import stats
from scipy.special import expit, ndtr

from pbco_dist import Decision, InputError, check_learner, load_learner, make_learner, simulate
from pbco_dist.core import archive
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import Match, play
from pbco_dist.learners.auto import history, method

ROUNDS = 6000
RNG = np.random.default_rng(11)
X, LUCK, NOISE, T = RNG.random((ROUNDS, 3)), RNG.random(ROUNDS), RNG.standard_normal(ROUNDS), np.arange(ROUNDS)
IDEAL = 30 + X @ [35, 15, -12]


def auto(**options):
    return make_learner("auto", **{"action_range": (0, 100), **options})


def run(learner, told, contexts=X, due=lambda t, loss: t):
    actions, waiting = [], {}
    for t, x in enumerate(contexts):
        decision = learner.act(x)
        actions.append(decision.action)
        loss = float(told(t, decision.action))
        waiting.setdefault(due(t, loss), []).append((decision, loss))
        for arrived in waiting.pop(t, ()):
            learner.observe(*arrived)
    return np.array(actions)


def share(mean, actions):
    late = T[-ROUNDS // 4 :]
    table = np.array([mean(late, action) for action in np.linspace(0, 100, 401)])
    fixed, best = table.mean(axis=1).min(), table.min(axis=0).mean()
    return (fixed - mean(late, actions[late]).mean()) / (fixed - best)


def distance(ideal):
    return lambda t, a: abs(a - ideal[t])


def noisy(t, a):
    return abs(a - IDEAL[t]) + NOISE[t]


def revenue(t, a):
    return -a * expit((IDEAL[t] - a) / 4)


def sale(t, a):
    return -a * (LUCK[t] < expit((IDEAL[t] - a) / 4))


def cliff(t, a):
    return a + 800 * ndtr((IDEAL[t] - a) / 2)


def fall(t, a):
    return a + 800 * (LUCK[t] < ndtr((IDEAL[t] - a) / 2))


SITUATIONS = {
    "sales": (revenue, sale),
    "a cliff": (cliff, fall),
    "a plateau": (lambda t, a: 1.0 * (abs(a - IDEAL[t]) > 4),) * 2,
    "one absurd loss": (distance(IDEAL), lambda t, a: 1e20 if t == 70 else noisy(t, a)),
    "a level by context": (distance(IDEAL), lambda t, a: noisy(t, a) + 900 * X[t, 2] ** 2),
    "a level by time": (distance(IDEAL), lambda t, a: noisy(t, a) + 8 * np.sin(t / 250)),
    "a scale by context": (distance(IDEAL), lambda t, a: noisy(t, a) * 500 ** X[t, 1]),
}


@pytest.mark.parametrize("name", SITUATIONS)
def test_it_takes_most_of_the_gain(name):
    mean, told = SITUATIONS[name]
    assert share(mean, run(auto(), told)) > 0.7


@pytest.mark.parametrize(
    ("part", "ideal", "level"),
    [
        ("curves", 50 + 25 * np.sin(8 * X[:, 0]), 0 * T),
        ("trees", 50 + 160 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5), 0 * T),
        ("baseline", IDEAL, 3000 * X[:, 1]),
        ("forgetting", np.where(T < ROUNDS // 2, IDEAL, 100 - IDEAL), 0 * T),
    ],
)
def test_each_part_earns_its_place(part, ideal, level):
    def told(t, a):
        return abs(a - ideal[t]) + NOISE[t] + level[t]

    on, off = (share(distance(ideal), run(auto(**{"trees": False, part: own}), told)) for own in (True, False))
    assert on > max(off + 0.1, 0.6)


def test_the_noise_scale_explores_each_context_by_its_own_measure():
    sizes = 30 ** X[:, 0] / 5
    ideal, widths = IDEAL + sizes * NOISE, []
    for is_on in (True, False):
        learner = auto(noise_scale=is_on, trees=False)
        run(learner, distance(ideal))
        spreads = [np.std([learner.act([own, 0.5, 0.5]).action for _ in range(200)]) for own in (0.05, 0.95)]
        widths.append(spreads[1] / spreads[0])
    assert widths[0] > 3 * widths[1]


def test_feedback_whose_timing_depends_on_the_outcome_does_not_mislead():
    assert share(revenue, run(auto(), sale, due=lambda t, loss: t + 300 * (loss == 0))) > 0.7
    assert share(cliff, run(auto(), fall, due=lambda t, loss: t + 400 * (loss < 500))) > 0.5


def test_the_order_within_a_batch_changes_nothing():
    played = []
    for order in (1, -1):
        learner, actions = auto(), []
        for batch in np.split(T, 6):
            decisions = [(learner.act(X[t]), t) for t in batch]
            for decision, t in sorted(decisions, key=lambda own: order * fall(own[1], own[0].action)):
                learner.observe(decision, fall(t, decision.action))
            actions += [decision.action for decision, _ in decisions]
        played.append(actions)
    assert played[0] == played[1]


def test_outliers_heavy_tails_and_units_of_features_and_losses_do_not_matter():
    wild = np.column_stack([1e9 + 1e3 * X[:, 0], np.exp(9 * X[:, 1]), 1e-9 * X[:, 2]])
    wild[[0, 700], 0] *= 1e8
    assert share(distance(IDEAL), run(auto(), lambda t, a: 1e-7 * noisy(t, a) + 5, wild)) > 0.9


def test_failures_are_left_out_on_request():
    actions = run(auto(failure_loss=1e9), lambda t, a: 1e9 if LUCK[t] < 0.01 else noisy(t, a))
    assert share(distance(IDEAL), actions) > 0.95


def test_it_learns_from_dicts_with_labels_gaps_and_late_keys():
    regions = np.array(["eu", "us", "<b>asia</b>"])[(3 * X[:, 1] * np.where(T < 1500, 0.66, 1)).astype(int)]
    ideal = 20 + 30 * X[:, 0] + 15 * (regions == "us") + 30 * (regions == "<b>asia</b>") + 10 * (LUCK < 0.2)
    ideal += 15 * (X[:, 2] - 0.5) * (T >= 1000)
    rows = [{"size": X[t, 0], "region": regions[t], "load": None if LUCK[t] < 0.2 else 1} for t in T]
    rows = [row | {"late": X[t, 2]} if t >= 1000 else row for t, row in enumerate(rows)]
    learner = auto(seed=1)  # one game in three takes thousands of rounds to find the late label's best action
    assert share(distance(ideal), run(learner, lambda t, a: abs(a - ideal[t]) + NOISE[t], rows)) > 0.7
    some = [{**row, "region": str(row["region"])} for row in rows[-40:]]
    singly = [learner.predict(row) for row in some]
    frame = pd.DataFrame(some)
    tables = (
        some,
        frame,
        frame.iloc[:, ::-1].astype({"region": "category"}),
        pl.DataFrame(some),
        pa.Table.from_pylist(some),
    )
    for table in tables:
        assert learner.predict(table).tolist() == singly
    assert learner.predict(frame.iloc[3]) == singly[3] == learner.predict({**some[3], "size": str(some[3]["size"])})
    assert 0 <= learner.predict({"unknown": dt.datetime(2024, 1, 1), "region": "mars", "load": pd.NA}) <= 100


def test_it_needs_no_context():
    learner = auto()
    run(learner, lambda t, a: (a - 71) ** 2 + NOISE[t], [None] * 1000)
    assert learner.predict() == pytest.approx(71, abs=0.5)


def test_exploration_widens_gradually_from_a_default():
    actions = run(auto(action_range=(0, 5000), initial=45), noisy)
    assert np.abs(actions[:50] - 45).max() < 300 and share(distance(IDEAL), actions) > 0.9


def test_whole_numbers_on_a_log_scale():
    ideal = np.round(10 ** (0.5 + 3 * X[:, 0]))
    actions = run(auto(action_range=(1, 1e6), scale="log", integer=True), lambda t, a: abs(np.log(a / ideal[t])))
    assert (actions == np.round(actions)).all() and np.abs(np.log(actions / ideal))[-1000:].mean() < 0.05


@pytest.mark.parametrize("scale", ["linear", "log"])
@pytest.mark.parametrize("integer", [False, True])
def test_the_density_or_probability_is_that_of_the_action_played(scale, integer):
    learner = auto(action_range=(1, 30), scale=scale, integer=integer)
    decisions = [learner.act(action_range=(3.5, 17)) for _ in range(6000)]
    atoms = {own.action: own.probability for own in decisions if own.probability is not None}
    played = np.array([own.action for own in decisions])
    assert (played.min(), played.max()) == (4 if integer else 3.5, 17)
    for action, probability in atoms.items():
        assert stats.binomtest(int((played == action).sum()), len(played), probability).pvalue > 1e-4
    inside = sorted((own.action, own.density) for own in decisions if own.density is not None)
    area = np.trapezoid(*np.array(inside).T[::-1]) if inside else 0
    assert area + sum(atoms.values()) == pytest.approx(1, abs=0.01)


def test_it_learns_from_the_action_that_was_really_played():
    learner = auto()
    for t in T[:3000]:
        decision = learner.act(X[t])
        played = min(decision.action + 10, 100)
        learner.observe(decision, noisy(t, played), action=played)
    assert np.abs(learner.predict(X) - IDEAL).mean() < 4  # ignoring it would give 10


def test_it_continues_exactly_after_a_save_and_predict_changes_nothing(tmp_path):
    rows = [{"a": x[0], "b": x[1], "kind": "xyz"[int(3 * x[2])]} for x in X[:2400]]
    told = distance(50 + 160 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5))
    learner = auto()
    run(learner, told, rows)
    late = learner.act(rows[0])
    learner.save(tmp_path / "learner")
    assert len(learner._player.model.conditionals[0].policy.forest.roots)
    copies = [load_learner(tmp_path / "learner"), pickle.loads(pickle.dumps(learner))]
    learner.observe(late, 3.0)
    expected = run(learner, told, rows[:900])
    for copy in copies:
        copy.observe(Decision.from_dict(json.loads(json.dumps(late.to_dict(), allow_nan=False))), 3.0)
        played = []
        for t, row in enumerate(rows[:900]):
            copy.predict({"new": "label"})
            played.append((decision := copy.act(row)).action)
            copy.observe(decision, told(t, decision.action))
        assert played == expected.tolist()

    tree = archive.unpack((tmp_path / "learner").read_bytes(), "")
    tree["state"]["chain"][0]["belief"][0][3][3][0] = 10**9
    (tmp_path / "learner").write_bytes(archive.pack(tree))
    with pytest.raises(InputError, match="sizes disagree"):
        load_learner(tmp_path / "learner")


RELEASED = Path(__file__).parents[1] / "fixtures" / "603d175"


@pytest.mark.parametrize("name", ["distances.zip", "widths.zip", "integers.zip", "new.zip", "integers.pickle"])
def test_a_learner_of_revision_2_keeps_its_history_open_decisions_and_greedy_actions(name):
    path = RELEASED / name
    expected = json.loads((RELEASED / "expected.json").read_text())[path.stem]
    learner = load_learner(path) if path.suffix == ".zip" else pickle.loads(path.read_bytes())
    assert [learner.predict(x) for x in expected["contexts"]] == expected["greedy"]
    for decision in expected["open"]:
        learner.observe(Decision.from_dict(decision), 1.0)
    assert learner._player.history.size == expected["rows"] + len(expected["open"])
    run(learner, lambda t, a: abs(a - 30), expected["contexts"] * 30)
    assert learner._player.model.last_number > expected["rows"]


def test_a_checkpoint_of_revision_2_opens():
    player, saved = pickle.loads((RELEASED / "player.pickle").read_bytes()), load_learner(RELEASED / "distances.zip")
    contexts = player.history.rows[:50, history.context_start(1) :].copy()
    assert (player.greedy(contexts) == saved._player.greedy(contexts)).all()


@pytest.mark.parametrize(("adversary", "horizon"), [("noisy", 60), ("timeouts", 600)])
def test_a_game_continues_exactly_from_a_checkpoint(adversary, horizon):
    cell = cell_of(f"learner=auto adversary={adversary} d=2 horizon={horizon} instances=1 delay=5")
    job = Job((cell,), range(1), block=horizon // 3)
    first = Match.here(job, None)
    first.advance(0)
    second = Match.here(job, None, archive.unpack(first.snapshot(), ""))
    second.advance(np.inf)
    assert first.t == horizon // 3 and (second.outcomes()[cell.id].cum_loss == play(job)[cell.id].cum_loss).all()


def test_the_history_is_bounded(monkeypatch):
    monkeypatch.setattr(history, "_MOST_ROWS", 1000)
    learner = auto()
    assert share(distance(IDEAL), run(learner, noisy)) > 0.9 and len(learner._player.history._room) <= 1000


@pytest.mark.parametrize(
    ("name", "options"), [("auto", {}), ("boosted", {"uniform_rounds": 50}), ("gp", {"memory": 12})]
)
def test_it_and_its_peers_pass_the_conformance_check(name, options):
    assert check_learner(name, **options) is None


def test_on_the_system_models_it_beats_the_best_fixed_action_and_is_kept(tmp_path):
    adversaries = ["pricing", "bidding", "timeouts"]
    keys = {"d": 2, "horizon": 2500, "instances": 1, "workers": 0, "tracking": False}
    rows = simulate(
        learner="auto", adversary=adversaries, keep_learners=True, output=tmp_path, **keys
    ).table.to_pylist()
    for row in (row for row in rows if row["t"] == 2500):
        assert row["best_action_loss"] < row["cum_loss"] < row["best_fixed_loss"]
        assert 0 < load_learner(tmp_path / "learners" / row["cell"] / "0.zip").predict([0, 0]) < 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": 101}, "outside the action range"),
        ({"scale": "log"}, "above 0"),
        ({"scale": "sqrt"}, "'linear' or 'log'"),
        ({"action_range": (0.2, 1.7), "integer": True}, "two whole numbers"),
        ({"action_range": (2, 1)}, "low < high"),
        ({"d": 5000}, "at most"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        auto(**options)


def test_bad_calls_are_refused_and_change_nothing():
    learner, twin = auto(), auto()
    decision, other = learner.act([1, 2, 3]), twin.act([1, 2, 3])
    for x, message in (
        ([1, 2], "shape"),
        ([1, np.inf, 0], "index 1"),
        ({"a": 1}, "vectors of 3"),
        (["a"] * 3, "numbers"),
    ):
        with pytest.raises(InputError, match=message):
            learner.act(x)
    with pytest.raises(InputError, match="allows no action"):
        learner.act([1, 2, 3], action_range=(200, 300))
    with pytest.raises(InputError, match="outside the learner's range"):
        learner.observe(decision, 1.0, action=-5)
    with pytest.raises(InputError, match="finite"):
        learner.observe(decision, np.nan)
    with pytest.raises(InputError, match="object for 'a'"):
        auto().act({"a": object()})
    learner.observe(decision, 1.0)
    twin.observe(other, 1.0)
    assert (run(learner, noisy, X[:100]) == run(twin, noisy, X[:100])).all()


def test_it_finds_the_contexts_in_which_the_next_whole_number_is_better():
    """As with a compression level: 0 is best on a fast link, 1 on a slow one, and the others never."""
    seconds, sizes = np.array([8, 280, 300, 340, 390, 520, 720, 830]), np.array([16384, *[5000] * 7])
    speeds = 10 ** (1 + 2 * X[:, :1])
    learner = auto(action_range=(0, 7), integer=True, seed=2)
    run(learner, lambda t, a: (seconds[int(a)] + sizes[int(a)] / speeds[t, 0]) * (1 + NOISE[t] / 10), speeds)
    costs = seconds + sizes / speeds
    fixed, greedy = costs.mean(axis=0).min(), costs[T, learner.predict(speeds).astype(int)].mean()
    assert (fixed - greedy) / (fixed - costs.min(axis=1).mean()) > 0.75


def dip(action, centre, width):
    return np.exp(-(((action - centre) / width) ** 2))


def two_dips(t, a):
    return 1 - 0.6 * dip(a, 55, 14) - dip(a, 9, 5) + NOISE[t] / 20


def test_the_search_finds_a_far_dip():
    found = []
    for is_on in (True, False):
        learner = auto(search=is_on, initial=None if is_on else 55)
        run(learner, two_dips, [None] * 2000)
        found.append(learner.predict())
    assert found == pytest.approx([9, 55], abs=2)


def test_each_context_finds_its_own_dip():
    learner, high = auto(), X[:, 0]
    run(learner, lambda t, a: 1 - (1 - high[t]) * dip(a, 20, 10) - high[t] * dip(a, 80, 10) + NOISE[t] / 20, X[:, :1])
    assert learner.predict(np.array([[0.15], [0.85]])) == pytest.approx([20, 80], abs=4)


def test_the_switches_of_former_parts_change_nothing():
    assert (run(auto(distances=False, plateaus=False), sale, X[:200]) == run(auto(), sale, X[:200])).all()


def test_a_group_that_never_buys_at_the_others_price_finds_its_own():
    is_poor = LUCK < 0.25
    worth, prices = np.where(is_poor, 35, 80) + NOISE, []
    for is_on in (False, True):
        learner = auto(search=is_on, initial=None if is_on else 75)
        run(learner, lambda t, a: -a * (a < worth[t]), np.column_stack([is_poor, X[:, 0]]))
        prices.append(learner.predict([1, 0.5]))
    assert prices[0] > 50 and 25 < prices[1] < 35 and 70 < learner.predict([0, 0.5]) < 80


def test_two_like_losses_count_as_real_and_a_lone_or_absurd_one_does_not():
    usual = np.linspace(1, 2, 100)
    for extremes, largest in (([900, 910], 900), ([900], 2), ([1e9, 1e9], 2)):
        assert method.capped(np.append(usual, extremes)).max() == pytest.approx(largest, abs=0.05)


def test_a_group_whose_best_loss_is_merely_higher_soon_stops_searching(monkeypatch):
    monkeypatch.setattr(history, "_MOST_ROWS", 2000)  # so that it forgets its first, wide rounds
    is_slow = LUCK < 0.3
    best = np.where(is_slow, 7, 3)
    actions = run(
        auto(action_range=(1, 10), integer=True), lambda t, a: abs(a - best[t]) + 5 * is_slow[t], is_slow[:, None]
    )
    assert (actions == best)[1000:].mean() > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_it_keeps_to_the_actions_that_are_accepted(seed):
    groups = np.column_stack([LUCK < 0.5, X[:, 0]])[:3000]
    actions = run(auto(seed=seed), lambda t, a: abs(a - (25 + 45 * groups[t, 0])) > 6, groups)
    assert (abs(actions - (25 + 45 * groups[:, 0])) <= 6)[-1000:].mean() > 0.93
