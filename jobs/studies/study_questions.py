"""The figures behind docs/open-questions.md. Usage: study_questions.py {priors,bound,vectors} [OUTPUT]"""

import sys
from collections.abc import Iterable

from sweeps import print_row, run, shown

from pbco_dist.lab.analysis.curves import Curves, by_problem, group, shared_finals
from pbco_dist.lab.analysis.stats import exponent, mean, ratio


def _exponents(cells: Iterable[Curves], key: str, other: str) -> None:
    """In `key`, for each learner and each value of `other`."""
    for (name, value), same in group(cells, lambda cell: (cell.labels["learner"], cell.keys[other])).items():
        found = exponent([cell.keys[key] for cell in same], shared_finals(same))
        print_row(name, f"in {key} at {other}={value}", shown(found))


def priors(output: str) -> None:
    print_row("d", "zero", "ogd", "uniform", "Gaussian", "÷ uniform", "÷ the better of uniform and ogd", "its setting")
    for same in by_problem(run(f"{output}/priors", "+sweep=priors")):
        named = {cell.keys.get("learner.prior") or cell.keys["learner"].split()[0]: cell for cell in same}
        zero, ogd, uniform, gaussian = (named[name] for name in ("zero", "ogd", "uniform", "gaussian"))
        better = min(uniform, ogd, key=lambda cell: cell.final.mean())
        regrets = (f"{cell.final.mean():.0f}" for cell in (zero, ogd, uniform, gaussian))
        print_row(zero.d, *regrets, shown(ratio(gaussian, uniform)), shown(ratio(gaussian, better)), gaussian.setting)


def bound(output: str) -> None:
    """With the derived parameters, and without noise, as the proof assumes."""
    sizes = "d=2,8,32,128,512 horizon=1e3,1e4,1e5 instances=5 adversary.noise=0"
    cells = run(f"{output}/bound", f"+sweep=priors learner=zero,kexp learner.prior=gaussian tune=0 {sizes}")
    for same in by_problem(cells):
        kexp, zero = sorted(same, key=lambda cell: cell.algorithm)
        assert kexp.upper_bound
        print_row(kexp.title, *(shown(mean(cell.final), 1 / kexp.upper_bound) for cell in (kexp, zero)))
    cells = [cell for cell in cells if cell.algorithm == "kexp"]
    _exponents(cells, "horizon", "d")
    _exponents(cells, "d", "horizon")


def vectors(output: str) -> None:
    for overrides in ("", "tune=0 horizon=1e6 instances=3"):
        cells = run(f"{output}/vectors{'-long' * bool(overrides)}", f"+sweep=vectors {overrides}")
        for same in by_problem(cells):
            print_row(same[0].title, *(f"{cell.algorithm} {cell.final.mean():.0f}" for cell in same))
        _exponents(cells, "m", "d")
        _exponents(cells, "d", "m")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (priors, bound, vectors)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](sys.argv[2] if len(sys.argv) > 2 else "results")
