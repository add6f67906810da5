"""The main job's winners against the best of a grid. Usage: study_tuning.py {ogd,kexp} [OUTPUT [SEEDS]]

All are judged on the instances of another seed. The grid's best is chosen on those, which can only favour the grid.
"""

import sys
from collections.abc import Iterable

import numpy as np
from sweeps import geometric_mean, print_row, run, run_together, shown

from pbco_dist.lab.analysis.curves import Curves, by_problem, ranked
from pbco_dist.lab.analysis.stats import ratio

FRESH = "+sweep=dims tune=0 seed=1000"
GRIDS = {
    "ogd": {"eta_scale": np.geomspace(0.5, 8192, 29), "delta_scale": np.geomspace(0.01, 10, 16)},
    "kexp": {"eta_scale": np.geomspace(2, 1024, 10)},
}
# The games that the whole grid plays. Then how many of its best points go on, and to how many games.
STEPS = {"ogd": (8, [(50, 40), (8, 300)]), "kexp": (2, [(3, 30)])}
# At too high a rate, a game on particles would take minutes.
SCREENING = {"ogd": "", "kexp": "learner.most_resamplings=45"}


def _again(name: str, cells: Iterable[Curves], games: int) -> list[str]:
    return [
        f"{FRESH} learner={name} instances={games} loss={cell.keys['loss']} d={cell.d} "
        + " ".join(f"learner.{key}={cell.keys[f'learner.{key}']!r}" for key in GRIDS[name])
        for cell in cells
    ]


def main(name: str, output: str = "results/tuning", seeds: str = "0,1,2") -> None:
    games, steps = STEPS[name]
    grid = " ".join(f"learner.{key}={','.join(f'{own:.4g}' for own in values)}" for key, values in GRIDS[name].items())
    cells = run(f"{output}/{name}", f"{FRESH} learner={name} instances={games} {grid} {SCREENING[name]}")
    for count, games in steps:
        leading = (cell for same in by_problem(cells) for cell in ranked(same)[:count])
        cells = run_together(f"{output}/{name}", _again(name, leading, games))
    best, ratios = {same[0].problem: ranked(same)[0] for same in by_problem(cells)}, []
    for winner in run(f"{output}/winners", f"+sweep=dims learner={name} tune=16 instances=1 seed={seeds}"):
        (judged,) = run_together(f"{output}/judged", _again(name, [winner], games))
        ratios.append(ratio(judged, best[judged.problem]))
        print_row(winner.title, winner.setting, best[judged.problem].setting, shown(ratios[-1]))
    values = [own.value for own in ratios]
    print(f"geometric mean {geometric_mean(values):.3f}, from {min(values):.2f} to {max(values):.2f}")


if __name__ == "__main__":
    if not sys.argv[1:] or sys.argv[1] not in GRIDS:
        sys.exit(__doc__)
    main(*sys.argv[1:])
