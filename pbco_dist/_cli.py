"""What the commands share."""

import gc
import sys
from collections.abc import Callable
from typing import NoReturn

from pbco_dist._errors import InputError, describe

FAILED, REFUSED = 1, 2


def exit_with(command: Callable[[], int]) -> NoReturn:
    """Run a command. Bad input ends it with a line of text instead of a traceback."""
    try:
        code = command()
    except InputError as error:
        print(f"error: {describe(error)}", file=sys.stderr)
        code = REFUSED
    except KeyboardInterrupt:
        code = 130
    gc.freeze()  # else Python spends over a second on collecting MLflow, Ray and numba
    sys.exit(code)
