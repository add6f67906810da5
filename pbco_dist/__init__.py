"""Learners and simulations for pseudo-1d bandit convex optimization.

The names in ``__all__`` are the public interface. Everything in the submodules is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pbco_dist._errors import InputError
    from pbco_dist.learners.checks import check_learner
    from pbco_dist.learners.decision import Decision
    from pbco_dist.learners.learner import Learner
    from pbco_dist.learners.library import load_learner, make_learner
    from pbco_dist.results.store import load

__all__ = ["Decision", "InputError", "Learner", "check_learner", "load", "load_learner", "make_learner"]

# Imported on first use: an embedded learner needs no Arrow, and reading results needs no numba.
_HOMES = {
    "Decision": "learners.decision",
    "InputError": "_errors",
    "Learner": "learners.learner",
    "check_learner": "learners.checks",
    "load": "results.store",
    "load_learner": "learners.library",
    "make_learner": "learners.library",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
