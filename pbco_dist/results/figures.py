"""The report's figures. Colours are Okabe and Ito's, and line styles repeat what colours say."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pbco_dist.results.stats import Curves, band, best_of_each, group

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999933")
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
_ORDER = ("ogd", "kexp", "flaxman", "optpbco", "newton", "vw_cbzo", "vw_cats")
_PANELS = (("ogd", 0.75, "$t^{3/4}$"), ("kexp", 0.5, r"$\sqrt{t}$"), ("flaxman", 0.75, "$t^{3/4}$"))
_PER_FIGURE, MOST_PROBLEMS = 12, 48


def _text(label: str) -> str:
    return label.replace("$", r"\$").lstrip("_")


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def _draw(axes: Any, t: np.ndarray, values: np.ndarray, style: dict[str, Any], label: str) -> None:
    centre, low, high = band(values)
    axes.plot(t, centre, label=_text(label), linewidth=1.7, **style)
    axes.fill_between(t, low, high, color=style["color"], alpha=0.18, linewidth=0)
    axes.set_xscale("log")
    axes.grid(alpha=0.25)
    axes.set_xlabel("round t")


def paper_panels(cells: list[Curves]) -> Figure | None:
    """The paper's Figure 1, from the cells that ran its learners as published on its problem."""
    families, names = ("realizable squared", "realizable absolute"), [panel[0] for panel in _PANELS]
    own = [cell for cell in cells if cell.labels["family"] in families and cell.labels["learner"] in names]
    if not own:
        return None
    horizon = max(cell.horizon for cell in own)
    own = [cell for cell in own if cell.horizon == horizon]
    dimensions = sorted({cell.d for cell in own})
    dimensions = dimensions[:: math.ceil(len(dimensions) / len(_COLOURS))]
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    for row, (family, line) in enumerate(zip(families, figure.subplots(2, 3), strict=True)):
        for column, (axes, (learner, power, scale)) in enumerate(zip(line, _PANELS, strict=True)):
            for cell in own:
                if (cell.labels["family"], cell.algorithm) == (family, learner) and cell.d in dimensions:
                    _draw(
                        axes,
                        cell.t,
                        cell.regret / cell.t**power,
                        _style(dimensions.index(cell.d)),
                        f"d = {cell.d}",
                    )
            axes.set_title(f"({'abcdef'[2 * column + row]}) {learner}, {family.split()[1]} loss")
            axes.set_ylabel(f"regret / {scale}")
            if axes.lines:
                axes.set_ylim(bottom=0)
                axes.legend(frameon=False)
            else:
                axes.text(0.5, 0.5, "not in this sweep", ha="center", transform=axes.transAxes)
    figure.suptitle(f"Scaled regret with the paper's parameters, T = {horizon:,}: means and 95% bands")
    return figure


def regret_curves(cells: list[Curves]) -> list[Figure]:
    """A panel for each problem, with each algorithm's best setting."""
    problems = [best_of_each(same) for same in group(cells, lambda cell: cell.problem).values()][:MOST_PROBLEMS]
    names = [*_ORDER, *sorted({cell.algorithm for cell in cells} - {*_ORDER, "zero"})]
    styles = {name: _style(index) for index, name in enumerate(names)} | {
        "zero": {"color": "#777777", "linestyle": ":"}
    }
    return [_sheet(problems[start : start + _PER_FIGURE], styles) for start in range(0, len(problems), _PER_FIGURE)]


def _sheet(problems: list[list[Curves]], styles: dict[str, dict[str, Any]]) -> Figure:
    columns = min(len(problems), 4 if len(problems) % 4 == 0 else 3)
    rows = math.ceil(len(problems) / columns)
    figure = Figure(figsize=(max(3.6 * columns, 7), 3.3 * rows + 0.8), layout="constrained")
    for place, cells in enumerate(problems, 1):
        _panel(figure.add_subplot(rows, columns, place), cells, styles)
    shown = dict.fromkeys(cell.algorithm for cells in problems for cell in cells)
    handles = [Line2D([], [], label=_text(name), **styles[name]) for name in shown]
    handles.append(Line2D([], [], color="black", marker="v", linestyle="", label="upper bound at T"))
    handles.append(Line2D([], [], color="black", linewidth=0.7, label="worst-case lower bound"))
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=min(len(handles), 2 * max(columns, 2)),
        frameon=False,
    )
    return figure


def _panel(axes: Any, cells: list[Curves], styles: dict[str, dict[str, Any]]) -> None:
    t, d = cells[0].t, cells[0].d
    for cell in cells:
        _draw(axes, t, cell.regret, styles[cell.algorithm], cell.algorithm)
        if cell.upper_bound:
            axes.plot(cell.horizon, cell.upper_bound, "v", color=styles[cell.algorithm]["color"])
    lower = np.minimum(np.sqrt(d * t), t**0.75) / 32
    axes.plot(t, lower, color="black", linewidth=0.7)
    means = np.array([cell.regret.mean(axis=0) for cell in cells])
    if means[:, -1].min() > 0:
        axes.set_yscale("log")
        axes.set_ylim(bottom=min(means[means > 0].min(), lower[0]) / 2)
    else:  # a learner can beat the best fixed w
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(max(np.abs(means).max(), 1e-12)) - 2))
    axes.set_title(_text(textwrap.fill(cells[0].title, 38)), fontsize=10)
    axes.set_ylabel("regret")
