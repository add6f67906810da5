"""What a sweep has done and what remains. It passes each event on to the store, and to whoever follows the sweep."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from pbco_dist.lab.games.cell import Cell, Job
from pbco_dist.lab.games.outcome import Failure, Status
from pbco_dist.lab.store.checkpoints import Checkpoint, Checkpoints
from pbco_dist.lab.store.filing import Filing, Finished, learner_name
from pbco_dist.lab.store.rows import make_record, provenance
from pbco_dist.lab.store.store import Part, Record, Store


class Watcher(Protocol):
    """Whoever shows a sweep's progress."""

    def say(self, text: str) -> None: ...
    def warn(self, text: str) -> None: ...
    def begin(self, title: str, jobs: Iterable[tuple[Job, float, int]]) -> None: ...
    def advance(self, job: Job, t: int) -> None: ...
    def finish(self, job: Job) -> None: ...
    def tick(self) -> None: ...
    def end(self) -> None: ...


Tell = Callable[..., Any]  # (cell id, step, arguments…): news for the tracker


class Ledger:
    def __init__(
        self, store: Store, watcher: Watcher, tell: Tell = lambda *_: None, keep_learners: bool = False, trace: int = 0
    ) -> None:
        self._store, self.watcher, self._tell = store, watcher, tell
        self._keep_learners, self._trace, self.is_of_trials = keep_learners, trace, bool(store.prefix)
        self.checkpoints = Checkpoints(store, watcher.warn)
        self.failures: dict[str, Failure] = {}
        self.refusal: str | None = None  # set once a class has broken its interface
        self.missing: dict[Cell, set[int]] = {}
        self._started: dict[str, Record] = {}
        self._played: dict[str, dict[str, float]] = {}  # by cell and job, in games
        self._curves: dict[str, list[float]] = {}
        self._said: set[str] = set()
        self._earlier_failures = set(store.failures())
        self._stored: dict[str, set[int]] = {}

    def want(self, cells: list[Cell]) -> dict[str, list[Part]] | None:
        """Work out what these cells still lack. If that is nothing, it returns the store's parts, as they will stay."""
        store = self._store
        parts, traces = store.parts(is_tidied=not store.prefix), store.parts(kind="traces") if self._trace else {}
        kept = set(store.folder.names("learners") if self._keep_learners else ())
        is_sound = True
        for cell in cells:
            done = self._stored[cell.id] = store.sound_instances(parts.get(cell.id, []), self.watcher.warn)
            is_sound = is_sound and sum(len(part.instances) for part in parts.get(cell.id, [])) == len(done)
            left = set(cell.wanted) - done
            # A finished game is played again for its trace or its learner, unless it would then be another game.
            extra = set(cell.wanted[: self._trace])
            if extra:
                extra -= store.sound_instances(traces.get(cell.id, []), self.watcher.warn)
            if self._keep_learners:
                extra |= {i for i in cell.wanted if learner_name(cell.id, i) not in kept}
            if cell.problem.stage.gives != "measurements":
                left |= extra
            elif extra & done:
                self.warn_once("Finished games of measured losses are not played again for a trace or a learner.")
            if left:
                self.missing[cell] = left
            else:
                self._complete(cell)
        return None if self.missing or not is_sound else parts

    def useful_checkpoints(self) -> list[Checkpoint]:
        """Removes those whose games have all been finished since."""
        found = self.checkpoints.scan()
        stored, useful = self._store.parts() if found else {}, []
        wanted = {cell.id: left for cell, left in self.missing.items()} if found else {}
        for checkpoint in found:
            done = (
                {i for part in stored.get(cell, ()) for i in part.instances} - wanted.get(cell, set())
                for cell in checkpoint.cells
            )
            if all(instances.issuperset(checkpoint.instances) for instances in done):
                self.checkpoints.remove(checkpoint.job)
            else:
                useful.append(checkpoint)
        self.checkpoints.remove_strays()
        return useful

    def warn_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.watcher.warn(text)

    def start(self, job: Job) -> None:
        for cell in job.cells:
            if cell.id not in self._started and not self.is_of_trials:
                self._started[cell.id] = make_record(cell)
                self._tell(cell.id, "start", self._started[cell.id])

    def placed(self, job: Job, shard_nodes: list[str]) -> None:
        if shard_nodes:
            self.warn_once(
                f"{job.cells[0].labels()['cell']}: {len(shard_nodes)} shard(s) on {len(set(shard_nodes))} node(s)."
            )

    def note(self, job: Job, status: Status) -> None:
        for cell in job.cells:
            if cell.id in status.failures:
                self.fail(cell, status.failures[cell.id])
            elif (curve := status.curves.get(cell.id)) and not status.is_over and cell.id in self._started:
                self._report(cell, job, status.t, curve)
        self.watcher.advance(job, status.t)

    def _report(self, cell: Cell, job: Job, t: int, curve: list[float]) -> None:
        """The curve is that of the first job to report, so that it is of the same instances throughout."""
        played = self._played.setdefault(cell.id, {})
        played[job.id] = len(job.instances) * t / cell.problem.setting.horizon
        done = len(self._stored[cell.id].intersection(cell.wanted)) + sum(played.values())
        self._curves[cell.id] = curve if next(iter(played)) == job.id else self._curves[cell.id]
        points = list(zip(cell.problem.recorded_rounds.tolist(), self._curves[cell.id], strict=False))
        self._tell(cell.id, "progress", self._started[cell.id], min(done / cell.instances, 1.0), points)

    def fail(self, cell: Cell, failure: Failure) -> None:
        if failure.breaks_interface:
            self.refusal = self.refusal or failure.cause
        if cell.id not in self.failures:
            self.failures[cell.id] = failure
            record = make_record(cell)
            self._store.write_failure(record, failure.cause, failure.trace)
            self._tell(cell.id, "fail", record, failure.cause)

    def filing(self, job: Job) -> Filing:
        return Filing(job, provenance(), {own.id: self._stored[own.id] & set(job.instances) for own in job.cells})

    def store(self, results: Iterable[Finished], checkpoint: str | None = None) -> None:
        """Only writes files, so it may run in a thread."""
        for finished in results:
            for name, content in finished.files.items():
                self._store.folder.write(self._store.prefix + name, content)
        if checkpoint:
            self.checkpoints.remove(checkpoint)

    def finish(self, job: Job, finished: Finished) -> None:
        self.note(job, finished.status)
        self.watcher.finish(job)
        for cell in job.cells:
            if cell.id in finished.cells:
                self.missing[cell] -= set(job.instances)
                if not self.missing[cell]:
                    del self.missing[cell]
                    self._complete(cell)

    def _complete(self, cell: Cell) -> None:
        for by_cell in (self._started, self._played, self._curves):
            by_cell.pop(cell.id, None)
        if cell.id in self._earlier_failures:
            self._store.clear_failure(cell.id)
        stored = self._stored.pop(cell.id)
        self._tell(cell.id, "finish", cell.id, "FINISHED", len(stored.union(cell.wanted)))
