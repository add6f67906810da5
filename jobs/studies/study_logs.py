"""fit and evaluate on simulated logs. Usage: study_logs.py {coverage,flaws,warm} [TRIALS [SEED]]"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from flawed_logs import KINDS, Flawed, days, drawn
from logged import POLICIES, PROBLEMS, RANGE, Problem, contexts, log

from pbco_dist import DataWarning, InputError, Learner, make_learner

_BANDWIDTHS = np.array([0.5, 1, 2, 4, 8, 16])


def _weighted(greedy: np.ndarray, actions: np.ndarray, losses: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Plain kernel importance weighting, at each bandwidth."""
    kernels = 0.75 * np.maximum(1 - ((actions - greedy) / _BANDWIDTHS[:, None]) ** 2, 0) / _BANDWIDTHS[:, None]
    return (kernels * losses / densities).mean(axis=1)


def _clean_pair(trials: int, seed: int, name: str, policy: str) -> str:
    problem, rng, rows = PROBLEMS[name], np.random.default_rng(seed), []
    for trial in range(trials):
        if trial % 20 == 0:
            learner = make_learner("auto", action_range=RANGE).fit(*log(problem, policy, rng, 3000))
            fresh, actions = log(problem, policy, rng, 200_000)[:2]
            truth = problem.mean(fresh, learner.predict(fresh)).mean()
            gain = problem.mean(fresh, actions).mean() - truth
        x, actions, losses, densities = log(problem, policy, rng, 3000)
        try:
            known, guessed = (learner.evaluate(x, actions, losses, own) for own in (densities, None))
        except InputError:  # counts as not covered
            continue
        counts = [own.low <= truth <= own.high for own in (known, guessed)]
        counts += [known.gain_low <= gain <= known.gain_high, bool(known.warnings or guessed.warnings)]
        rival = _weighted(learner.predict(x), actions, losses, densities) - truth
        rows.append([*counts, known.high - known.low, known.mean - truth, *rival])
    found = np.array(rows)
    shares = " | ".join(f"{own:.1%}" for own in found[:, :4].sum(axis=0) / trials)
    errors = np.sqrt(np.mean(found[:, 5:] ** 2, axis=0))
    return f"| {name} | {policy} | {shares} | {found[:, 4].mean():.2f} | {errors[0]:.2f} | {errors[1:].min():.2f} |"


def coverage(trials: int, seed: int) -> None:
    """A learner is fitted anew for every 20 trials. The rival gets its best bandwidth in hindsight."""
    print("| problem | log | covered | without densities | gain covered | warned | width | error | the rival's |")
    with ProcessPoolExecutor() as pool:
        for line in pool.map(partial(_clean_pair, trials, seed), *zip(*product(PROBLEMS, POLICIES), strict=True)):
            print(line, flush=True)


def outcome(found: Flawed, seed: int) -> str:
    """Of a fit to 70% of the rounds or of the named groups, and an estimate on the rest."""
    units = found.parts[4] if len(found.parts) > 4 else np.arange(len(found.parts[1]))
    is_held = np.random.default_rng(seed).random(len(units))[units] < 0.3
    halves = (~is_held, is_held) if found.is_split else (slice(None),) * 2
    first, second = ([None if part is None else part[rows] for part in found.parts] for rows in halves)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        learner = make_learner("auto", action_range=RANGE, seed=seed, failure_loss=1e8).fit(*first)
        try:
            estimate = learner.evaluate(*second)
        except InputError:
            return "refused"
        is_warned = any(own.category is DataWarning for own in told)
        return "warned" if is_warned else "holds" if estimate.low <= found.truth(learner) <= estimate.high else "misses"


def _flawed_kind(trials: int, seed: int, name: str) -> str:
    kind = KINDS.get(name, days)
    found = Counter(outcome(drawn(kind, own), own) for own in range(seed, seed + trials))
    return f"| {name} | {' | '.join(str(found[own]) for own in ('holds', 'warned', 'refused', 'misses'))} |"


def flaws(trials: int, seed: int) -> None:
    print("| flaw | holds, with no warning | warned | refused | misses, with no warning |")
    with ProcessPoolExecutor() as pool:
        for line in pool.map(partial(_flawed_kind, trials, seed), [*KINDS, "days, with groups"]):
            print(line, flush=True)


def _regret(learner: Learner, problem: Problem, rng: np.random.Generator) -> float:
    x, actions = contexts(rng, 10_000), []
    for row in x:
        decision = learner.act(row)
        learner.observe(decision, float(problem.outcome(row, np.float64(decision.action), rng)))  # type: ignore[arg-type]
        actions.append(decision.action)
    best = np.min([problem.mean(x, np.full(len(x), own)) for own in np.linspace(*RANGE, 2001)], axis=0)
    return float((problem.mean(x, np.array(actions)) - best).sum())


def warm(trials: int, seed: int) -> None:
    ratios = []
    for name, problem in PROBLEMS.items():
        regrets = []
        for own in range(seed, seed + trials):
            cold, fitted = (make_learner("auto", seed=own, action_range=RANGE) for _ in range(2))
            fitted.fit(*log(problem, "noisy default", np.random.default_rng([own, 1]), 10_000))
            regrets.append([_regret(learner, problem, np.random.default_rng(own)) for learner in (cold, fitted)])
        without, after = np.mean(regrets, axis=0)
        ratios.append(after / without)
        print(f"| {name} | {without:,.0f} | {after:,.0f} | {ratios[-1]:.2f} |", flush=True)
    print(f"geometric mean {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    studies = {"coverage": (coverage, 200), "flaws": (flaws, 100), "warm": (warm, 10)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    study, count = studies[sys.argv[1]]
    study(int(sys.argv[2]) if sys.argv[2:] else count, int(sys.argv[3]) if sys.argv[3:] else 100)
