"""List, remove and merge an output's cells. The report and MLflow follow."""

import argparse
from typing import TYPE_CHECKING

from pbco_dist.cli.command import add_tracking_flags, exit_with
from pbco_dist.core.errors import InputError

if TYPE_CHECKING:
    from pbco_dist.lab.store.store import Store


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.cells", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    listing = commands.add_parser("list", help="show each cell's hash, games and state")
    removing = commands.add_parser("remove", help="delete cells for good")
    merging = commands.add_parser("merge", help="copy the games of other outputs into this one, which may be new")
    for command in (listing, removing, merging):
        command.add_argument("output", metavar="DIR", help="an output's folder or URI")
    removing.add_argument("cells", nargs="*", metavar="CELL", help="a cell's hash, or its beginning")
    removing.add_argument(
        "--older", action="store_true", help="all that ran an older version of a class, a table or tuning"
    )
    merging.add_argument("sources", nargs="+", metavar="OTHER")
    add_tracking_flags(removing)
    add_tracking_flags(merging)
    return parser.parse_args()


def _list(store: "Store") -> None:
    from pbco_dist.cli.tables import print_table
    from pbco_dist.lab.analysis.curves import read_curves
    from pbco_dist.lab.analysis.words import show

    lines = [
        [
            cell.id,
            cell.labels["cell"],
            "older" if cell.is_superseded else "",
            str(len(cell.instances)),
            show(cell.regret[:, -1].mean()),
        ]
        for cell in read_curves(store)
    ]
    lines += [[cell, record["labels"]["cell"], "failed", "", ""] for cell, record in store.failures().items()]
    print_table(["hash", "cell", "state", "games", "regret"], lines, width=240, words=3)


def _remove(store: "Store", prefixes: list[str], older: bool) -> None:
    from pbco_dist.lab.store import editing

    if not prefixes and not older:
        raise InputError("Name the cells to remove, or pass --older.")
    cells = {editing.matching({*store.parts(), *store.failures()}, prefix) for prefix in prefixes}
    if older:
        cells |= {cell for cell, is_older in store.read_cells(None, lambda record, _: record["cell"]) if is_older}
        cells |= store.failures().keys() - {record["cell"] for record in store.current_failures()}
    editing.remove_cells(store, cells)
    print(f"Removed {len(cells)} cell(s).")


def _main() -> int:
    arguments = _arguments()

    from pbco_dist.lab.analysis.page import current_report
    from pbco_dist.lab.store import editing
    from pbco_dist.lab.store.store import Store
    from pbco_dist.lab.tracking.filling import fill
    from pbco_dist.lab.tracking.runs import Runs

    if arguments.command == "list":
        _list(Store.existing(arguments.output))
        return 0
    sources = [Store.existing(source) for source in getattr(arguments, "sources", ())]
    editing.check_sources(sources)
    store = Store(arguments.output) if sources else Store.existing(arguments.output)
    # Of a class that the outputs have in different versions, this output's is current, or else the last source's.
    current = {
        name: own for one in (*sources, store) if one.exists() for name, own in one.marker().get("current", {}).items()
    }
    with store.writing(None if store.exists() else sources[0].marker()["sweep"], print, current):
        if sources:
            print(f"Added {sum(editing.merge_into(store, source) for source in sources)} game(s).")
        else:
            _remove(store, arguments.cells, arguments.older)
        runs = Runs(store, arguments.uri, arguments.experiment)
        is_tracked = arguments.uri or any(
            (Runs(one, None, "").home / "mlflow.db").exists() for one in (store, *sources)
        )
        if not is_tracked:
            current_report(store)
        elif shortfall := fill(store, runs):
            raise InputError(f"The output is changed, but MLflow could not follow: {shortfall}")
    return 0


if __name__ == "__main__":
    exit_with(_main)
