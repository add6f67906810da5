"""What the terminal says when a sweep starts, and when it has ended."""

import contextlib
import io
import json
import sys

from pbco_dist.cli.command import FAILED, command_line, tracking_flags, ui_directions
from pbco_dist.cli.tables import print_summary
from pbco_dist.core.errors import redact
from pbco_dist.core.spec import digest
from pbco_dist.lab.analysis.curves import only, read_curves
from pbco_dist.lab.config.sweep import Sweep
from pbco_dist.lab.store.folder import StorageError
from pbco_dist.lab.sweep.running import Ending

_MOST_LISTED, _MANY_CELLS = 12, 1000
_PRINTED = "report/printed.json"


def where_to_look(sweep: Sweep, ending: Ending) -> str:
    assert ending.runs
    return ui_directions(ending.runs, ending.store.folder.shown, sweep.tracking.uri, sweep.tracking.experiment)


def print_ending(sweep: Sweep, ending: Ending) -> int:
    """Returns the exit code."""
    folder = ending.store.folder
    if ending.error:
        print(
            f"error: {ending.error} What was stored is whole, and the same command resumes it.",
            file=sys.stderr,
        )
        return FAILED
    if not ending.signal:
        _print_summary(ending)
        if sweep.options.keep_learners:
            _print_learners(sweep, ending)
    for cell, failure in ending.failures:
        print(f"FAILED {redact(cell.labels()['cell'])}: {failure.cause}")
        print(f"  details: {folder.show(f'failures/{cell.id}.json')}")
    print(f"Results: {folder.shown}")
    if ending.has_report:
        print(f"Report: {folder.show('report/index.html')}")
    if ending.shortfall:
        print(f"MLflow is incomplete ({ending.shortfall}). No result is lost. To fill it in:")
        print(
            f"  {command_line('track', folder.shown, *tracking_flags(sweep.tracking.uri, sweep.tracking.experiment))}"
        )
    elif ending.runs:
        print(where_to_look(sweep, ending))
    if ending.signal:
        # An output that holds the time would be another one next time.
        arguments = [text for text in sys.argv[1:] if not text.startswith("output=")] + [f"output={sweep.output}"]
        print(f"Stopped, with the work so far kept. To resume:\n  {command_line('run', *arguments)}")
        return 128 + ending.signal
    return FAILED if ending.failures else 0


def _print_summary(ending: Ending) -> None:
    """That of many cells is kept, so that a rerun need not read them."""
    folder, key = ending.store.folder, digest([ending.source, ending.finished])
    if len(ending.finished) < _MANY_CELLS or not ending.source:
        return print_summary(only(ending.stored or read_curves(ending.store), ending.finished))
    with contextlib.suppress(StorageError, ValueError, KeyError, TypeError):
        return print(json.loads(folder.read(_PRINTED))[key], end="")
    with contextlib.redirect_stdout(io.StringIO()) as text:
        print_summary(only(ending.stored or read_curves(ending.store), ending.finished))
    print(text.getvalue(), end="")
    with contextlib.suppress(StorageError):
        folder.write(_PRINTED, json.dumps({key: text.getvalue()}).encode())


def _print_learners(sweep: Sweep, ending: Ending) -> None:
    cells = [cell for cell in sweep.cells if cell.id in ending.finished]
    print(f"Learners: {ending.store.folder.show('learners/CELL/INSTANCE.zip')}, where CELL is")
    for cell in cells[:_MOST_LISTED]:
        print(f"  {cell.id}  {redact(cell.labels()['cell'])}")
    if len(cells) > _MOST_LISTED:
        print("  … and so on: see the column `cell` of report/summary.csv.")
