"""The figures of docs/safety.md. Usage: study_safety.py default|failures|changes|false_gains|rules [FIRST_SEED]"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from guarded_games import NOISES, Action, Bowl, broken_rules, claims_a_false_gain

SYSTEMS: dict[str, dict[str, Any]] = {
    "smooth": {},
    "steep": {"steepness": 8},
    "sharp": {"is_sharp": True},
    "stepped": {"is_stepped": True},
    "noisy": {"noise": 0.3},
}


def default(seeds: range) -> None:
    for name, keys in SYSTEMS.items():
        found = []
        for seed in seeds:
            bowl = Bowl.of(seed, **keys)
            starts = [{"default": bowl.best}, {"default": bowl.poor}, {}]
            safe, guarded, free = (bowl.play(bowl.learner(seed, **own), 6000, seed) for own in starts)
            gains = bowl.mean(bowl.poor) - np.array([guarded.mean(), free.mean()])
            found.append((safe.mean(), np.convolve(safe, np.ones(200) / 200, "valid").max(), gains[0] / gains[1]))
        (mean, worst, _), share = np.max(found, axis=0), np.mean(found, axis=0)[2]
        print(f"{name}: from the best, at most {mean:.3f}, and {worst:.3f} in 200 rounds. From a poor one, {share:.2f}")


def failures(seeds: range) -> None:
    """The best setting is at 70 in each knob, which mostly lies in the part that crashes."""
    rng = np.random.default_rng(seeds[0])
    crashes: dict[str, Callable[[Action], Any]] = {
        "one knob": lambda a: a["k0"] > 66.7,
        "two together": lambda a: a["k0"] + a["k1"] > 118.4,
        "the middle": lambda a: 33 < a["k0"] < 66,
        "half the time": lambda a: a["k0"] > 66.7 and rng.random() < 0.5,
        "by chance": lambda _: rng.random() < 0.1,
    }
    for name, crash in crashes.items():
        for is_stepped in (False, True):
            bowl = Bowl.of(0, 4, is_stepped=is_stepped)._replace(best=dict.fromkeys(("k0", "k1", "k2", "k3"), 70))
            late = np.array([bowl.play(bowl.learner(seed), 4000, seed, crash)[3000:] for seed in seeds])
            shares = np.isnan(late).mean(axis=1)
            print(f"{name}, stepped={is_stepped}: at most {shares.max():.1%} crash. Loss {np.nanmean(late):.3f}")


def changes(seeds: range) -> None:
    for name, keys in SYSTEMS.items():
        found: dict[str, list[float]] = {}
        for seed in seeds:
            bowl = Bowl.of(seed, 5, **keys)
            (*names, last), knob = bowl.knobs, bowl.knobs["k0"]
            first = bowl._replace(knobs=dict.fromkeys(names, knob))
            before = first.play(learner := first.learner(seed), 4000, seed)[-1000:].mean()
            changed = {
                "added": first.knobs | {last: knob | {"initial": bowl.best[last]}},
                "added with no initial": bowl.knobs,
                "widened": first.knobs | {"k0": knob | {"range": (-100, 300)}},
                "narrowed": first.knobs | {"k0": knob | {"range": (20, 80)}},
                "removed": dict.fromkeys(names[1:], knob),
            }
            for change, knobs in changed.items():
                after = bowl.play(learner.with_actions(knobs), 1000, seed + 1).mean()
                found.setdefault(change, []).append(after / before)
        print(f"{name}: at most", ", ".join(f"{max(ratios):.3f} {change}" for change, ratios in found.items()))


def false_gains(seeds: range) -> None:
    for noise in NOISES:
        claims = sum(claims_a_false_gain(noise, 1000 * seeds[0] + game, 3000) for game in range(400))
        print(f"{noise}: a false gain in {claims} of 400 games")


def rules(seeds: range) -> None:
    broken = sum(broken_rules(1000 * seeds[0] + game, 10_000) for game in range(100))
    print(f"{broken} of 1,000,000 decisions and 100,000 predictions broke a rule")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first = int(sys.argv[2]) if sys.argv[2:] else 100
    studies = default, failures, changes, false_gains, rules
    {study.__name__: study for study in studies}[sys.argv[1]](range(first, first + 3))
