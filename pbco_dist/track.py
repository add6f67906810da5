"""Fill MLflow from the Arrow files. What is there stays, and what was deleted is made again."""

import argparse

from pbco_dist.cli.command import add_tracking_flags, exit_with, ui_directions
from pbco_dist.core.errors import InputError


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.track", description=__doc__)
    parser.add_argument("output", metavar="DIR", help="a sweep's output folder or URI")
    add_tracking_flags(parser)
    arguments = parser.parse_args()

    from pbco_dist.lab.store.store import Store
    from pbco_dist.lab.tracking.filling import fill
    from pbco_dist.lab.tracking.runs import Runs

    store = Store.existing(arguments.output)
    with store.writing(None, print):
        runs = Runs(store, arguments.uri, arguments.experiment, is_thorough=True)
        if shortfall := fill(store, runs):
            raise InputError(f"MLflow could not be filled completely: {shortfall}")
    print(ui_directions(runs, store.folder.shown, arguments.uri, arguments.experiment))
    return 0


if __name__ == "__main__":
    exit_with(_main)
