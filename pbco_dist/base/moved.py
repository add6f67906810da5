"""Pickles name the module of each class and function in them. These stand-ins keep former modules' names valid."""

import pkgutil
import sys
from types import ModuleType
from typing import Any

_MOVED = {
    "_custom": {"Custom": "base.custom:Custom"},
    "_errors": {"InputError": "base.errors:InputError"},
    "_archive": {"DamagedError": "base.archive:DamagedError"},
    "_streams": {"Key": "base.streams:Key"},
    "learners.auto.distance": {"Law": "learners.auto.saved:FormerTuple"},
    "learners.auto.fitting": {"Parts": "learners.auto.saved:FormerParts"},
    "learners.auto.model": {"Model": "learners.auto.saved:FormerTuple", "Baseline": "learners.auto.belief:Baseline"},
    "learners.auto.shape": {"Shape": "regression.shape:Shape"},
    "learners.checks": {"check_learner": "library.checks:check_learner"},
    "learners.learner": {"Learner": "library.learner:Learner"},
    "learners.library": {
        "deserialise": "library.learner:from_bytes",
        "load_learner": "library.making:load_learner",
        "make_learner": "library.making:make_learner",
    },
    "library.estimate": {"Estimate": "logs.estimate:Estimate"},
    "results": {},
    "results.store": {"load": "store.loading:load"},
}


def _stand_in(name: str, homes: dict[str, str]) -> ModuleType:
    def find(attribute: str) -> Any:
        if attribute not in homes:
            raise AttributeError(f"module {name!r} has no attribute {attribute!r}")
        return pkgutil.resolve_name(f"pbco_dist.{homes[attribute]}")

    module = ModuleType(name)
    vars(module).update(__getattr__=find, __path__=[])
    return module


def keep_former_names() -> None:
    for name, homes in _MOVED.items():
        sys.modules.setdefault(f"pbco_dist.{name}", _stand_in(f"pbco_dist.{name}", homes))
