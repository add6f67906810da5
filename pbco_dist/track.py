"""Fill MLflow from the Arrow files. Runs that are already there are not made again."""

import argparse

from pbco_dist._cli import exit_with
from pbco_dist._errors import InputError


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.track", description=__doc__)
    parser.add_argument("output", metavar="DIR", help="a sweep's output folder or URI")
    parser.add_argument("--uri", help="a tracking URI; by default the output's own SQLite file")
    parser.add_argument("--experiment", default="pbco-dist")
    arguments = parser.parse_args()

    from pbco_dist.results.mlflow_runs import Runs
    from pbco_dist.results.page import current_report
    from pbco_dist.results.stats import read_curves
    from pbco_dist.results.store import Store
    from pbco_dist.results.tracking import Tracker

    store = Store.existing(arguments.output)
    with store.folder.locked():
        runs, cells, failures = (
            Runs(store, arguments.uri, arguments.experiment),
            read_curves(store),
            store.failures(),
        )
        tracker = Tracker(runs, timeout=float("inf"))
        partial = {cell.id for cell in cells if len(cell.instances) < cell.planned}
        for cell in cells:
            tracker.tell(cell.id, "finish", cell.id, "KILLED" if cell.id in partial else "FINISHED")
        for name, record in failures.items():
            tracker.tell(name, "fail", record, record["cause"])
        status = "FAILED" if failures else "KILLED" if partial else "FINISHED"
        if shortfall := tracker.close(status, current_report(store, cells), lambda: False):
            raise InputError(f"MLflow could not be filled: {shortfall}")
    print(*runs.directions(), sep="\n")
    return 0


if __name__ == "__main__":
    exit_with(_main)
