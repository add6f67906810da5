"""The figures behind docs/claims.md. Usage: study_claims.py [OUTPUT]"""

import math
import sys

from sweeps import by_algorithm, print_row, run, shown

from pbco_dist.lab.analysis.curves import Curves, group, shared_finals
from pbco_dist.lab.analysis.stats import exponent, mean, ratio

EXACT = "learner.net=grid_or_particles"
# A game on particles costs thousands of ogd's, so kexp has fewer instances and a shorter longest horizon.
HORIZONS = "+sweep=horizons loss=squared d=10,40 instances=5"


def lower_bound(cells: list[Curves]) -> None:
    print("\nMean regret over min(√(dT), T^¾)/32")
    for cell in cells:
        bound = min(math.sqrt(cell.d * cell.horizon), cell.horizon**0.75) / 32
        print_row(cell.labels["cell"], shown(mean(cell.final), 1 / bound))


def upper_bounds(cells: list[Curves]) -> None:
    print("\nThe largest mean regret over the lemma's bound, and what zero has there")
    for same in group((cell for cell in cells if cell.upper_bound), lambda cell: cell.algorithm).values():
        worst = max(same, key=lambda cell: cell.final.mean() / (cell.upper_bound or 1))
        (zero,) = (cell for cell in cells if cell.problem == worst.problem and cell.algorithm == "zero")
        print_row(
            worst.labels["cell"], *(shown(mean(cell.final), 1 / (worst.upper_bound or 1)) for cell in (worst, zero))
        )


def exponents(cells: list[Curves]) -> None:
    print("\nExponents")
    for name, line in group(cells, lambda cell: f"{cell.labels['learner']} | {cell.labels['family']}").items():
        for d, same in group(line, lambda cell: cell.d).items():
            if len(same) > 1:
                print_row(name, f"in T at d={d}", shown(exponent([cell.horizon for cell in same], shared_finals(same))))
        for horizon, same in group(line, lambda cell: cell.horizon).items():
            if len(same) > 1:
                print_row(name, f"in d at T={horizon}", shown(exponent([cell.d for cell in same], shared_finals(same))))


def printed_figures(cells: list[Curves]) -> None:
    print("\nkexp's regret over √(dT); flaxman's over ogd's, and 3√d; ogd's and kexp's over zero's")
    for own in by_algorithm(cells):
        kexp = own["kexp"]
        scaled, worse = (
            shown(mean(kexp.final), (kexp.d * kexp.horizon) ** -0.5),
            shown(ratio(own["flaxman"], own["ogd"])),
        )
        gains = (shown(ratio(own[name], own["zero"])) for name in ("ogd", "kexp"))
        print_row(kexp.title, scaled, worse, f"{3 * math.sqrt(kexp.d):.1f}", *gains)


def branches(cells: list[Curves]) -> None:
    print("\noptpbco's branch, and its regret over that of the other algorithm")
    for own in by_algorithm(cells):
        branch = own["optpbco"].keys["derived.branch"]
        print_row(own["ogd"].title, branch, shown(ratio(own["optpbco"], own["ogd" if branch == "kexp" else "kexp"])))


def when_tuned(cells: list[Curves]) -> None:
    print("\nTuned: the gains of ogd, kexp and flaxman; kexp over ogd, flaxman over ogd, and kexp over √(dT)")
    for own in by_algorithm(cells):
        ogd, kexp, flaxman = (own[f"{name} (tuned)"] for name in ("ogd", "kexp", "flaxman"))
        gains = (shown(ratio(own[name], own[f"{name} (tuned)"])) for name in ("ogd", "kexp", "flaxman"))
        scaled = shown(mean(kexp.final), (kexp.d * kexp.horizon) ** -0.5)
        print_row(ogd.title, *gains, shown(ratio(kexp, ogd)), shown(ratio(flaxman, ogd)), scaled)
    exponents([cell for cell in cells if cell.searched])


if __name__ == "__main__":
    root = sys.argv[1] if len(sys.argv) > 1 else "results"
    when_tuned(run(f"{root}/dims", "+sweep=dims d=10,20,40"))
    output = f"{root}/claims"
    lower_bound(run(output, "+sweep=lower_bound"))
    paper = run(output, "+sweep=paper tune=0 learner=zero,ogd,flaxman,kexp instances=5")
    printed_figures(paper)
    regimes = run(output, f"+sweep=regimes learner=zero,ogd,kexp,optpbco d=3,6,12,24,32 instances=5 {EXACT}")
    branches(regimes)
    longest = run(output, f"{HORIZONS} learner=zero,ogd,flaxman horizon=1e5,1e6,1e7")
    horizons = run(output, f"{HORIZONS} learner=zero,ogd,flaxman,kexp horizon=1e3,1e4,1e5 {EXACT}")
    upper_bounds(paper + regimes + longest + horizons)
    exponents(longest + [cell for cell in horizons if cell.algorithm == "kexp"])
    printed_figures(horizons)
    for own in by_algorithm(longest):
        print_row(own["ogd"].title, *(shown(ratio(own[a], own[b])) for a, b in (("flaxman", "ogd"), ("ogd", "zero"))))
