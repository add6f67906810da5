"""Small simulated systems for auto's guards, which the study of them and their tests share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import pbco_dist

Action = dict[str, Any]


class Bowl(NamedTuple):
    """A loss of 1 at the best setting, times a level that the context sets, times noise."""

    knobs: dict[str, Any]
    best: Action
    weights: np.ndarray
    noise: float = 0.1
    is_sharp: bool = False

    @classmethod
    def of(cls, seed: int, count: int = 8, steepness: float = 2.0, is_stepped: bool = False, **rest: Any) -> "Bowl":
        rng, names = np.random.default_rng([seed, 1]), [f"k{place}" for place in range(count)]
        best = rng.integers(3, 8, count) * 10.0 if is_stepped else rng.uniform(25, 75, count)
        knob = {"range": (0, 100), **({"step": 10} if is_stepped else {})}
        weights = steepness * rng.uniform(0.3, 1.7, count)
        return cls(dict.fromkeys(names, knob), dict(zip(names, best.tolist(), strict=True)), weights, **rest)

    @property
    def poor(self) -> Action:
        return {name: value + 20 * (-1) ** place for place, (name, value) in enumerate(self.best.items())}

    def mean(self, action: Action) -> float:
        """A knob that the action lacks is at its best."""
        misses = np.array([action.get(name, best) - best for name, best in self.best.items()]) / 100
        return float(1 + self.weights @ (0.3 * np.abs(misses) if self.is_sharp else misses**2))

    def learner(self, seed: int, **options: Any) -> pbco_dist.Learner:
        return pbco_dist.make_learner("auto", actions=self.knobs, seed=seed, **options)

    def play(
        self, learner: pbco_dist.Learner, rounds: int, seed: int, crashes: Callable[[Action], Any] = lambda _: False
    ) -> np.ndarray:
        """Each round's mean loss without its level, or NaN where it crashed."""
        rng, found = np.random.default_rng([seed, 2]), np.full(rounds, np.nan)
        for t, load in enumerate(rng.random(rounds).tolist()):
            if crashes((decision := learner.act({"load": load})).action):
                learner.fail(decision)
                continue
            found[t] = self.mean(decision.action)
            learner.observe(decision, found[t] * (1 + load) * (1 + self.noise * rng.standard_normal()))
        return found


NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "normal": lambda rng, count: 5 + rng.standard_normal(count),
    "rare large losses": lambda rng, count: rng.pareto(1.5, count),
    "rare large rewards": lambda rng, count: -rng.lognormal(0, 2, count),
    "drift": lambda rng, count: 10 + 8 * np.sin(np.arange(count) / 300) + rng.standard_t(2.5, count),
    "falling level": lambda rng, count: np.geomspace(30, 1, count) * rng.lognormal(0, 1, count),
}


def claims_a_false_gain(noise: str, seed: int, rounds: int) -> bool:
    """No action is better than the default. It looks at the status every 100 rounds."""
    learner = pbco_dist.make_learner("auto", choices=["a", "b", "c"], default="a", seed=seed, trees=False)
    for t, loss in enumerate(NOISES[noise](np.random.default_rng([seed, 3]), rounds).tolist(), 1):
        learner.observe(learner.act(), loss)
        if t % 100 == 0 and learner.status().gain_low > 0:
            return True
    return False


RULED_KNOBS = {
    "workers": {"range": (1, 64), "integer": True, "scale": "log"},
    "batch": {"range": (1, 4096), "integer": True, "scale": "log"},
    "low": (0, 10),
    "high": (0, 10),
    "codec": {"choices": ["lz4", "zstd", None]},
    "level": {"range": (1, 19), "integer": True, "when": {"codec": ["zstd"]}},
}
RULES: dict[str, Callable[[Action], bool]] = {  # each with what it says, in plain Python
    "workers * batch <= memory": lambda a: a["workers"] * a["batch"] <= a["memory"],
    "batch % workers == 0": lambda a: a["batch"] % a["workers"] == 0,
    "low + 1 < high": lambda a: a["low"] + 1 < a["high"],
    "abs(low - 5) >= 2 or client == 'new'": lambda a: abs(a["low"] - 5) >= 2 or a["client"] == "new",
    "codec != 'zstd' or client != 'old'": lambda a: a["codec"] != "zstd" or a["client"] != "old",
    "level <= 2 * log2(workers) + 1": lambda a: a["level"] is None or 2 ** (a["level"] - 1) <= a["workers"] ** 2,
    "codec in [None, 'zstd'] or high ** 2 < 50": lambda a: a["codec"] != "lz4" or a["high"] ** 2 < 50,
    "min(workers, batch) != 2": lambda a: min(a["workers"], a["batch"]) != 2,
}


def broken_rules(seed: int, rounds: int) -> int:
    """Of some random rules, by `act` or by `predict`. The loss pulls each knob to a random end of its range."""
    rng, broken = np.random.default_rng([seed, 4]), 0
    rules = [str(text) for text in rng.choice([*RULES], rng.integers(1, 4), replace=False)]
    learner, pulls = pbco_dist.make_learner("auto", actions=RULED_KNOBS, rules=rules, seed=seed), rng.normal(size=5)
    for t in range(rounds):
        context = {"memory": int(2 ** rng.uniform(0, 14)), "client": ("old", "new", "other")[rng.integers(3)]}
        action = (decision := learner.act(context)).action
        for played in [action] if t % 10 else [action, learner.predict(context)]:
            broken += not all(RULES[text](played | context) for text in rules)
        sizes = np.log(action["workers"]), np.log(action["batch"]), action["low"], action["high"], action["level"] or 0
        learner.observe(decision, float(pulls @ sizes + rng.standard_normal()))
    return broken
