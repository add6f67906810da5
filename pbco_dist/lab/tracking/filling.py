"""Makes MLflow and the report agree with all that a store holds."""

import contextlib

from pbco_dist.core.archive import DamagedError
from pbco_dist.lab.analysis.curves import read_curves
from pbco_dist.lab.analysis.page import current_report, write_report
from pbco_dist.lab.config.sweep import TrackingOptions
from pbco_dist.lab.store.store import Store
from pbco_dist.lab.tracking.runs import Runs
from pbco_dist.lab.tracking.tracker import Tracker


def fill(store: Store, runs: Runs) -> str | None:
    """Returns why MLflow is incomplete, if it is."""
    parts, failures, sound = store.parts(), store.failures(), {}
    for cell, own in parts.items():
        with contextlib.suppress(DamagedError):  # the tracker meets it again, and names it
            for part in own:
                store.verified(part)
            sound[cell] = max(part.instances.stop for part in own)
    cells = read_curves(store, sound)
    partial = {cell.id for cell in cells if len(cell.instances) < cell.planned}
    tracker = Tracker(runs, timeout=TrackingOptions().timeout, say=print)
    tracker.tell("", "keep_only", {*parts, *failures})
    for cell in parts:
        tracker.tell(cell, "finish", cell, "KILLED" if cell in partial else "FINISHED")
    for cell, record in failures.items():
        tracker.tell(cell, "fail", record, record["cause"])
    tracker.begin()
    status = "FAILED" if store.current_failures() else "KILLED" if partial else "FINISHED"
    superseded = {cell.id for cell in cells if cell.is_superseded}
    report = current_report(store).files if len(sound) == len(parts) else write_report(store, cells)
    return tracker.close(status, report, superseded, lambda: False)
