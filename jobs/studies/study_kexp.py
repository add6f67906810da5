"""kexp's forms against each other, as ratios of regret on the same instances. Usage: study_kexp.py [OUTPUT]"""

import sys

import numpy as np
from sweeps import print_row, run, shown

from pbco_dist.lab.analysis.stats import ratio


def against_fine_grids(output: str) -> None:
    for d, step in ((1, 0.0025), (2, 0.02), (3, 0.05)):
        for scale in (1, 64):
            shared = f"learner=kexp d={d} learner.eta_scale={scale}"
            (grid,) = run(output, f"{shared} learner.step={step}")
            others = run(output, f"{shared} learner.net=gaussian,particles")
            print_row(d, step, scale, *(f"{cell.form} {shown(ratio(cell, grid))}" for cell in others))


def against_more_particles(output: str) -> None:
    for tuned in run(output, "+sweep=dims learner=kexp d=10,20,40 tune=16"):
        scale = tuned.keys["learner.eta_scale"]
        shared = f"learner=kexp d={tuned.d} loss={tuned.keys['loss']} learner.eta_scale={scale!r} instances=20"
        (many,) = run(output, f"{shared} learner.net=particles learner.points=4096")
        others = run(output, f"{shared} learner.net=gaussian,particles")
        medians = (f"{np.median(cell.final) / np.median(many.final):.2f}" for cell in others)
        print_row(
            tuned.title, f"{scale:.3g}", *(f"{cell.form} {shown(ratio(cell, many))}" for cell in others), *medians
        )


if __name__ == "__main__":
    for study in (against_fine_grids, against_more_particles):
        study(sys.argv[1] if len(sys.argv) > 1 else "results/kexp")
