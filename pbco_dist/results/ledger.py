"""What a sweep has done and what remains. It passes each event on to the store, MLflow and the terminal."""

from pbco_dist.game.cell import Cell, Job, stretches
from pbco_dist.game.match import Failure, Outcome
from pbco_dist.results.checkpoints import Checkpoint, Checkpoints
from pbco_dist.results.rows import make_record, make_table
from pbco_dist.results.store import Store
from pbco_dist.results.terminal import Progress
from pbco_dist.results.tracking import Tracker


class Ledger:
    def __init__(
        self, store: Store, cells: list[Cell], keep_learners: bool, tracker: Tracker, progress: Progress
    ) -> None:
        self._store, self._tracker, self._progress = store, tracker, progress
        self.warn, self.tick, self.advance = progress.say, progress.tick, progress.advance
        self.checkpoints = Checkpoints(store, self.warn)
        self.failures: dict[str, Failure] = {}
        self.missing: dict[Cell, set[int]] = {}
        self._started: set[str] = set()
        self._placed: set[str] = set()
        self._earlier_failures = set(store.failures())
        stored, kept = store.parts(), set(store.folder.names("learners"))
        # Instances that are played again only for their learner, which was not kept the first time.
        self._stored: dict[str, set[int]] = {}
        for cell in cells:
            done: set[int] = set()
            for part in stored.get(cell.id, ()):
                with store.mending(part.name, self.warn):
                    store.verified(part)
                    done.update(part.instances)
            left = set(range(cell.instances)) - done
            if keep_learners:
                self._stored[cell.id] = done
                left |= {i for i in range(cell.instances) if _learner_name(cell, i) not in kept}
            if left:
                self.missing[cell] = left
            else:
                self._complete(cell)

    def useful_checkpoints(self) -> list[Checkpoint]:
        """Removes those whose games have all been finished since."""
        stored, useful = self._store.parts(), []
        for checkpoint in self.checkpoints.scan():
            done = ({i for part in stored.get(cell, ()) for i in part.instances} for cell in checkpoint.cells)
            if all(instances.issuperset(checkpoint.instances) for instances in done):
                self.checkpoints.remove(checkpoint.job)
            else:
                useful.append(checkpoint)
        self.checkpoints.remove_strays()
        return useful

    def start(self, job: Job) -> None:
        for cell in job.cells:
            if cell.id not in self._started:
                self._started.add(cell.id)
                self._tracker.tell(cell.id, "start", make_record(cell))

    def placed(self, job: Job, shard_nodes: list[str]) -> None:
        cell = job.cells[0]
        if shard_nodes and cell.id not in self._placed:
            self._placed.add(cell.id)
            self.warn(f"{cell.labels()['cell']}: {len(shard_nodes)} shard(s) on {len(set(shard_nodes))} node(s).")

    def fail(self, cell: Cell, failure: Failure) -> None:
        if cell.id not in self.failures:
            self.failures[cell.id] = failure
            record = make_record(cell)
            self._store.write_failure(record, failure.cause, failure.trace)
            self._tracker.tell(cell.id, "fail", record, failure.cause)

    def store_outcomes(self, job: Job, outcomes: dict[str, Outcome], checkpoint: str | None) -> None:
        """Only writes files, so it may run in a thread."""
        for cell in job.cells:
            if outcome := outcomes.get(cell.id):
                for instance, learner in zip(job.instances, outcome.learners, strict=False):
                    self._store.folder.write(_learner_name(cell, instance), learner)
                record = make_record(cell)
                table, rounds, first = make_table(record, outcome), len(outcome.t), job.instances.start
                for new in stretches(sorted(set(job.instances) - self._stored.get(cell.id, set())), len(job.instances)):
                    self._store.write_part(record, new, table.slice((new.start - first) * rounds, len(new) * rounds))
        if checkpoint:
            self.checkpoints.remove(checkpoint)

    def finish(self, job: Job, outcomes: dict[str, Outcome]) -> None:
        self._progress.finish(job)
        for cell in job.cells:
            if cell.id in outcomes:
                self.missing[cell] -= set(job.instances)
                if not self.missing[cell]:
                    del self.missing[cell]
                    self._complete(cell)

    def _complete(self, cell: Cell) -> None:
        if cell.id in self._earlier_failures:
            self._store.clear_failure(cell.id)
        self._tracker.tell(cell.id, "finish", cell.id)


def _learner_name(cell: Cell, instance: int) -> str:
    return f"learners/{cell.id}/{instance}.zip"
