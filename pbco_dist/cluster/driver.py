"""Keeps crews at work until no job is left. Ray places them; the driver only asks for more while jobs wait."""

import asyncio
import contextlib
import sys
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from pbco_dist._errors import describe, redact
from pbco_dist.cluster.actors import Status
from pbco_dist.cluster.crew import Crew
from pbco_dist.cluster.jobs import Task
from pbco_dist.cluster.placement import Shape
from pbco_dist.cluster.runtime import require_own_node
from pbco_dist.config.sweep import Options
from pbco_dist.game.match import Failure, InterruptedPlayError
from pbco_dist.results.ledger import Ledger

_SLICE_SECONDS = 1.0  # how long an actor plays before it reports
_STOP_SECONDS = 6.0  # how long a stop waits for checkpoints
_WATCH_SECONDS = 2.0
_MOST_WAITING = 8  # reservations of one shape that are asked for ahead; an autoscaler sees them as demand
_PLAY_PER_CHECKPOINT = 25  # times the last checkpoint's duration, so that saving stays a small share


class Driver:
    def __init__(self, ledger: Ledger, options: Options, is_stopping: Callable[[], bool]) -> None:
        self._ledger, self._options, self._is_stopping = ledger, options, is_stopping
        self._data: dict[str | None, Any] = {}

    def run(self, tasks: list[Task]) -> None:
        asyncio.run(self._run(tasks))

    async def _run(self, tasks: list[Task]) -> None:
        self._seats = asyncio.Semaphore(self._options.workers or sys.maxsize)
        queues: dict[Shape, deque[Task]] = {}
        for task in tasks:
            queues.setdefault(task.shape, deque()).append(task)
        # The largest reservations ask first. Every crew ends with its queue, so none waits for ever.
        staffing = asyncio.gather(*(self._staff(shape, queues[shape]) for shape in sorted(queues, reverse=True)))
        try:
            while not (await asyncio.wait([staffing], timeout=_WATCH_SECONDS))[0]:
                require_own_node()
        finally:
            staffing.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await staffing

    async def _staff(self, shape: Shape, queue: deque[Task]) -> None:
        crews: dict[asyncio.Task[None], Crew] = {}
        deadline = float("inf")
        while crews or (queue and not self._is_stopping()):
            if self._is_stopping():
                deadline = min(deadline, time.monotonic() + _STOP_SECONDS)
            waiting = [work for work, crew in crews.items() if not crew.is_placed]
            wanted = 0 if self._is_stopping() else min(len(queue), _MOST_WAITING)
            for work in crews if time.monotonic() > deadline else waiting[wanted:]:
                work.cancel()
            for crew in (Crew(shape) for _ in range(wanted - len(waiting))):
                crews[asyncio.create_task(self._work(crew, queue))] = crew
            done, _ = await asyncio.wait(crews, timeout=0.2, return_when=asyncio.FIRST_COMPLETED)
            self._ledger.tick()
            for work in done:
                del crews[work]
                if not work.cancelled():
                    work.result()

    async def _work(self, crew: Crew, queue: deque[Task]) -> None:
        async with self._seats:
            try:
                await crew.reserve()
                while queue and not self._is_stopping():
                    if not await self._attempt(crew, queue.popleft(), queue):
                        return
            finally:
                await crew.dismiss()

    async def _attempt(self, crew: Crew, task: Task, queue: deque[Task]) -> bool:
        """False if the crew is of no further use. All of it is then replaced, so no update is applied twice."""
        try:
            await self._play(crew, task)
            return True
        except RayTaskError as error:
            lost = isinstance(error.cause, InterruptedPlayError | RayError)
            failure = Failure(describe(error.cause), redact(str(error)))
        except RayError as error:
            lost, failure = True, Failure(type(error).__name__, redact(str(error)))
        if lost and self._is_stopping():  # a scheduler's SIGTERM ends a joined cluster too
            return False
        if lost:
            task.failures += 1
            if task.failures <= self._options.retries:
                self._ledger.warn(
                    f"A worker was lost. Its games go on from round {task.checkpoint.t if task.checkpoint else 0:,}."
                )
                queue.appendleft(task)
                return False
            cause = f"Its worker died {task.failures} time(s) in a row, perhaps out of memory ({failure.cause})."
            failure = Failure(cause, failure.trace)
        for cell in task.job.cells:
            self._ledger.fail(cell, failure)
        return False

    async def _play(self, crew: Crew, task: Task) -> None:
        ledger, name = self._ledger, task.job.id
        cells = tuple(cell for cell in task.job.cells if cell.id not in ledger.failures)
        if not cells:
            return
        job = replace(task.job, cells=cells)
        ledger.start(job)
        digest = job.problem.stage.data_digest
        if digest not in self._data:
            self._data[digest] = digest and ray.put(job.problem.adversary.data())
        while not await crew.open(job, self._data[digest], task.checkpoint, ledger.checkpoints):
            task.checkpoint = None
        ledger.placed(job, crew.shard_nodes)

        def note(status: Status) -> None:
            for cell in cells:
                if cell.id in status.failures:
                    ledger.fail(cell, status.failures[cell.id])
            ledger.advance(task.job, status.t)

        interval = self._options.checkpoint_seconds
        due = time.monotonic() + interval
        while not (status := await crew.learner.advance.remote(min(_SLICE_SECONDS, interval))).is_over:
            note(status)
            if time.monotonic() >= due or self._is_stopping():
                started = time.monotonic()
                task.checkpoint, status = await crew.save(name, job, ledger.checkpoints)
                note(status)
                if self._is_stopping():
                    return
                task.failures, now = 0, time.monotonic()
                due = now + max(interval, _PLAY_PER_CHECKPOINT * (now - started))
        outcomes, status = await crew.learner.finish.remote()
        note(status)
        await asyncio.to_thread(ledger.store_outcomes, job, outcomes, name if task.checkpoint else None)
        ledger.finish(task.job, outcomes)
