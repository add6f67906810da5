"""Build the report from the Arrow files alone, also while a sweep is running."""

import argparse

from pbco_dist.cli.command import exit_with


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.report", description=__doc__)
    parser.add_argument("output", metavar="DIR", help="a sweep's output folder or URI")
    parser.add_argument(
        "--all-versions", action="store_true", help="include older versions of edited classes and tables"
    )
    arguments = parser.parse_args()

    from pbco_dist.lab.analysis.curves import read_curves
    from pbco_dist.lab.analysis.page import write_report
    from pbco_dist.lab.store.store import Store

    store = Store.existing(arguments.output)
    cells = read_curves(store)
    files = write_report(store, cells, arguments.all_versions)
    count = sum(arguments.all_versions or not cell.is_superseded for cell in cells)
    print(f"Report of {count} cell(s): {store.folder.show('report/index.html')}")
    print(f"Beside it: {', '.join(name for name in files if name != 'index.html') or 'nothing yet'}")
    return 0


if __name__ == "__main__":
    exit_with(_main)
