"""kexp's `gaussian` form against a fine grid: the ratio of their final regrets on the same instances."""

import numpy as np
from sweeps import print_row, shown

from pbco_dist.analysis.stats import Estimate, bootstrap
from pbco_dist.config.sweep import make_sweep
from pbco_dist.game.cell import Job
from pbco_dist.game.match import play


def compare_with_grid(d: int, step: float, eta_scale: float, horizon: int = 10_000, instances: int = 50) -> Estimate:
    keys = {"d": d, "horizon": horizon, "learner.step": step, "learner.eta_scale": eta_scale}
    overrides = ["learner=kexp", "learner.net=gaussian,grid", *(f"{key}={value}" for key, value in keys.items())]
    outcomes = play(Job(tuple(make_sweep(overrides, multirun=True).cells), range(instances)))
    finals = np.column_stack([outcome.regret[:, -1] for outcome in outcomes.values()])
    return bootstrap(finals, lambda means: means[:, 0] / means[:, 1])


if __name__ == "__main__":
    for size, spacing in ((1, 0.0025), (2, 0.02), (3, 0.05)):
        print_row(size, spacing, *(shown(compare_with_grid(size, spacing, scale)) for scale in (1, 30)))
