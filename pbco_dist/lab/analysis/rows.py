"""The report's tables."""

import itertools
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import betainc

from pbco_dist.lab.analysis import comparing, stats
from pbco_dist.lab.analysis.curves import Curves, by_problem, group, ranked, rivals, shared_finals
from pbco_dist.lab.analysis.stats import NO_ESTIMATE, Row
from pbco_dist.lab.games.outcome import TRAFFIC

_FEWEST_GAMES = 5


def summary_rows(cells: list[Curves]) -> Iterator[Row]:
    """A row for each cell, ranked within its problem."""
    for same in map(ranked, by_problem(cells)):
        zero = next((cell for cell in same if cell.algorithm == "zero"), None)
        for rank, cell in enumerate(same, 1):
            yield {
                "problem": cell.labels["family"],
                "d": cell.d,
                "horizon": cell.horizon,
                "learner": cell.labels["learner"],
                "instances": len(cell.instances),
                **stats.mean(cell.regret[:, -1]).columns("regret"),
                **(stats.ratio(cell, zero) if zero else NO_ESTIMATE).columns("to_zero"),
                **stats.mean(cell.excess_risk).columns("excess_risk"),
                "upper_bound": cell.upper_bound or np.nan,
                "comparator_gap": cell.gap,
                "cell": cell.id,
                "rank": rank,
                "setting": cell.setting,
                "tuned": bool(cell.searched),
                **stats.difference(cell, same[0]).columns("behind_best"),
                **stats.mean(cell.loss[:, -1]).columns("cum_loss"),
                "best_fixed_loss": float(cell.fixed.mean()),
                "best_action_loss": float(cell.oracle.mean()),
                **stats.share_of_gain(cell).columns("share_of_gain"),
                "superseded": cell.is_superseded,
                "median_regret": statistics.median(cell.regret[:, -1].tolist()),
                **stats.mean(cell.loss[:, -1] - cell.oracle).columns("dynamic_regret"),
                **{name: float(cell.traffic_of(name)[:, -1].mean()) for name in TRAFFIC},
                "seconds": cell.seconds,
                "command": cell.command,
            }


def exponent_rows(cells: list[Curves]) -> list[Row]:
    """In T across cells, in d across cells, and in t over the last tenfold of each longest game."""
    rows = []

    def add(cell: Curves, variable: str, fixed: str, sizes: Any, fitted: stats.Estimate) -> None:
        form = cell.form or cell.keys.get("derived.branch", "")
        described = {"problem": cell.labels["family"], "learner": cell.labels["learner"], "in": variable, "at": fixed}
        if np.isfinite(fitted.value):
            rows.append({**described, "from": min(sizes), "to": max(sizes), **fitted.columns("exponent"), "form": form})

    # Another form of kexp, or optpbco's other branch, is another algorithm.
    fit = (cell for cell in cells if stats.is_clearly_positive(cell))
    for line in group(fit, lambda cell: (cell.labels["family"], cell.labels["learner"], cell.form)).values():
        for d, same in group(line, lambda cell: cell.d).items():
            longest = max(same, key=lambda cell: cell.horizon)
            if len({cell.horizon for cell in same}) > 1:
                sizes = [cell.horizon for cell in same]
                add(longest, "T", f"d={d}", sizes, stats.exponent_in_time(sizes, shared_finals(same)))
            elif longest.horizon >= 100:
                late, fitted = (
                    longest.t[longest.t >= longest.horizon / 10],
                    stats.exponent_by_round(longest.t, longest.regret),
                )
                add(longest, "t", f"d={d} T={longest.horizon}", late.tolist(), fitted)
        for horizon, same in group(line, lambda cell: cell.horizon).items():
            if len({cell.d for cell in same}) > 1:
                sizes = [cell.d for cell in same]
                add(same[0], "d", f"T={horizon}", sizes, stats.exponent(sizes, shared_finals(same)))
    return rows


def comparison_rows(cells: list[Curves]) -> list[Row]:
    rows = []
    for same in by_problem(cells):
        tried = {own[0].id: own for own in rivals(same)}
        for better, worse in itertools.combinations(ranked([own[0] for own in tried.values()]), 2):
            pairs = shared_finals([better, worse])
            rows.append(
                {
                    "problem": better.title,
                    "learner": better.labels["learner"],
                    "against": worse.labels["learner"],
                    **stats.mean(pairs[:, 0] - pairs[:, 1]).columns("difference"),
                    **stats.ratio(better, worse).columns("ratio"),
                    "wins": int((pairs[:, 0] < pairs[:, 1]).sum()),
                    "pairs": len(pairs),
                    "learner_best_of": len(tried[better.id]),
                    "against_best_of": len(tried[worse.id]),
                    "learner_loss": float(better.loss[:, -1].mean()),
                    "against_loss": float(worse.loss[:, -1].mean()),
                    "p_uncorrected": stats.p_value(pairs[:, 0] - pairs[:, 1]),
                }
            )
    return comparing.with_corrected_p(rows)


def remarks(cells: list[Curves]) -> list[str]:
    """What a reader must know to take these regrets rightly."""
    found = []
    with_regret = [cell for cell in cells if cell.has_regret]
    if len(with_regret) < len(cells):
        found.append(
            "With several knobs, or where only the played action can be measured, there is no regret, and total loss "
            "is compared."
        )
    if not all(map(stats.is_clearly_positive, with_regret)):
        found.append(
            "Some regrets are negative or near 0. Regret is against one fixed w, which a learner can match or beat if "
            "the optimum moves or if its policies are richer. Such regrets get no ratio: compare the losses."
        )
    if any(map(_loses_to_a_constant, with_regret)):
        found.append(
            "On some problems one constant action beats the best fixed w, which has no intercept there. Regret then "
            "flatters every learner: use dynamic_regret or the share of the gain."
        )
    if any(np.isnan(cell.gap) for cell in with_regret):
        found.append(
            "Some regrets have no certificate, as the model or a loss is not convex. They are against the best w "
            "that a search found, so the true regret may be larger."
        )
    return found + _on_intervals(cells)


def _loses_to_a_constant(cell: Curves) -> bool:
    best = float(np.add.reduce(cell.loss[:, -1] - cell.regret[:, -1]))
    return bool(np.add.reduce(cell.fixed) < best - 1e-3 * abs(best))


def _on_intervals(cells: list[Curves]) -> list[str]:
    found = []
    if any(len(cell.instances) < _FEWEST_GAMES for cell in cells):
        found.append(f"A 95% interval needs instances={_FEWEST_GAMES} or more: fewer games cannot show a skew.")
    needs = {cell.labels["cell"]: stats.games_for_skewness(cell.final) for cell in cells if _has_a_freak(cell.final)}
    if needs:
        worst = max(needs, key=needs.__getitem__)
        found.append(
            f"In {len(needs)} cell(s) a single game makes most of the variance, so an interval can hold less often "
            f"than it says. {worst} needs at least {needs[worst]} instances. A median needs fewer: see quantiles()."
        )
    return found


def _has_a_freak(finals: np.ndarray) -> bool:
    """One game lies further from the others than normal values would in one cell of a thousand."""
    if (count := len(finals)) < _FEWEST_GAMES or not (squares := (finals - np.add.reduce(finals) / count) ** 2).any():
        return False
    share = squares.max() / np.add.reduce(squares) * count / (count - 1)
    return bool(share > 0.5 and count * betainc((count - 2) / 2, 0.5, max(1 - share, 0)) < 1e-3)


def warnings(cells: list[Curves]) -> list[str]:
    return [f"{cell.labels['cell']}: {text}" for cell in cells for text in cell.warnings]
