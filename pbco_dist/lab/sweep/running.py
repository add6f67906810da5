"""A sweep from start to end: what remains, tuning, the games, and then the report and MLflow."""

from collections.abc import Callable
from dataclasses import dataclass, field

from pbco_dist.core.errors import InputError
from pbco_dist.lab.analysis.curves import Curves
from pbco_dist.lab.analysis.page import current_report
from pbco_dist.lab.cluster.runtime import NodeLostError
from pbco_dist.lab.config.sweep import Sweep
from pbco_dist.lab.games.cell import Cell
from pbco_dist.lab.games.outcome import Failure
from pbco_dist.lab.store import versions
from pbco_dist.lab.store.folder import StorageError
from pbco_dist.lab.store.ledger import Ledger, Watcher
from pbco_dist.lab.store.locks import LeaseLostError
from pbco_dist.lab.store.rows import make_record
from pbco_dist.lab.store.store import Store
from pbco_dist.lab.sweep.stopping import Stop
from pbco_dist.lab.sweep.tuning import Tuner
from pbco_dist.lab.sweep.workers import Workers
from pbco_dist.lab.tracking.overview import overview_of
from pbco_dist.lab.tracking.runs import Runs
from pbco_dist.lab.tracking.tracker import Tracker


@dataclass
class Ending:
    """How a sweep ended."""

    store: Store
    runs: Runs | None = None
    finished: dict[str, int] = field(default_factory=dict)  # each complete cell's instances
    failures: list[tuple[Cell, Failure]] = field(default_factory=list)
    stored: list[Curves] | None = None  # all of the output's cells, if the report has read them
    has_report: bool = False
    source: str = ""  # a digest of what the report was made from
    signal: int = 0  # that stopped it
    error: Exception | None = None  # of the output or of Ray
    shortfall: str | None = None  # why MLflow is incomplete


def run_sweep(
    sweep: Sweep,
    store: Store,
    watcher: Watcher,
    with_report: bool = True,
    on_start: Callable[[Ending], None] = lambda _: None,
) -> Ending:
    for note in sweep.notes:
        (watcher.warn if note.startswith("Warning") else watcher.say)(note)
    stop, ending, options = Stop(), Ending(store), sweep.options
    workers = Workers(sweep, stop)
    current = versions.current_of(
        make_record(cell) for cell in sweep.cells if cell.classes or cell.problem.stage.data_digest
    )
    notes = {"overview": overview_of(sweep.cells)} if sweep.tracking.enabled else {}
    with store.writing(sweep.name, watcher.warn, current, **notes):
        ending.runs = Runs(store, sweep.tracking.uri, sweep.tracking.experiment) if sweep.tracking.enabled else None
        tracker = Tracker(ending.runs, sweep.tracking.timeout, watcher.warn)
        workers.while_starting = tracker.begin
        ledger = Ledger(store, watcher, tracker.tell, options.keep_learners, options.trace)
        parts = ledger.want(sweep.cells)
        watcher.say(
            f"{sweep.name}: {len(sweep.cells)} cell(s), of which {len(sweep.cells) - len(ledger.missing)} already done."
        )
        on_start(ending)
        report: dict[str, bytes] = {}
        older, status = None, "FAILED"
        with stop.listening():
            try:
                with workers:
                    _play(ledger, store, workers, stop)
                tracker.begin()
                if with_report and not stop():
                    report, ending.source, superseded, ending.stored = current_report(store, parts)
                    older = set(superseded)
                status = "KILLED" if stop() and ledger.missing else "FAILED" if ledger.failures else "FINISHED"
            except (StorageError, NodeLostError) as error:
                ending.error = error
                if isinstance(error, LeaseLostError):
                    tracker.abandon()
            finally:
                ending.shortfall = tracker.close(status, report, older, lambda: stop() or (with_report and not report))
    left = {cell.id for cell in ledger.missing}
    ending.finished = {cell.id: cell.instances for cell in sweep.cells if cell.id not in left}
    ending.failures = [(cell, ledger.failures[cell.id]) for cell in sweep.cells if cell.id in ledger.failures]
    ending.has_report, ending.signal = bool(report), stop.number
    return ending


def _play(ledger: Ledger, store: Store, workers: Workers, stop: Stop) -> None:
    if untuned := [cell for cell in ledger.missing if cell.tuning]:
        tuner = Tuner(store, ledger.watcher, workers.play, stop)
        winners = {cell.id: cell for cell in tuner.winners(untuned)}
        ledger.missing = {winners.get(cell.id, cell): left for cell, left in ledger.missing.items()}
        ledger.refusal = tuner.refusal
        for cell, failure in tuner.failures.items():
            ledger.fail(cell, failure)
    if ledger.missing and not (stop() or ledger.refusal):
        workers.play(ledger, "", is_last=True)
    if ledger.refusal:
        raise InputError(ledger.refusal)
