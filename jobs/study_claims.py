"""The figures behind docs/claims.md. Usage: study_claims.py [OUTPUT]"""

import math
import sys

from sweeps import print_row, run, shown

import pbco_dist
from pbco_dist.analysis.stats import Curves, exponent, group, mean, paired_finals, ratio

LONGEST = ("learner=zero,ogd,flaxman,kexp", "loss=squared", "d=10,40", "horizon=1e5,1e6,1e7", "instances=5")


def by_problem(cells: list[Curves]) -> list[dict[str, Curves]]:
    return [{cell.algorithm: cell for cell in same} for same in group(cells, lambda cell: cell.problem).values()]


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
                print_row(name, f"in T at d={d}", shown(exponent([cell.horizon for cell in same], paired_finals(same))))
        for horizon, same in group(line, lambda cell: cell.horizon).items():
            print_row(name, f"in d at T={horizon}", shown(exponent([cell.d for cell in same], paired_finals(same))))


def printed_figures(cells: list[Curves]) -> None:
    print("\nkexp's regret over √(dT); flaxman's over ogd's, and 3√d; ogd's and kexp's over zero's")
    for own in by_problem(cells):
        kexp = own["kexp"]
        scaled, worse = (
            shown(mean(kexp.final), (kexp.d * kexp.horizon) ** -0.5),
            shown(ratio(own["flaxman"], own["ogd"])),
        )
        gains = (shown(ratio(own[name], own["zero"])) for name in ("ogd", "kexp"))
        print_row(kexp.title, scaled, worse, f"{3 * math.sqrt(kexp.d):.1f}", *gains)


def branches(cells: list[Curves], output: str) -> None:
    print("\noptpbco's branch, and its regret over that of the other algorithm")
    table = pbco_dist.load(output)
    taken = dict(zip(table["cell"].to_pylist(), table["derived.branch"].to_pylist(), strict=True))
    for own in by_problem(cells):
        branch = taken[own["optpbco"].id]
        print_row(own["ogd"].title, branch, shown(ratio(own["optpbco"], own["ogd" if branch == "kexp" else "kexp"])))


if __name__ == "__main__":
    root = sys.argv[1] if len(sys.argv) > 1 else "results"
    lower_bound(run(f"{root}/lower_bound", "+sweep=lower_bound"))
    paper, regimes = run(f"{root}/paper", "+sweep=paper"), run(f"{root}/regimes", "+sweep=regimes")
    branches(regimes, f"{root}/regimes")
    horizons = run(f"{root}/horizons", "+sweep=horizons", *LONGEST)
    upper_bounds(paper + regimes + horizons)
    for studied in (paper, horizons):
        exponents(studied)
        printed_figures(studied)
