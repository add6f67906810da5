"""Tables for the terminal. They read well at 80 columns."""

import sys
import textwrap
from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pbco_dist.lab.analysis import rows, stats
from pbco_dist.lab.analysis.curves import Curves, by_problem, group, ranked, rivals
from pbco_dist.lab.analysis.words import show, show_estimate

_WIDTH, _MOST_LINES, _MOST_DIMENSIONS, _MOST_WARNINGS = 80, 40, 4, 5


def print_table(headers: Sequence[str], lines: Sequence[Sequence[str]], width: int = _WIDTH, words: int = 1) -> None:
    """The first `words` columns hold words, and may wrap. `width` applies where there is no terminal to ask."""
    table = Table(
        box=box.Box("    \n    \n ── \n    \n    \n    \n    \n    \n"),
        pad_edge=False,
        show_edge=False,
        collapse_padding=True,
    )
    for index, header in enumerate(headers):
        table.add_column(
            Text(header), justify="left" if index < words else "right", overflow="fold", no_wrap=index >= words
        )
    for line in lines:
        table.add_row(*map(Text, line))
    Console(width=None if sys.stdout.isatty() else width).print(table)


def print_summary(cells: list[Curves]) -> None:
    """Each algorithm's best setting on each problem, in as much detail as fits."""
    problems = by_problem(cells)
    count = sum(len(rivals(same)) + 1 for same in problems)
    families = list(group(cells, lambda cell: (cell.labels["family"], cell.horizon)).values())
    across = sum(1 + len({_name(cell) for cell in same}) for same in families)
    is_paired = bool({f"{cell.algorithm} (tuned)" for cell in cells} & {cell.algorithm for cell in cells})
    dimensions = len({cell.d for cell in cells})
    if not cells:
        return
    if (
        across <= _MOST_LINES
        and dimensions <= _MOST_DIMENSIONS
        and (is_paired or count > _MOST_LINES)
        and all(cell.has_regret for cell in cells)
    ):
        _print_side_by_side(families, is_paired)
    elif count <= _MOST_LINES or len(problems) == 1:
        _print_rankings(problems, len(cells) + len(problems) <= _MOST_LINES / 2)
    else:
        _print_winners(problems)
    warnings = rows.warnings(cells)
    hidden = len(warnings) - _MOST_WARNINGS
    is_chosen = any(len(same) > 1 for problem in problems for same in rivals(problem))
    chosen = ["A best setting is chosen on these same instances, which flatters it. See tune=N."] * is_chosen
    for remark in [
        *chosen,
        *rows.remarks(cells),
        *warnings[:_MOST_WARNINGS],
        *[f"The report has {hidden} more warning(s)."] * (hidden > 0),
    ]:
        print(textwrap.fill(remark, _WIDTH, subsequent_indent="  "))


def _name(cell: Curves) -> str:
    return cell.algorithm.removesuffix(" (tuned)")


def _print_side_by_side(families: list[list[Curves]], is_paired: bool) -> None:
    horizons = {same[0].horizon for same in families}
    dimensions, lines = sorted({cell.d for same in families for cell in same}), []
    for same in families:
        title = same[0].labels["family"] + f" T={same[0].horizon}" * (len(horizons) > 1)
        winners = {ranked(own)[0].id for own in by_problem(same)}
        lines.append([title, *[""] * len(dimensions)])
        for name, own in group(same, _name).items():
            at = group(own, lambda cell: cell.d)
            pairs = [
                sorted((found[0] for found in rivals(at.get(d, []))), key=lambda cell: bool(cell.searched))
                for d in dimensions
            ]
            shown = [
                " → ".join("*" * (cell.id in winners) + show(cell.final.mean()) for cell in pair) for pair in pairs
            ]
            lines.append([f"  {name}", *shown])
    when = f"T={min(horizons)}" if len(horizons) == 1 else "the horizon T"
    print(f"Mean regret at {when}{', as published → tuned' * is_paired}. * marks the best.")
    print_table(["", *(f"d={d}" for d in dimensions)], lines)


def _print_rankings(problems: list[list[Curves]], with_all: bool) -> None:
    everyone = [cell for same in problems for cell in same]
    summary = {row["cell"]: row for row in rows.summary_rows(everyone)}
    optional = {"to_zero": "÷ zero", "cum_loss": "total loss", "excess_risk": "excess risk"}
    if all(map(stats.is_clearly_positive, everyone)):
        del optional["cum_loss"]
    optional = {
        key: header for key, header in optional.items() if any(show(row[key]) != "–" for row in summary.values())
    }
    lines = []
    for same in problems:
        lines.append([same[0].title, "", *[""] * len(optional)])
        counts = {cell.id: 1 for cell in same} if with_all else {own[0].id: len(own) for own in rivals(same)}
        for cell in (cell for cell in ranked(same) if cell.id in counts):
            name = f"  {cell.setting}" + f", best of {counts[cell.id]}" * (counts[cell.id] > 1)
            lines.append(
                [name, show_estimate(summary[cell.id], "regret"), *(show(summary[cell.id][key]) for key in optional)]
            )
    print_table(["problem, and learners from the best", "final regret [95%]", *optional.values()], lines)


def _print_winners(problems: list[list[Curves]]) -> None:
    lines = []
    for same in map(ranked, problems[:_MOST_LINES]):
        lines.append(
            [same[0].title, same[0].setting, show(same[0].regret[:, -1].mean()), show(same[0].loss[:, -1].mean())]
        )
    print_table(["problem", "winner", "regret", "total loss"], lines, words=2)
    if len(problems) > _MOST_LINES:
        print(f"… and {len(problems) - _MOST_LINES:,} more problems: see the report.")
