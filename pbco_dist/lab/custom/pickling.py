"""Users' objects in checkpoints and on the way to workers."""

import contextlib
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import cloudpickle


class CannotSaveError(Exception):
    """An object holds something that has no pickle, such as a connection."""


def dumps(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise CannotSaveError(str(error)) from None


def loads(content: bytes) -> Any:
    # A class that cloudpickle knows would be refilled from the pickle, and so lose touch with its notebook's globals.
    # The table of those is private. A version without it still loads the pickle.
    known = getattr(getattr(cloudpickle, "cloudpickle", None), "_DYNAMIC_CLASS_TRACKER_BY_ID", {})
    earlier = dict(known)
    known.clear()
    try:
        return cloudpickle.loads(content)
    finally:
        known.update(earlier)


@contextlib.contextmanager
def by_value(modules: list[ModuleType], pickler: Any = cloudpickle) -> Iterator[None]:
    """Pickle these modules' code and not their names, for processes that cannot import them."""
    added = [module for module in modules if module.__name__ not in pickler.list_registry_pickle_by_value()]
    for module in added:
        pickler.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            pickler.unregister_pickle_by_value(module)
