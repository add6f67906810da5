"""The report's first lines: what its tables say, in plain sentences."""

from collections.abc import Iterable

from pbco_dist.lab.analysis import stats
from pbco_dist.lab.analysis.curves import Curves, best_of_each, by_problem, group, ranked, shared_finals
from pbco_dist.lab.analysis.stats import Row

_MOST_NAMED, _MOST_PROBLEMS = 4, 2000


def answers(cells: list[Curves], exponents: Iterable[Row]) -> list[str]:
    return [*_winners(cells), *_growth(exponents), *_tuning(cells)]


def _listed(names: Iterable[str]) -> str:
    *others, last = (found := [*dict.fromkeys(names)])[: 2 * _MOST_NAMED]
    rest = len(found) - len(others) - 1
    return (
        ", ".join([*others, last]) + f" and {rest} more"
        if rest
        else " and ".join(filter(None, [", ".join(others), last]))
    )


def _span(values: Iterable[float], digits: str = ".2g") -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{float(f'{own:{digits}}'):g}" for own in (ordered[0], ordered[-1])))


def _winners(cells: list[Curves]) -> list[str]:
    races = [own[:2] for same in by_problem(cells)[:_MOST_PROBLEMS] if len(own := ranked(best_of_each(same))) > 1]
    p_values = stats.holm([stats.p_value(shared_finals(race) @ (1, -1)) for race in races])
    clear, found = {race[0].id for race, p in zip(races, p_values, strict=True) if p < 0.05}, []
    for name, won in sorted(
        group([race[0] for race in races], lambda cell: cell.algorithm).items(), key=lambda own: -len(own[1])
    ):
        ids = {cell.id for cell in won}
        seconds, ratios = zip(
            *((other.algorithm, stats.ratio(other, best).value) for best, other in races if best.id in ids), strict=True
        )
        where = f": {'; '.join(cell.title for cell in won)}" * (len(won) <= _MOST_NAMED)
        text = f"{name} is the best on {len(won)} of {len(races)} problems{where}. "
        text += f"The next best there is {_listed(seconds)}"
        text += f", with {_span(ratios)} times its regret." if all(own > 0 for own in ratios) else "."
        found.append(f"{text} That lead is beyond chance on {len(ids & clear)} of them.")
    return found[: 2 * _MOST_NAMED]


def _growth(exponents: Iterable[Row]) -> list[str]:
    powers: dict[str, list[float]] = {}
    for row in (row for row in exponents if row["in"] == "d"):
        powers.setdefault(row["learner"], []).append(row["exponent"])
    shown = "; ".join(f"{name} {_span(own, '.1f')}" for name, own in [*powers.items()][: 3 * _MOST_NAMED])
    return [f"With the number of features d, regret grows as d to these powers, where 0 is no growth: {shown}."] * bool(
        powers
    )


def _tuning(cells: list[Curves]) -> list[str]:
    if not (tuned := [cell for cell in cells if cell.searched]):
        return []
    names, trials = (
        _listed(cell.algorithm.removesuffix(" (tuned)") for cell in tuned),
        _span((cell.trials for cell in tuned), ".0f"),
    )
    text = f"Tuning tried {trials} settings of {names} on each problem, in other games than those shown. "
    unconfirmed = sum(not cell.is_confirmed for cell in tuned)
    text += f"{unconfirmed} of {len(tuned)} winners were not confirmed" if unconfirmed else "Each winner was confirmed"
    unsettled = sum(any(own.startswith("Tuning has not settled") for own in cell.warnings) for cell in tuned)
    return [
        f"{text} on more games."
        + f" In {unsettled} of {len(tuned)} searches a nearby setting did better: see the warnings." * bool(unsettled)
    ]
