"""A cell's description and outcome, as the store keeps them."""

import contextlib
import functools
import json
import platform
from importlib import metadata
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from pbco_dist._errors import redact
from pbco_dist.results.store import Record

if TYPE_CHECKING:
    from pbco_dist.game.cell import Cell
    from pbco_dist.game.match import Outcome

_PACKAGES = ("pbco-dist", "numpy", "numba", "scipy", "pyarrow", "ray", "hydra-core", "mlflow", "vowpalwabbit")


@functools.cache
def package_versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_redacted(item) for item in value]
    return redact(value) if isinstance(value, str) else value


def make_record(cell: "Cell") -> Record:
    described = {"labels": cell.labels(), "config": cell.config(), "derived": cell.derived()}
    identity = {"cell": cell.id, "problem": cell.problem.id, "instances": cell.instances}
    return {**identity, **_redacted(described), "versions": package_versions()}


def flat_keys(record: Record) -> dict[str, Any]:
    """`learner`, `learner.eta_scale`, `d`, `derived.eta` and so on, each with a plain value."""
    flat = {}
    for key, value in {**record["config"], "derived": record["derived"]}.items():
        if not isinstance(value, dict):
            flat[key] = value
            continue
        for name, item in sorted(value.items(), key=lambda pair: pair[0] != "name"):
            flat[key if name == "name" else f"{key}.{name}"] = (
                json.dumps(item) if isinstance(item, list | dict) else item
            )
    return flat


def make_table(record: Record, outcome: "Outcome") -> pa.Table:
    count, rounds = outcome.regret.size, len(outcome.t)
    keys = {"cell": record["cell"], **flat_keys(record)}
    constant = {key: pa.repeat(pa.scalar(value), count) for key, value in keys.items()}
    is_last = np.tile(outcome.t == outcome.t[-1], len(outcome.instances))
    measured = {
        "instance": np.repeat(np.array(outcome.instances), rounds),
        "t": np.tile(outcome.t, len(outcome.instances)),
        "cum_loss": outcome.cum_loss.ravel(),
        "regret": outcome.regret.ravel(),
        "comparator_gap": pa.array(np.repeat(outcome.comparator_gap, rounds), from_pandas=True),
        "excess_risk": pa.array(np.where(is_last, np.repeat(outcome.excess_risk, rounds), np.nan), from_pandas=True),
    }
    leading = {key: constant.pop(key) for key in ("cell", "learner", "adversary", "loss", "d", "horizon")}
    return pa.table({**leading, **measured, **constant})
