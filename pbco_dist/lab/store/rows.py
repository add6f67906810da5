"""A cell's description and outcome, as the store keeps them."""

import contextlib
import functools
import json
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from pbco_dist.core.errors import redact
from pbco_dist.core.spec import digest
from pbco_dist.lab.config.commands import as_override
from pbco_dist.lab.store.store import Record

if TYPE_CHECKING:
    from pbco_dist.lab.games.cell import Cell, Tuning
    from pbco_dist.lab.games.outcome import Outcome

METRIC = "metric."  # begins the column of a learner's own quantity
_PACKAGES = (
    "pbco-dist",
    "numpy",
    "numba",
    "scipy",
    "pyarrow",
    "ray",
    "hydra-core",
    "mlflow",
    "vowpalwabbit",
    "optuna",
    "cmaes",
)


@functools.cache
def package_versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@functools.cache
def _commit() -> str | None:
    """Of the checkout or the git URL that the package was installed from."""
    root = Path(__file__).parents[3]
    with contextlib.suppress(OSError, subprocess.SubprocessError, KeyError, ValueError, metadata.PackageNotFoundError):
        if (root / ".git").exists() and (root / "conf").exists():
            return subprocess.run(
                ["git", "rev-parse", "HEAD"], cwd=root, capture_output=True, text=True, check=True
            ).stdout.strip()
        return json.loads(metadata.distribution("pbco-dist").read_text("direct_url.json") or "{}")["vcs_info"][
            "commit_id"
        ]
    return None


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_redacted(item) for item in value]
    return redact(value) if isinstance(value, str) else value


def provenance() -> Record:
    """Which code this process runs."""
    return {"versions": package_versions(), "commit": _commit()}


def make_record(cell: "Cell", origin: Record | None = None) -> Record:
    described = {"labels": cell.labels(), "config": cell.config(), "derived": cell.derived()}
    described |= {"tuning": _described(cell.tuning, cell)} if cell.tuning else {}
    revisions = {"learner": cell.learner.revision, "adversary": cell.problem.adversary.revision}
    described |= {"revisions": revisions} if max(revisions.values()) > 1 else {}
    identity = {"cell": cell.id, "problem": cell.problem.id, "instances": cell.instances}
    return {**identity, **_redacted(described), **(origin or provenance())}


def _described(tuning: "Tuning", cell: "Cell") -> Record:
    """With all that the command for it needs."""
    usual = tuning.start.search_ranges(cell.problem.setting)
    given = {key: as_override(own) for key, own in tuning.ranges.items() if digest(own) != digest(usual.get(key))}
    return tuning.describe() | {"start": tuning.start.config(), "given": given}


@functools.lru_cache(1024, typed=True)
def _shared(value: Any) -> Any:
    """One object for equal values, as a sweep's many cells have the same words and numbers."""
    return value


def flat_keys(record: Record) -> dict[str, Any]:
    """`learner`, `learner.eta_scale`, `d`, `derived.eta` and so on, each with a plain value."""
    flat = {}
    for key, value in {**record["config"], "derived": record["derived"]}.items():
        if not isinstance(value, dict):
            flat[key] = value
            continue
        if "name" in value:
            flat[key] = value["name"]
        for name, item in value.items():
            if name != "name":
                flat[f"{key}.{name}"] = json.dumps(item) if isinstance(item, (list, dict)) else item
    flat = {sys.intern(key): _shared(value) if value else value for key, value in flat.items()}
    return flat | ({"learner": f"{flat['learner']} (tuned)", "tuned": True} if "tuning" in record else {})


def make_table(record: Record, outcome: "Outcome") -> pa.Table:
    count, rounds = outcome.regret.size, len(outcome.t)
    keys = {"cell": record["cell"], **flat_keys(record)}
    constant = {key: pa.repeat(pa.scalar(value), count) for key, value in keys.items()}
    is_last = np.tile(outcome.t == outcome.t[-1], len(outcome.instances))
    measured = {
        "instance": np.repeat(np.array(outcome.instances), rounds),
        "t": np.tile(outcome.t, len(outcome.instances)),
        "cum_loss": outcome.cum_loss.ravel(),
        "regret": pa.array(outcome.regret.ravel(), from_pandas=True),
        "comparator_gap": pa.array(np.repeat(outcome.comparator_gap, rounds), from_pandas=True),
        "excess_risk": pa.array(np.where(is_last, np.repeat(outcome.excess_risk, rounds), np.nan), from_pandas=True),
    }
    later = {
        name: pa.array(getattr(outcome, name).ravel(), from_pandas=True)
        for name in ("best_fixed_loss", "best_action_loss")
    }
    for name in outcome.health[0] if outcome.health else ():
        later[name] = pa.array(np.repeat([own[name] for own in outcome.health], rounds), from_pandas=True)
    later |= {name: pa.array(own.ravel(), from_pandas=True) for name, own in outcome.traffic.items()}
    later |= {METRIC + name: pa.array(own.ravel(), from_pandas=True) for name, own in outcome.metrics.items()}
    leading = {key: constant.pop(key) for key in ("cell", "learner", "adversary", "loss", "d", "horizon")}
    return pa.table({**leading, **measured, **constant, **later})


def make_trace(record: Record, instance: int, rounds: np.ndarray) -> pa.Table:
    count, m = len(rounds), record["config"]["m"]

    def lists(columns: np.ndarray) -> pa.Array:
        """One type for every length."""
        return pa.FixedSizeListArray.from_arrays(columns.ravel(), columns.shape[1]).cast(pa.large_list(pa.float64()))

    return pa.table(
        {
            "cell": pa.repeat(record["cell"], count),
            "instance": np.full(count, instance),
            "t": np.arange(1, count + 1),
            "context": lists(rounds[:, m + 2 :]),
            "action": lists(rounds[:, :m]) if m > 1 else rounds[:, 0],
            "loss": rounds[:, m],
            "feedback": rounds[:, m + 1],
            "learner": pa.repeat(record["labels"]["learner"], count),
        }
    )


def make_events(record: Record, outcome: "Outcome") -> pa.Table:
    clients, rounds = np.array(outcome.events).T
    game = {"cell": pa.repeat(record["cell"], len(clients)), "instance": np.full(len(clients), outcome.instances[0])}
    return pa.table(game | {"client": clients, "rounds": rounds})


def prompt_traffic(t: np.ndarray) -> dict[str, np.ndarray]:
    """Of a game in which each loss comes at the end of its round."""
    return {"staleness": 0.0 * t, "outstanding": 0.0 * t, "messages": 1.0 * t}
