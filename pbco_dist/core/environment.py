"""Changes to the whole process. Most must not outlast a call: the caller may be a notebook or a service."""

import contextlib
import gc
import os
import signal
import threading
from collections.abc import Iterator, Mapping

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
MLFLOW_OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}


@contextlib.contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {key: os.environ.get(key) for key in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for key, value in before.items():
            os.environ.pop(key, None) if value is None else os.environ.update({key: value})


@contextlib.contextmanager
def kept_environment() -> Iterator[None]:
    """Undo whatever the libraries set."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for key in os.environ.keys() - before.keys():
            del os.environ[key]
        os.environ.update({key: value for key, value in before.items() if os.environ.get(key) != value})


@contextlib.contextmanager
def kept_handlers() -> Iterator[list[signal.Signals]]:
    """Yields the stop signals whose handlers may be replaced: only the main thread can, and only Python's own."""
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {
        number: handler for number in STOP_SIGNALS if is_main and (handler := signal.getsignal(number)) is not None
    }
    try:
        yield list(handlers)
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def collect_garbage_less_often() -> None:
    """Only for processes of our own. Imports and compilation make millions of objects, and few are garbage."""
    gc.set_threshold(100_000, 20, 20)
