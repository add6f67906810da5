"""auto beside the forest, on tables of measurements. Usage: study_measured.py TABLES.yaml [ROUNDS]

The file has, under each table's name, its keys of `adversary=measured`.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from sweeps import print_row

from pbco_dist import simulate

LEARNERS = ["auto", "forest"]


def scores(keys: dict[str, Any], rounds: int) -> list[float]:
    """The share of the best fixed setting, each learner's share, and each one's excess loss in percent."""
    adversary = {"name": "measured", **keys}
    results = simulate(learner=LEARNERS, adversary=adversary, horizon=rounds, instances=3, seed=100, workers=0)
    columns = ["cum_loss", "best_fixed_loss", "best_action_loss", "derived.random_loss"]
    means = results.table.to_pandas().query(f"t == {rounds}").groupby("learner")[columns].mean()
    (fixed, best, random), played = means.iloc[0, 1:], means["cum_loss"][LEARNERS].to_numpy()
    shares = (rounds * random - np.append(fixed, played)) / (rounds * random - best)
    return [*shares, *(100 * (played - best) / abs(best))]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    print_row("table", "best fixed setting", *LEARNERS, *(f"{name}, excess in %" for name in LEARNERS))
    rows = []
    for name, keys in yaml.safe_load(Path(sys.argv[1]).read_text()).items():
        rows.append(scores(keys, int(sys.argv[2]) if sys.argv[2:] else 3000))
        print_row(name, *(f"{figure:.3f}" for figure in rows[-1]))
    print_row("mean", *(f"{figure:.3f}" for figure in np.mean(rows, axis=0)))
