"""Build the report from the Arrow files alone, also while a sweep is running."""

import argparse

from pbco_dist._cli import exit_with


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.report", description=__doc__)
    parser.add_argument("output", metavar="DIR", help="a sweep's output folder or URI")
    output = parser.parse_args().output

    from pbco_dist.results.page import write_report
    from pbco_dist.results.stats import read_curves
    from pbco_dist.results.store import Store

    store = Store.existing(output)
    cells = read_curves(store)
    files = write_report(store, cells)
    print(f"Report of {len(cells)} cell(s): {store.folder.show('report/index.html')}")
    print(f"Beside it: {', '.join(name for name in files if name != 'index.html') or 'nothing yet'}")
    return 0


if __name__ == "__main__":
    exit_with(_main)
