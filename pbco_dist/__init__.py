"""Learners and simulations for pseudo-1d bandit convex optimization.

The names in ``__all__`` are the public interface. Everything in the submodules is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pbco_dist.base.moved import keep_former_names as _keep_former_names

if TYPE_CHECKING:
    from pbco_dist.analysis.policy import explain
    from pbco_dist.analysis.results import open_results
    from pbco_dist.base.errors import DataWarning, InputError
    from pbco_dist.learners.decision import Decision
    from pbco_dist.library.checks import check_learner
    from pbco_dist.library.learner import Learner
    from pbco_dist.library.making import load_learner, make_learner
    from pbco_dist.simulation import CellError, simulate
    from pbco_dist.store.loading import load
    from pbco_dist.tracking.model import log_model

__all__ = [
    "CellError",
    "DataWarning",
    "Decision",
    "InputError",
    "Learner",
    "check_learner",
    "explain",
    "load",
    "load_learner",
    "log_model",
    "make_learner",
    "open_results",
    "simulate",
]

# Imported on first use: an embedded learner needs no Arrow, and reading results needs no numba.
_HOMES = {
    "DataWarning": "base.errors",
    "Decision": "learners.decision",
    "InputError": "base.errors",
    "Learner": "library.learner",
    "check_learner": "library.checks",
    "explain": "analysis.policy",
    "open_results": "analysis.results",
    "CellError": "simulation",
    "simulate": "simulation",
    "load": "store.loading",
    "load_learner": "library.making",
    "make_learner": "library.making",
    "log_model": "tracking.model",
    "_load_pyfunc": "tracking.model",
}
_keep_former_names()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
