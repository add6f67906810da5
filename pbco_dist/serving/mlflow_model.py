"""A learner as an MLflow model, whose prediction is its greedy action."""

import tempfile
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from pbco_dist.core.environment import MLFLOW_OFFLINE, environment
from pbco_dist.core.errors import InputError
from pbco_dist.features.frames import is_frame, rows_of
from pbco_dist.serving.contexts import is_table
from pbco_dist.serving.learner import Learner, context_keys
from pbco_dist.serving.making import load_learner

# What loading and serving a learner imports. Our own code travels with the model: its name is not ours on any index.
_NEEDED = "lightgbm llvmlite numba numpy platformdirs psutil pyarrow pydantic python-dateutil scipy threadpoolctl"


def log_model(learner: Learner, name: str = "learner", **options: Any) -> Any:
    """Log a learner to MLflow's active run, as a model that predicts its greedy actions. It holds no pickle.

    Args:
        learner: What `make_learner` or `load_learner` gave.
        name: The model's name in the run.
        **options: Passed on to `mlflow.pyfunc.log_model`.

    Returns:
        MLflow's `ModelInfo`, whose `model_uri` is for `mlflow.pyfunc.load_model`.
    """
    if not isinstance(learner, Learner):
        raise InputError(f"log_model takes what make_learner or load_learner gave, not a {type(learner).__name__}.")
    if "conda_env" not in options:
        extra = options.pop("extra_pip_requirements", None) or []
        pinned = [*map(_pinned, _NEEDED.split())]
        options.setdefault("pip_requirements", [*pinned, *([f"-r {extra}"] if isinstance(extra, str) else extra)])
    options["code_paths"] = [*(options.get("code_paths") or ()), str(Path(__file__).parents[1])]
    with environment(MLFLOW_OFFLINE), tempfile.TemporaryDirectory() as folder:
        import mlflow.pyfunc

        learner.save(path := Path(folder, "learner.zip"))
        options.setdefault("signature", _signature(context_keys(learner), learner.action_range))
        return mlflow.pyfunc.log_model(name=name, loader_module="pbco_dist", data_path=str(path), **options)


def _pinned(package: str) -> str:
    try:
        return f"{package}=={metadata.version(package)}"
    except metadata.PackageNotFoundError:  # the learner's own wheel does without it
        return package


def _signature(keys: list[str], action_range: Any) -> Any:
    """Any type passes, so that the learner's own schema reads it. MLflow drops other keys, so parents are named too."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema, TensorSpec

    names = dict.fromkeys(key.rsplit(".", depth)[0] for key in keys for depth in range(key.count(".") + 1))
    inputs: list[Any] = [ColSpec(AnyType(), name, required=False) for name in names if name]
    knobs: list[Any] = [ColSpec(AnyType(), name) for name in action_range] if isinstance(action_range, dict) else []
    output = ColSpec(AnyType()) if isinstance(action_range, list) else TensorSpec(np.dtype(float), (-1,))
    return ModelSignature(Schema(inputs) if inputs else None, Schema(knobs or [output]))


class _Greedy:
    def __init__(self, learner: Learner) -> None:
        self._learner, self._keys = learner, context_keys(learner)

    def predict(self, contexts: Any, params: Any = None) -> Any:
        """An array, or for named knobs a pandas table."""
        if self._keys and is_frame(contexts) and not len(contexts.columns):
            raise InputError(f"The request has none of the learner's keys, such as {self._keys[0]!r}.")
        # MLflow takes columns that are all lists of text for one row.
        if is_frame(contexts) and len(contexts) == 1 and self._are_columns(row := rows_of(contexts)[0]):
            contexts = row
        if isinstance(contexts, dict) and self._are_columns(contexts):
            contexts = [dict(zip(contexts, row, strict=True)) for row in zip(*contexts.values(), strict=True)]
        found = self._learner.predict(contexts if is_table(contexts) else [contexts])
        if isinstance(found, np.ndarray):
            return found
        import pandas as pd

        # Left to itself, pandas would make NaN of None, and floats of the whole numbers beside it.
        columns = {
            name: pd.Series([action[name] for action in found], dtype=object) for name in self._learner.action_range
        }
        kinds = {name: {*map(type, column)} for name, column in columns.items()}
        return pd.DataFrame(
            {name: own.infer_objects() if len(kinds[name]) == 1 else own for name, own in columns.items()}
        )

    def _are_columns(self, row: dict[Any, Any]) -> bool:
        is_listed = (isinstance(own, list | tuple) or np.ndim(own) == 1 for own in row.values())
        return bool(row) and all(is_listed) and not all(f"{name}.0" in self._keys for name in row)

    def get_raw_model(self) -> Learner:
        return self._learner


def _load_pyfunc(path: str) -> _Greedy:
    """MLflow looks for this name in the package's top module, which logged models name."""
    return _Greedy(load_learner(path))
