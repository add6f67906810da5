"""fit and evaluate on simulated logs. Usage: study_logs.py {coverage,warm} [TRIALS [SEED]]"""

import sys

import numpy as np
from logged import POLICIES, PROBLEMS, RANGE, Problem, contexts, log

from pbco_dist import InputError, Learner, make_learner

_BANDWIDTHS = np.array([0.5, 1, 2, 4, 8, 16])


def _weighted(greedy: np.ndarray, actions: np.ndarray, losses: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Plain kernel importance weighting, at each bandwidth."""
    kernels = 0.75 * np.maximum(1 - ((actions - greedy) / _BANDWIDTHS[:, None]) ** 2, 0) / _BANDWIDTHS[:, None]
    return (kernels * losses / densities).mean(axis=1)


def coverage(trials: int, seed: int) -> None:
    """A learner is fitted anew for every 20 trials. The rival gets its best bandwidth in hindsight."""
    print("| problem | log | covered | without densities | error | error of plain weighting |")
    for name, problem in PROBLEMS.items():
        for policy in POLICIES:
            rng, rows = np.random.default_rng(seed), []
            for trial in range(trials):
                if trial % 20 == 0:
                    learner = make_learner("auto", action_range=RANGE).fit(*log(problem, policy, rng, 3000))
                    fresh = contexts(rng, 200_000)
                    truth = problem.mean(fresh, learner.predict(fresh)).mean()
                x, actions, losses, densities = log(problem, policy, rng, 3000)
                try:
                    known, guessed = (learner.evaluate(x, actions, losses, own) for own in (densities, None))
                except InputError:  # counts as not covered
                    continue
                rival = _weighted(learner.predict(x), actions, losses, densities) - truth
                rows.append([*(own.low <= truth <= own.high for own in (known, guessed)), known.mean - truth, *rival])
            found = np.array(rows)
            covered, errors = found[:, :2].sum(axis=0) / trials, np.sqrt(np.mean(found[:, 2:] ** 2, axis=0))
            shares = " | ".join(f"{own:.1%}" for own in covered)
            print(f"| {name} | {policy} | {shares} | {errors[0]:.2f} | {errors[1:].min():.2f} |", flush=True)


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
    studies = {"coverage": (coverage, 200), "warm": (warm, 10)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    study, count = studies[sys.argv[1]]
    study(int(sys.argv[2]) if sys.argv[2:] else count, int(sys.argv[3]) if sys.argv[3:] else 100)
