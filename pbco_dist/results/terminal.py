"""What the person at the terminal sees: progress while a sweep runs, and a table when it ends."""

import datetime
import sys
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pbco_dist.results.stats import Row, show, show_estimate

if TYPE_CHECKING:
    from pbco_dist.game.cell import Job

_LINE_SECONDS = 10


class Progress:
    """A bar on a terminal, and else a plain line now and then."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar: bars.Progress | None = None
        self._costs: dict[str, float] = {}
        self._done: dict[str, float] = {}
        self._total = self._sum = 0.0
        self._finished = 0
        self._first_work: tuple[float, float] | None = None

    def say(self, text: str) -> None:
        self._console.print(text)

    def begin(self, jobs: Iterable[tuple["Job", float, int]]) -> None:
        """Each job with its estimated cost and the rounds that it has behind it."""
        for job, cost, played in jobs:
            self._costs[job.id], self._done[job.id] = cost, cost * played / job.problem.setting.horizon
        self._total, self._sum = sum(self._costs.values()), sum(self._done.values())
        self._next_line = time.monotonic() + _LINE_SECONDS
        if sys.stderr.isatty():
            self._bar = bars.Progress(bars.BarColumn(), bars.TextColumn("{task.description}"), console=self._console)
            self._bar.add_task(self._describe(), total=self._total)
            self._bar.start()

    def advance(self, job: "Job", t: int) -> None:
        done = self._costs[job.id] * t / job.problem.setting.horizon
        self._sum += done - self._done[job.id]
        self._done[job.id] = done
        # Start-up and compilation are over by now, and should not count toward the time left.
        self._first_work = self._first_work or (time.monotonic(), self._sum)

    def finish(self, job: "Job") -> None:
        self.advance(job, job.problem.setting.horizon)
        self._finished += 1

    def tick(self) -> None:
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=self._sum, description=self._describe())
        elif time.monotonic() >= self._next_line:
            self._next_line = time.monotonic() + _LINE_SECONDS
            self.say(self._describe())

    def end(self) -> None:
        if self._bar:
            self.tick()
            self._bar.stop()

    def _describe(self) -> str:
        text = f"{self._sum / self._total:4.0%}  {self._finished}/{len(self._costs)} jobs"
        if not self._first_work:
            return f"{text}, waiting for workers to start and compile"
        since, gained = time.monotonic() - self._first_work[0], self._sum - self._first_work[1]
        if gained <= 0:
            return text
        left = min(max(self._total - self._sum, 0) * since / gained, 1e12)
        return f"{text}, {datetime.timedelta(seconds=round(left))} left"


def print_table(headers: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int, most: int = 100) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, header in enumerate(headers):
        table.add_column(Text(header), justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows[:most]:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 240).print(table)
    if len(rows) > most:
        print(f"… and {len(rows) - most:,} more rows.")


def print_summary(rows: list[Row]) -> None:
    has_risk = any(row["excess_risk"] == row["excess_risk"] for row in rows)
    lines, previous = [], ""
    for row in rows:
        problem = f"{row['problem']} d={row['d']} T={row['horizon']}"
        figures = [
            show_estimate(row, "regret"),
            show(row["to_zero"]),
            *[show_estimate(row, "excess_risk")] * has_risk,
        ]
        lines.append([problem if problem != previous else "", row["learner"], *figures])
        previous = problem
    print_table(["problem", "learner", "final regret [95%]", "÷ zero", *["excess risk"] * has_risk], lines, 2)
