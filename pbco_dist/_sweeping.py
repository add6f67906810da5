"""A sweep from start to end: what remains, the cluster, and then the summary, the report and MLflow."""

import shlex
import signal
import sys
from typing import Any

from pbco_dist._cli import FAILED
from pbco_dist._errors import redact
from pbco_dist._planning import print_plan
from pbco_dist.cluster import runtime
from pbco_dist.cluster.jobs import job_seconds, make_tasks
from pbco_dist.cluster.placement import this_machine
from pbco_dist.config.sweep import Sweep
from pbco_dist.game.cell import Cell
from pbco_dist.results import stats
from pbco_dist.results.folder import StorageError
from pbco_dist.results.ledger import Ledger
from pbco_dist.results.mlflow_runs import Runs
from pbco_dist.results.store import Store
from pbco_dist.results.terminal import Progress, print_summary
from pbco_dist.results.tracking import Tracker

_MOST_LISTED = 12


class _Stop:
    """Notes Ctrl-C or SIGTERM, so that work can be saved first."""

    def __init__(self) -> None:
        self.number = 0

    def listen(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._note)

    def _note(self, number: int, _frame: Any) -> None:
        self.number = number

    def __call__(self) -> bool:
        return self.number != 0


def run_sweep(sweep: Sweep) -> int:
    """Returns the exit code."""
    progress = Progress()
    for note in sweep.notes:
        progress.say(note)
    if sweep.options.dry_run:
        print_plan(sweep)
        return 0
    if not sweep.ray.address:  # refuse what can never fit before anything is made
        make_tasks({cell: set() for cell in sweep.cells}, [], [this_machine(sweep.options.workers)], sweep.options)
    store, stop = Store(sweep.output), _Stop()
    with store.writing(sweep.name, progress.say):
        runs = Runs(store, sweep.tracking.uri, sweep.tracking.experiment) if sweep.tracking.enabled else None
        tracker = Tracker(runs, sweep.tracking.timeout)
        ledger = Ledger(store, sweep.cells, sweep.options.keep_learners, tracker, progress)
        progress.say(
            f"{sweep.name}: {len(sweep.cells)} cell(s), of which {len(sweep.cells) - len(ledger.missing)} already done."
        )
        stop.listen()
        report, status = {}, "FAILED"
        try:
            if ledger.missing:
                _play(sweep, ledger, tracker, progress, stop)
            tracker.begin()
            if not stop():
                report = _conclude(sweep, store, ledger)
            status = "KILLED" if stop() and ledger.missing else "FAILED" if ledger.failures else "FINISHED"
        except (StorageError, runtime.NodeLostError) as error:
            progress.say(f"error: {error} What was stored is whole. Mend that, and run the same command again.")
            return FAILED
        finally:
            shortfall = tracker.close(status, report, lambda: stop() or not report)
    _print_directions(sweep, store, runs, shortfall, bool(report))
    if stop():
        print(f"Stopped, with the work so far kept. To resume:\n  {redact(_command('run', *sys.argv[1:]))}")
        return 128 + stop.number
    return FAILED if ledger.failures else 0


def _play(sweep: Sweep, ledger: Ledger, tracker: Tracker, progress: Progress, stop: _Stop) -> None:
    checkpoints = ledger.useful_checkpoints()
    with runtime.connected(sweep.ray.address, this_machine(sweep.options.workers), sweep.code_folders) as nodes:
        from pbco_dist.cluster.driver import Driver

        tasks = make_tasks(ledger.missing, checkpoints, nodes, sweep.options)
        tracker.begin()
        progress.begin((task.job, job_seconds(task.job), task.checkpoint.t if task.checkpoint else 0) for task in tasks)
        if resumed := sum(task.checkpoint is not None for task in tasks):
            progress.say(f"{resumed} job(s) go on from a checkpoint.")
        try:
            Driver(ledger, sweep.options, stop).run(tasks)
        finally:
            progress.end()
    ledger.useful_checkpoints()


def _conclude(sweep: Sweep, store: Store, ledger: Ledger) -> dict[str, bytes]:
    from pbco_dist.results.page import current_report

    stored = stats.read_curves(store)
    wanted = {cell.id: cell.instances for cell in sweep.cells if cell not in ledger.missing}
    if rows := stats.summary_rows([cell.first(wanted[cell.id]) for cell in stored if cell.id in wanted]):
        print_summary(rows)
    if sweep.options.keep_learners:
        _print_learners(store, [cell for cell in sweep.cells if cell.id in wanted])
    for cell in sweep.cells:
        if failure := ledger.failures.get(cell.id):
            print(f"FAILED {redact(cell.labels()['cell'])}: {failure.cause}")
            print(f"  details: {store.folder.show(f'failures/{cell.id}.json')}")
    return current_report(store, stored)


def _print_learners(store: Store, cells: list[Cell]) -> None:
    print(f"Learners: {store.folder.show('learners/CELL/INSTANCE.zip')}, where CELL is")
    for cell in cells[:_MOST_LISTED]:
        print(f"  {cell.id}  {redact(cell.labels()['cell'])}")
    if len(cells) > _MOST_LISTED:
        print("  … and so on: see the column `cell` of report/summary.csv.")


def _print_directions(sweep: Sweep, store: Store, runs: Runs | None, shortfall: str | None, has_report: bool) -> None:
    print(f"Results: {store.folder.shown}")
    if has_report:
        print(f"Report: {store.folder.show('report/index.html')}")
    if shortfall:
        tracking = [
            *(["--uri", sweep.tracking.uri] if sweep.tracking.uri else []),
            "--experiment",
            sweep.tracking.experiment,
        ]
        print(f"MLflow is incomplete ({shortfall}). No result is lost. To fill it in:")
        print(f"  {redact(_command('track', store.folder.shown, *tracking))}")
    elif runs:
        print(*runs.directions(), sep="\n")


def _command(module: str, *arguments: str) -> str:
    return shlex.join([sys.executable, "-m", f"pbco_dist.{module}", *arguments])
