"""What `simulate` returns."""

import base64
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from pbco_dist.base.errors import InputError, suggest
from pbco_dist.store.loading import read_table
from pbco_dist.store.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

from pbco_dist.analysis import rows
from pbco_dist.analysis.curves import read_curves
from pbco_dist.analysis.words import show, show_estimate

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
        """As `pbco_dist.load`: a row for each cell, instance and recorded round."""
        return self._read("results")

    @cached_property
    def trace(self) -> pa.Table:
        """With `trace=N`: a row for every round of the first N instances."""
        return self._read("trace")

    @cached_property
    def trials(self) -> pa.Table:
        """With `tune=N`: a row for each trial."""
        return self._read("trials")

    def summary(self) -> pa.Table:
        """A row for each cell, ranked within its problem. After `dry_run=True`, each cell's size and cost."""
        listed = self._plan or self._rows
        return pa.table(
            {name: pa.array([row[name] for row in listed], from_pandas=True) for name in (listed[0] if listed else ())}
        )

    def plot(self, what: str = "regret") -> "Figure":
        """`"regret"` by round on up to 12 problems, `"trace"`, or final regret by a swept key, such as `"d"`."""
        from pbco_dist.analysis import by_key, figures, style, traces

        if not self._curves:
            raise InputError("There is nothing to plot: no cell was played.")
        if what == "regret":
            first = set(list(dict.fromkeys(cell.problem for cell in self._curves))[: style.PER_SHEET])
            return figures.regret_curves([cell for cell in self._curves if cell.problem in first], apart=False)[0]
        if what == "trace":
            if not (figure := traces.trace_figure(self._store, self._curves)):
                raise InputError("There is no trace to plot: pass trace=N to simulate().")
            return figure
        drawn = by_key.key_figures(self._curves)
        if what not in drawn:
            raise InputError(f"plot({what!r}): that is not a swept key. {suggest(what, [*drawn, 'regret', 'trace'])}")
        return drawn[what]

    @cached_property
    def _rows(self) -> list[dict[str, Any]]:
        return rows.summary_rows(self._curves)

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

        from pbco_dist.analysis.style import Sheet

        head, *body = ([escape(cell) for cell in line] for line in self._lines())
        html = "<table><thead><tr><th>" + "</th><th>".join(head) + "</th></tr></thead><tbody>"
        html += "".join("<tr><td>" + "</td><td>".join(line) + "</td></tr>" for line in body) + "</tbody></table>"
        html += "".join(f"<p>{escape(note)}</p>" for note in self._footnotes())
        if self._curves and isinstance(figure := self.plot(), Sheet):
            html += f'<img alt="Regret by round" src="data:image/png;base64,{base64.b64encode(figure.png()).decode()}">'
        return html
