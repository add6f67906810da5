"""What the commands share."""

import argparse
import bdb
import gc
import os
import shlex
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from pbco_dist.core.environment import collect_garbage_less_often
from pbco_dist.core.errors import InputError, NotInstalledError, naming_what_to_install, redact

if TYPE_CHECKING:
    from pbco_dist.lab.tracking.runs import Runs

FAILED, REFUSED = 1, 2
_EXPERIMENT = "pbco-dist"


def exit_with(command: Callable[[], int]) -> NoReturn:
    """Run a command. Bad input ends it with a line of text instead of a traceback."""
    collect_garbage_less_often()
    try:
        with naming_what_to_install():
            code = command()
    except (InputError, NotInstalledError) as error:
        print(f"error: {redact(str(error).strip())}", file=sys.stderr)
        code = REFUSED
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 141
    except (KeyboardInterrupt, bdb.BdbQuit):
        code = 130
    gc.freeze()  # else Python spends over a second on collecting MLflow, Ray and numba
    sys.exit(code)


def command_line(module: str, *arguments: str) -> str:
    return redact(shlex.join([sys.executable, "-m", f"pbco_dist.{module}", *arguments]))


def add_tracking_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--uri",
        default=os.environ.get("MLFLOW_TRACKING_URI") or None,
        help="a tracking URI; by default MLFLOW_TRACKING_URI, or the output's own SQLite file",
    )
    parser.add_argument("--experiment", default=_EXPERIMENT)


def tracking_flags(uri: str | None, experiment: str) -> list[str]:
    return [*(["--uri", uri] if uri else []), *(["--experiment", experiment] if experiment != _EXPERIMENT else [])]


def ui_directions(runs: "Runs", output: str, uri: str | None, experiment: str) -> str:
    if runs.is_served:
        return f"MLflow: {runs.link()}" + (f"\nIts report: {runs.report_link()}" if runs.is_closed else "")
    return f"MLflow UI: {command_line('ui', output, *tracking_flags(uri, experiment))}"
