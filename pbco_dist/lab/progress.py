"""Progress and messages while a sweep runs."""

import datetime
import sys
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console

if TYPE_CHECKING:
    from pbco_dist.lab.games.cell import Job

_LINE_SECONDS = 10


class Progress:
    """A bar on a terminal, and else a plain line now and then."""

    def __init__(self, is_brief: bool = False) -> None:
        """Brief, it shows only warnings, and the progress of a sweep that takes long."""
        self._is_brief, self._next_line = is_brief, time.monotonic() + _LINE_SECONDS
        self.said: list[str] = []
        self.may_animate = True  # a bar would draw over a debugger's prompt
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True, force_jupyter=False
        )
        self._bar: bars.Progress | None = None

    def say(self, text: str) -> None:
        self.said.append(text)
        if not self._is_brief:
            self._console.print(text)

    def warn(self, text: str) -> None:
        self.said.append(text)
        self._console.print(text)

    def begin(self, title: str, jobs: Iterable[tuple["Job", float, int]]) -> None:
        """Each job with its estimated cost and the rounds that it has behind it."""
        self._title, self._finished = title and f"{title}: ", 0
        self._costs: dict[str, float] = {}
        self._done: dict[str, float] = {}
        self._first_work: tuple[float, float] | None = None
        for job, cost, played in jobs:
            self._costs[job.id], self._done[job.id] = cost, cost * played / job.problem.setting.horizon
        self._total, self._sum = sum(self._costs.values()), sum(self._done.values())
        if sys.stderr.isatty() and not self._is_brief and self.may_animate:
            self._bar = bars.Progress(
                bars.BarColumn(), bars.TextColumn("{task.description}"), console=self._console, transient=True
            )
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
            self._console.print(self._describe())

    def end(self) -> None:
        if self._bar:
            self.tick()
            self._bar.stop()
            self._bar = None

    def _describe(self) -> str:
        text = f"{self._title}{self._sum / self._total:4.0%}  {self._finished}/{len(self._costs)} jobs"
        if not self._first_work:
            return f"{text}, waiting for workers to start and compile"
        since, gained = time.monotonic() - self._first_work[0], self._sum - self._first_work[1]
        if gained <= 0:
            return text
        left = min(max(self._total - self._sum, 0) * since / gained, 1e12)
        return f"{text}, {datetime.timedelta(seconds=round(left))} left"
