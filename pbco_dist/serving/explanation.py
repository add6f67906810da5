"""A learner's knobs as a table and a figure: which of them matter, and what each follows in the context."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np

from pbco_dist.core.drawing import Sheet, fonts_for, nth_style, text
from pbco_dist.core.knobs import Knob
from pbco_dist.core.palette import COLOURS
from pbco_dist.serving import effects
from pbco_dist.serving.effects import SHOWN, Dependence, KnobEffect
from pbco_dist.serving.learner import Learner, opened

if TYPE_CHECKING:
    import pandas as pd

_MOST_KNOBS = 6  # in the figure
_NOTABLE, _OF_THE_FIRST = 0.005, 0.15  # a column's least importance: plain, and as a share of the main column's
_RISES = {"rise_if_random": "if_random", "rise_if_fixed": "if_fixed"}
_ASSUMED = (
    "The rises are of the mean loss, if that knob alone took a random value among those tried, or its best fixed one.\n"
    "They come from the learner's own model. Their 95% intervals assume that it has the form of each effect right,\n"
    "which it may not for far values. An effect is `unclear` if noise could explain it. Its values may then be chance."
)


class Explanation:
    """What `explain` gives. Print it, or use its `table` and its `figure`."""

    def __init__(self, found: list[KnobEffect], unnamed: str = "action") -> None:
        self._effects, self._unnamed = found, unnamed
        labels = [unnamed, *(str(name) for own in found for name in (own.knob.name, *own.knob.labels))]
        columns = [own.column for own in found[0].dependences]
        self._families, self._lacking = fonts_for(
            [*labels, *(name for own in columns for name in (own.name, *own.levels))]
        )

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each knob, the most important first."""
        import pandas as pd

        rows = [
            {
                "knob": own.knob.name or self._unnamed,
                "effect": "clear" if own.influence.is_clear else "unclear",
                **{name: getattr(own.influence, field).value for name, field in _RISES.items()},
                "values": _usual(own),
                "follows": ", ".join(found.column.key + _direction(own.knob, found) for found in _notable(own)),
                **{
                    f"{name}_{end}": getattr(getattr(own.influence, field), end)
                    for name, field in _RISES.items()
                    for end in ("low", "high")
                },
            }
            for own in self._effects
        ]
        return pd.DataFrame(rows)

    def __repr__(self) -> str:
        table = self.table
        for name in _RISES:
            figures = zip(table[name], table.pop(f"{name}_low"), table.pop(f"{name}_high"), strict=True)
            table[name] = ["{:.3g} [{:.3g}, {:.3g}]".format(*row) for row in figures]
        return f"{table.to_string(index=False)}\n\n{_ASSUMED}"

    def figure(self, path: str | os.PathLike[str] | None = None) -> Sheet:
        """A matplotlib figure of what each knob is worth, and of its values along the columns that move it most.

        Args:
            path: A file to save it to. Its ending gives the format.
        """
        is_single, drawn = len(self._effects) == 1, [own for own in self._effects if own.dependences]
        drawn = [own for own in drawn if own.influence.is_clear][:_MOST_KNOBS] or drawn[:1]
        rows = [(own.knob, own.dependences[:SHOWN]) for own in drawn]
        if is_single and drawn and drawn[0].dependences[SHOWN:]:
            rows.append((drawn[0].knob, drawn[0].dependences[SHOWN : 2 * SHOWN]))
        heights = [0.9 + 0.25 * len(self._effects)] * (not is_single or not rows) + [2.5] * len(rows)
        with matplotlib.rc_context({"font.family": [*matplotlib.rcParams["font.family"], *self._families]}):
            sheet = Sheet(layout="constrained", figsize=(10, 0.4 + sum(heights)))
            parts = [*sheet.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]]
            if len(parts) > len(rows):
                self._draw_worth(parts.pop(0).subplots())
            for part, (knob, dependences) in zip(parts, rows, strict=True):
                panels = part.subplots(1, len(dependences), sharey=True, squeeze=False)[0]
                for axes, own in zip(panels, dependences, strict=True):
                    _draw_dependence(axes, knob, own, self._shown)
                panels[0].set_ylabel(
                    self._shown(knob.name or self._unnamed, 25) + "\n(share of contexts)" * bool(knob.labels)
                )
                if knob.labels:
                    panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
            if parts:
                parts[0].suptitle("The learner's best value: the median over contexts, and the middle 80%", fontsize=11)
            if path is not None:
                sheet.savefig(path, dpi=120)
        return sheet

    @property
    def font_note(self) -> str:
        """Empty, unless no font can show some characters."""
        characters = "".join(sorted(self._lacking)[:20])
        return (
            characters
            and f"No installed font has {characters!r}, so it shows their Unicode numbers. Install one that has."
        )

    def _shown(self, label: str, width: int = 1000) -> str:
        return text("".join(f"<{ord(own):04X}>" if own in self._lacking else own for own in label), width)

    def _draw_worth(self, axes: Any) -> None:
        table = self.table
        places, names = np.arange(len(table)), table["knob"] + np.where(table["effect"] == "clear", "", " (unclear)")
        kinds = (-0.2, COLOURS[0], "at a random value"), (0.2, COLOURS[3], "at its best fixed value")
        for name, (shift, colour, label) in zip(_RISES, kinds, strict=True):
            margins = table[name] - table[f"{name}_low"], table[f"{name}_high"] - table[name]
            axes.barh(places + shift, table[name], 0.4, xerr=margins, color=colour, label=label)
        axes.set_yticks(places, [self._shown(name, 40) for name in names])
        axes.set(xlabel="rise of the mean loss, with that knob alone changed", ylim=(len(table) - 0.5, -0.5))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def explain(learner: Learner) -> Explanation:
    """Tell which of an `auto` learner's knobs matter, and how each depends on the context.

    Args:
        learner: One that has observed losses, or was fitted to a log. It is not changed.
    """
    with opened(learner, "be explained") as (player, contexts):
        return Explanation(effects.knob_effects(player, contexts))


def _notable(effect: KnobEffect) -> list[Dependence]:
    least = max([_NOTABLE, *(_OF_THE_FIRST * own.importance for own in effect.dependences)])
    return [own for own in effect.dependences[:SHOWN] if own.importance >= least and effect.influence.is_clear]


def _direction(knob: Knob, found: Dependence) -> str:
    if knob.labels or found.column.kind == "category":
        return ""
    steps = np.diff(found.actions.mean(axis=1))
    return "" if abs(steps.sum()) < 0.6 * np.abs(steps).sum() else " (+)" if steps.sum() > 0 else " (−)"


def _usual(effect: KnobEffect) -> str:
    if effect.knob.labels:
        codes, counts = np.unique(effect.actions, return_counts=True)
        shares = sorted(zip(counts / counts.sum(), codes, strict=True), reverse=True)[:SHOWN]
        return ", ".join(f"{effect.knob.value(code)} {share:.0%}" for share, code in shares)
    ends = np.quantile(effect.actions, [0.1, 0.9], method="nearest")
    return " to ".join(dict.fromkeys(f"{own:,.0f}" if abs(own) >= 1000 else f"{own:.3g}" for own in ends))


def _draw_dependence(axes: Any, knob: Knob, found: Dependence, shown: Callable[..., str]) -> None:
    is_listed, values = found.column.kind == "category", found.values
    if is_listed:
        labels = [*found.column.levels, "(other)"]
        names = [shown(labels[int(code)][:20] or "(missing)") for code in values]
        axes.set_xticks(values := np.arange(len(names), dtype=float), names, rotation=30, ha="right")
    elif found.column.kind == "date":
        values = (86400 * values).astype("datetime64[s]")
        axes.tick_params(axis="x", labelrotation=30)
    elif values.min() > 0 and values.max() > 4 * np.median(values) > 16 * values.min():
        axes.set_xscale("log")
    axes.set_xlabel(shown(found.column.key, 40))
    if knob.labels:
        for code, label in enumerate(knob.labels):
            shares, line = (found.actions == code).mean(axis=1), "" if is_listed else "-"
            axes.plot(values, shares, linestyle=line, markersize=4, label=shown(str(label), 20), **nth_style(code))
        return
    low, middle, high = np.quantile(found.actions, [0.1, 0.5, 0.9], axis=1)
    axes.set_yscale("log" if knob.scale.is_log else "linear")
    if is_listed:
        axes.errorbar(values, middle, [middle - low, high - middle], fmt="o", color=COLOURS[0])
    else:
        axes.plot(values, middle, color=COLOURS[0])
        axes.fill_between(values, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
