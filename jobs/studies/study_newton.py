"""newton against its tuned rivals. Usage: study_newton.py {synthetic,invariance,long} [OUTPUT]

The rivals are tuned for each problem by `tune`, on instances other than those reported.
"""

import sys
from collections.abc import Callable

import numpy as np
from sweeps import by_algorithm, geometric_mean, print_row, run, shown

from pbco_dist import make_learner
from pbco_dist.core.action_sets import sample_ball
from pbco_dist.lab.analysis.curves import group
from pbco_dist.lab.analysis.stats import mean, ratio


def synthetic(output: str) -> None:
    problems = (
        "horizon=1e3,1e4,1e5 adversary=realizable,aligned loss=squared,absolute adversary.noise=0,0.1 instances=10"
    )
    cells = run(output, f"{problems} d=10,40 learner=newton,ogd tune=24")
    # Tuning on particles at d = 40 and T = 10^5 takes an hour.
    for form in ("d=10 learner.net=particles", "d=40 learner.net=gaussian tune_instances=2"):
        cells += run(output, f"{problems} {form} learner=kexp tune=12")
    rivals = ("ogd (tuned)", "kexp (tuned)")
    ratios = {own["newton"].id: [ratio(own["newton"], own[name]) for name in rivals] for own in by_algorithm(cells)}
    ours = [cell for cell in cells if cell.algorithm == "newton"]
    for cell in ours:
        print_row(cell.title, shown(mean(cell.final)), *map(shown, ratios[cell.id]))
    for key, same in sorted(group(ours, lambda cell: (cell.horizon, cell.keys["adversary"])).items()):
        columns = list(zip(*(ratios[cell.id] for cell in same), strict=True))
        means = (f"{geometric_mean(own.value for own in column):.2f}" for column in columns)
        print_row(*key, *means, *(f"loses {sum(own.value > 1 for own in column)} of {len(same)}" for column in columns))


def invariance(output: str) -> None:
    def regret(seed: int, told: Callable[[float], float], scales: np.ndarray, offset: float) -> float:
        rng = np.random.default_rng(seed)
        contexts, optimum = sample_ball(rng, 10_000, 10), sample_ball(rng, 1, 10)[0]
        learner, total = make_learner("newton", 10, seed=seed), 0.0
        for x, target, noise in zip(
            contexts * scales + offset, contexts @ optimum, rng.normal(0, 0.1, 10_000), strict=True
        ):
            decision = learner.act(x)
            total += abs(decision.action - target)
            learner.observe(decision, told(abs(decision.action - target) + noise))
        return total

    same = np.ones(10)
    changes: dict[str, tuple[Callable[[float], float], np.ndarray, float]] = {
        "none": (lambda loss: loss, same, 0),
        "losses × 1e6": (lambda loss: loss * 1e6, same, 0),
        "losses × 1e-6": (lambda loss: loss * 1e-6, same, 0),
        "losses + 1000": (lambda loss: loss + 1000, same, 0),
        "features × 1e-6 to 1e6": (lambda loss: loss, np.logspace(-6, 6, 10), 0),
        "features + 1e6": (lambda loss: loss, same, 1e6),
    }
    found = {name: np.array([regret(seed, *change) for seed in range(20)]) for name, change in changes.items()}
    for name, regrets in found.items():
        print_row(name, shown(mean(regrets)), f"{np.abs(regrets / found['none'] - 1).max():.1e}")


def long(output: str) -> None:
    cells = run(output, "learner=newton instances=4 horizon=1e7 loss=squared,absolute adversary.noise=0,0.1")
    cells += run(output, "learner=newton,zero instances=4 horizon=1e5 d=1000 adversary=aligned")
    for cell in cells:
        print_row(cell.labels["cell"], *(shown(mean(cell.regret[:, index])) for index in (-21, -11, -1)))
    for cell in run(output, "learner=newton horizon=1e6 d=10,20,40"):
        print_row(cell.title, shown(mean(cell.final), (cell.d * cell.horizon) ** -0.5))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (synthetic, invariance, long)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](sys.argv[2] if len(sys.argv) > 2 else "results/newton")
