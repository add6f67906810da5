"""tune=24 against the best of a 160-point grid for ogd, on the problems of dims. Usage: study_tuning.py [OUTPUT]

The grid's best is chosen on the 50 instances that measure it, which can only favour the grid.
"""

import sys

from sweeps import by_algorithm, geometric_mean, print_row, run, shown

from pbco_dist.analysis.curves import best_of_each, by_problem
from pbco_dist.analysis.stats import ratio

GRID = "learner.eta_scale=0.3,1,2,3,5,10,20,30,50,100,200,300,500,1000,2000,5000"
GRID += " learner.delta_scale=0.03,0.1,0.2,0.3,0.5,1,2,3,5,10"

if __name__ == "__main__":
    output, problems = sys.argv[1] if len(sys.argv) > 1 else "results/tuning", "+sweep=dims learner=ogd instances=50"
    cells = run(output, f"{problems} tune=24") + run(output, f"{problems} tune=0 {GRID}")
    ratios = []
    for own in by_algorithm(cell for same in by_problem(cells) for cell in best_of_each(same)):
        ratios.append(ratio(own["ogd (tuned)"], own["ogd"]))
        print_row(own["ogd"].title, own["ogd (tuned)"].setting, own["ogd"].setting, shown(ratios[-1]))
    print(f"geometric mean {geometric_mean(found.value for found in ratios):.3f}")
