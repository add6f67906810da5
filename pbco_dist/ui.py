"""Start a light MLflow UI for an output, on this machine's loopback, and print a link to its cells."""

import argparse

from pbco_dist.cli.command import add_tracking_flags, exit_with


def _main() -> int:
    parser = argparse.ArgumentParser(prog="python -m pbco_dist.ui", description=__doc__)
    parser.add_argument("output", metavar="DIR", help="a sweep's output folder or URI")
    parser.add_argument("--port", type=int, help="by default 5000, or a free one if that is taken")
    add_tracking_flags(parser)
    arguments = parser.parse_args()

    from pbco_dist.lab.store.store import Store
    from pbco_dist.lab.tracking.server import serve

    def announce(text: str) -> None:
        print(text, flush=True)

    return serve(Store.existing(arguments.output), arguments.uri, arguments.experiment, arguments.port, announce)


if __name__ == "__main__":
    exit_with(_main)
