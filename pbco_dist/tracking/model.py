"""A learner as an MLflow model, whose prediction is its greedy action."""

import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from pbco_dist.base.environment import environment
from pbco_dist.base.errors import InputError
from pbco_dist.library.calls import is_table
from pbco_dist.library.learner import Learner
from pbco_dist.library.making import load_learner
from pbco_dist.tracking.runs import OFFLINE


def log_model(learner: Learner, name: str = "learner", **options: Any) -> Any:
    """Log to MLflow's active run, as data without a pickle. `options` go to `mlflow.pyfunc.log_model`.

    Returns MLflow's ModelInfo, whose `model_uri` `mlflow.pyfunc.load_model` takes.
    """
    if not isinstance(learner, Learner):
        raise InputError(f"log_model takes what make_learner or load_learner gave, not a {type(learner).__name__}.")
    if not options.keys() & {"conda_env", "extra_pip_requirements"}:
        options.setdefault("pip_requirements", [f"pbco-dist=={metadata.version('pbco-dist')}"])
    with environment(OFFLINE), tempfile.TemporaryDirectory() as folder:
        import mlflow.pyfunc

        learner.save(path := Path(folder, "learner.zip"))
        return mlflow.pyfunc.log_model(name=name, loader_module="pbco_dist", data_path=str(path), **options)


class _Greedy:
    def __init__(self, learner: Learner) -> None:
        self._learner = learner

    def predict(self, contexts: Any, params: Any = None) -> np.ndarray:
        if isinstance(contexts, dict) and contexts and all(np.ndim(own) == 1 for own in contexts.values()):
            contexts = [dict(zip(contexts, row, strict=True)) for row in zip(*contexts.values(), strict=True)]
        return self._learner.predict(contexts if is_table(contexts) else [contexts])

    def get_raw_model(self) -> Learner:
        return self._learner


def _load_pyfunc(path: str) -> _Greedy:
    """MLflow looks for this name in the package's top module, which logged models name."""
    return _Greedy(load_learner(path))
