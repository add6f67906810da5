"""Learners and simulations for pseudo-1d bandit convex optimization.

The names in ``__all__`` are the public interface. Everything in the submodules is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pbco_dist import compat as _compat

if TYPE_CHECKING:
    from pbco_dist.core.decision import Decision
    from pbco_dist.core.errors import DataWarning, InputError
    from pbco_dist.lab.analysis.results import open_results
    from pbco_dist.lab.games.conformance import check_learner
    from pbco_dist.lab.simulation import CellError, simulate
    from pbco_dist.lab.store.loading import load
    from pbco_dist.serving.explanation import explain
    from pbco_dist.serving.learner import Learner
    from pbco_dist.serving.making import load_learner, make_learner
    from pbco_dist.serving.mlflow_model import log_model
    from pbco_dist.serving.opening import open_learner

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
    "open_learner",
    "open_results",
    "simulate",
]

# Imported on first use: an embedded learner needs no Arrow, and reading results needs no numba.
_HOMES = {
    "CellError": "lab.simulation",
    "DataWarning": "core.errors",
    "Decision": "core.decision",
    "InputError": "core.errors",
    "Learner": "serving.learner",
    "check_learner": "lab.games.conformance",
    "explain": "serving.explanation",
    "load": "lab.store.loading",
    "load_learner": "serving.making",
    "log_model": "serving.mlflow_model",
    "make_learner": "serving.making",
    "open_learner": "serving.opening",
    "open_results": "lab.analysis.results",
    "simulate": "lab.simulation",
    "_load_pyfunc": "serving.mlflow_model",
}
_compat.keep_former_names()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with import_module(f"{__name__}.core.errors").naming_what_to_install():
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
