"""What `simulate` returns."""

import base64
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pbco_dist.core.errors import InputError, suggest
from pbco_dist.lab.games.outcome import TRAFFIC
from pbco_dist.lab.store.loading import Location, read_table
from pbco_dist.lab.store.rows import METRIC
from pbco_dist.lab.store.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

from pbco_dist.lab.analysis import comparing, layout, rows, typeset
from pbco_dist.lab.analysis.curves import read_curves
from pbco_dist.lab.analysis.words import show, show_estimate

_MOST_SHOWN = 60


class Results:
    """The cells of one call. In a notebook it shows itself as a table and a figure."""

    def __init__(
        self, store: Store, cells: dict[str, int], notes: list[str], plan: list[dict[str, Any]] | None = None
    ) -> None:
        self._store, self._wanted, self._plan = store, cells, plan
        self._curves = read_curves(store, cells) if cells else []
        self.notes = [*notes, *rows.remarks(self._curves)]
        self.warnings = rows.warnings(self._curves)

    @cached_property
    def table(self) -> pa.Table:
        """The results, with a row for each cell, instance and recorded round."""
        return self._read("results")

    @cached_property
    def trace(self) -> pa.Table:
        """A row for every round of the first N instances, if `trace=N` was set."""
        return self._read("trace")

    @cached_property
    def trials(self) -> pa.Table:
        """A row for each tuning trial, if `tune=N` was set."""
        return self._read("trials")

    def summary(self) -> pa.Table:
        """A row for each cell, ranked within its problem. After `dry_run=True`, each cell's size and cost."""
        return _as_table(self._plan or self._rows)

    def compare(
        self, learner: str | type, against: str | type, *, y: str | None = None, where: Mapping[str, Any] | None = None
    ) -> pa.Table:
        """One learner against another, game by game, with a row for each problem that both played.

        `difference` is the first one's mean less the other's, and `ratio` is their quotient, where both are clearly
        positive. Each has a 95% interval in `_low` and `_high`. `p` is corrected for the number of rows.

        Args:
            learner: A name such as `"ogd"` or `"ogd (tuned)"`, a `setting` from `summary()`, or your class.
            against: The other learner.
            y: What is measured, as in `figure`. By default the regret, or the total loss where there is none.
            where: Which cells to keep, as in `figure`.
        """
        return _as_table(comparing.compare(layout.selected(self._curves, where), learner, against, y))

    def exponents(
        self, key: str = "horizon", *, y: str | None = None, where: Mapping[str, Any] | None = None
    ) -> pa.Table:
        """How fast regret grows with a key, for each learner and problem. An `exponent` of 0.5 means as its root.

        Args:
            key: A swept key with numbers, or `"t"` for the last nine tenths of each game's rounds.
            y: What is measured, as in `figure`. By default the regret.
            where: Which cells to keep, as in `figure`.
        """
        return _as_table(comparing.exponents(layout.selected(self._curves, where), key, y))

    def quantiles(self, *levels: float, y: str | None = None, where: Mapping[str, Any] | None = None) -> pa.Table:
        """A row for each cell and level. The 95% interval is null unless the cell has `instances_needed` games.

        Args:
            *levels: Such as 0.9, for the regret that nine games in ten stay below. By default 0.5, the median.
            y: What is measured, as in `compare`.
            where: Which cells to keep, as in `figure`.
        """
        return _as_table(comparing.quantiles(layout.selected(self._curves, where), levels or (0.5,), y))

    def ranking(self, *, where: Mapping[str, Any] | None = None) -> pa.Table:
        """One row for each learner that played every problem, the best first. `plot("ranking")` draws it.

        Its `share_of_gain` is the mean of the middle half of all its games, with a 95% interval.

        Args:
            where: Which cells to keep, as in `figure`.
        """
        return _as_table(comparing.ranking(comparing.gains_by_learner(layout.selected(self._curves, where))))

    def plot(self, what: str = "regret") -> "Figure":
        """A matplotlib figure for a quick look. `figure` makes one for print.

        Args:
            what: `"regret"` draws it by round, for up to 12 problems. `"metric.NAME"` does so for a learner's own
                quantity, and `"trace"` shows single rounds. A swept key, such as `"d"`, draws final regret against it,
                and `"seconds"` or `"staleness"` as in `figure`. `"ranking"` ranks the learners over all problems.
        """
        from pbco_dist.lab.analysis import by_key, figures, overviews, style, traces

        if not self._curves:
            raise InputError("There is nothing to plot: no cell was played.")
        if what == "regret":
            first = set(list(dict.fromkeys(cell.problem for cell in self._curves))[: style.PER_SHEET])
            return figures.regret_curves([cell for cell in self._curves if cell.problem in first], apart=False)[0]
        if what == "ranking":
            return overviews.ranking(comparing.gains_by_learner(self._curves))
        if what in ("seconds", *TRAFFIC):
            return self.figure(x=what, width="page")
        if what == "trace":
            if not (figure := traces.trace_figure(self._store, self._curves)):
                raise InputError("There is no trace to plot: pass trace=N to simulate().")
            return figure
        metrics = {METRIC + name: name for cell in self._curves for name in cell.metrics}
        if what in metrics:
            if not (figure := figures.metric_curves(self._curves, [metrics[what]])):
                raise InputError(f"plot({what!r}): it is never a finite number.")
            return figure
        drawn = by_key.key_figures(self._curves)
        if what not in drawn:
            known = [*drawn, *metrics, "regret", "ranking", "seconds", *TRAFFIC, "trace"]
            raise InputError(f"plot({what!r}): that is not a swept key. {suggest(what, known)}")
        return drawn[what]

    def figure(
        self,
        path: Location | None = None,
        *,
        x: str = "t",
        y: str | None = None,
        by: str | Sequence[str] | None = "learner",
        panels: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        log: str | None = None,
        width: str | float = "column",
        centre: str = "mean",
    ) -> "Figure":
        """A matplotlib figure for print, of means and their 95% intervals. You can change it, and save it again.

        Args:
            path: A file to save it to. Its ending gives the format, such as `.pdf` or `.svg`.
            x: `"t"` for the round, or a config key such as `"d"`, against which the last round is drawn.
                So it is against `"seconds"`, the time that the learner took for a game, and against `"staleness"`,
                `"outstanding"` and `"messages"`, which can also be `y`.
            y: `"regret"`, `"dynamic_regret"`, `"cum_loss"`, `"mean_loss"`, `"excess_risk"`, `"share_of_gain"` or
                `"metric.NAME"`. By default the regret, or the mean loss where there is none.
            by: The keys whose values get a line each. Any other key of the learner that varies is added.
            panels: The keys whose values get a panel each. Any other key of the problem that varies is added.
            where: Keeps only the cells whose keys have these values, as in `{"d": [5, 10]}`.
            labels: Your own text for a learner, a key, a value or a quantity. It may hold math between dollar signs.
                Lines are drawn in this order.
            log: Which axes are logarithmic: `"x"`, `"y"`, `"xy"` or `""`. By default those that span a factor of 8.
                An axis whose means are not all positive stays linear.
            width: `"column"` (3.25 inches), `"page"` (6.75), or a number of inches.
            centre: With `"median"` it draws medians, and bands that hold the middle half of the games.
        """
        from pbco_dist.lab.analysis import printing

        sheet = printing.draw(layout.selected(self._curves, where), x, y, by, panels, labels or {}, log, width, centre)
        if path is not None:
            sheet.savefig(path)
        return sheet

    def heatmap(
        self,
        path: Location | None = None,
        *,
        x: str,
        y: str,
        value: str | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        width: str | float = "column",
    ) -> "Figure":
        """A matplotlib figure for print, of the mean at the last round by two keys. Other keys that vary get panels.

        Args:
            path: A file to save it to.
            x: The key that runs across, such as `"learner.eta_scale"`.
            y: The key that runs upwards.
            value: What the colours show, as `y` in `figure`.
            where: Which cells to keep, as in `figure`.
            labels: Your own text for a key, a value or a quantity.
            width: As in `figure`.
        """
        from pbco_dist.lab.analysis import overviews

        sheet = overviews.heat_map(layout.selected(self._curves, where), x, y, value, labels or {}, width)
        if path is not None:
            sheet.savefig(path)
        return sheet

    def latex(
        self,
        path: Location | None = None,
        *,
        y: str | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        learners_in: str = "rows",
    ) -> str:
        """A LaTeX `tabular` of each learner's mean on each problem, with its 95% interval. All text is escaped.

        The best mean is bold. A dagger marks those that are not clearly worse, when compared game by game.

        Args:
            path: A file to save it to.
            y: What is measured, as in `figure`.
            where: Which cells to keep, as in `figure`.
            labels: Your own text for a learner, a key or a value.
            learners_in: `"rows"` or `"columns"`. The problems get the other.
        """
        grid = typeset.arrange(layout.selected(self._curves, where), y, labels or {}, learners_in)
        return _saved(typeset.latex(grid), path)

    def markdown(
        self,
        path: Location | None = None,
        *,
        y: str | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        learners_in: str = "rows",
    ) -> str:
        """The table of `latex`, in Markdown.

        Args:
            path: A file to save it to.
            y: What is measured, as in `figure`.
            where: Which cells to keep, as in `figure`.
            labels: Your own text for a learner, a key or a value.
            learners_in: `"rows"` or `"columns"`. The problems get the other.
        """
        grid = typeset.arrange(layout.selected(self._curves, where), y, labels or {}, learners_in)
        return _saved(typeset.markdown(grid), path)

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        return [*rows.summary_rows(self._curves)]

    def _read(self, what: str) -> pa.Table:
        if self._plan:
            raise InputError("A dry run plays nothing: see summary().")
        return read_table([self._store], what, self._wanted)

    def _lines(self) -> list[list[str]]:
        if self._plan:
            return [
                ["cell", "core-hours"],
                *([row["cell"], show(row["core_hours"])] for row in self._plan[:_MOST_SHOWN]),
            ]
        return [["problem", "rank", "learner", "regret [95%]", "total loss", "share of the gain"]] + [
            [
                f"{row['problem']} d={row['d']} T={row['horizon']}",
                str(row["rank"]),
                row["setting"],
                show_estimate(row, "regret"),
                show(row["cum_loss"]),
                show(row["share_of_gain"]),
            ]
            for row in self._rows[:_MOST_SHOWN]
        ]

    def _footnotes(self) -> list[str]:
        hidden = len(self._plan or self._rows) - _MOST_SHOWN
        return [*[f"… and {hidden:,} more rows: see summary()."] * (hidden > 0), *self.warnings, *self.notes]

    def __repr__(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join([*("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines), *self._footnotes()])

    def _repr_html_(self) -> str:
        from html import escape

        from pbco_dist.core.drawing import Sheet

        head, *body = ([escape(cell) for cell in line] for line in self._lines())
        html = "<table><thead><tr><th>" + "</th><th>".join(head) + "</th></tr></thead><tbody>"
        html += "".join("<tr><td>" + "</td><td>".join(line) + "</td></tr>" for line in body) + "</tbody></table>"
        html += "".join(f"<p>{escape(note)}</p>" for note in self._footnotes())
        if self._curves and isinstance(figure := self.plot(), Sheet):
            html += f'<img alt="Regret by round" src="data:image/png;base64,{base64.b64encode(figure.png()).decode()}">'
        return html


def _as_table(listed: list[dict[str, Any]]) -> pa.Table:
    """NaN becomes null."""
    names = listed[0] if listed else ()
    return pa.table({name: pa.array([row[name] for row in listed], from_pandas=True) for name in names})


def _saved(text: str, path: Location | None) -> str:
    if path is not None:
        Path(path).write_text(text, "utf-8")
    return text


def open_results(output: Location) -> Results:
    """The stored results of a sweep, as `simulate` would return them. Cells of older code or data are left out.

    Args:
        output: The sweep's output folder, or its object-store URI.
    """
    store = Store.existing(output)
    if not (cells := {cell.id: int(cell.instances[-1]) + 1 for cell in read_curves(store) if not cell.is_superseded}):
        raise InputError(f"{store.folder.shown} has no finished games yet.")
    return Results(store, cells, [])
