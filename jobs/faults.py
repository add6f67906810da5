"""Kill the driver, actors and nodes at random moments, and check that no number changes.

Usage: python jobs/faults.py [FAULTS [SEED]]
"""

import contextlib
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil
from local_cluster import LocalCluster, local_cluster

import pbco_dist

KINDS = ("driver", "LearnerActor", "AdversaryActor", "ShardActor", "node")
SWEEP = (
    *("-m", "learner=kexp,newton", "learner.net=grid", "d=5", "horizon=400", "instances=2"),
    *("adversary=noisy", "delay_jitter=3"),
)
# Lockstep makes even the cheap learner's games last long enough to be hit.
DISTURBED = ("learner.shards=2", "lockstep=true", "checkpoint_seconds=0.3")
_PATIENCE_SECONDS = 300


def tracked_runs(output: Path) -> list[Any]:
    os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")
    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{output}/mlflow.db".replace("%", "%25"))
    return list(client.search_runs([experiment.experiment_id for experiment in client.search_experiments()]))


class _Victim:
    """One sweep on the cluster, started again whenever its driver is killed."""

    def __init__(self, cluster: LocalCluster, output: Path, *overrides: str) -> None:
        self._cluster, self.output = cluster, output
        arguments = [*SWEEP, *overrides, f"output={output}", f"ray.address={cluster.address}"]
        self._command = [sys.executable, "-m", "pbco_dist.run", *arguments]
        self._start()

    def _start(self) -> None:
        with self.output.with_suffix(".log").open("a") as log:
            self.driver = subprocess.Popen(self._command, env=self._cluster.env, stdout=log, stderr=log)

    def _has_saved_since(self, moment: float) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return any(file.stat().st_mtime > moment for file in self.output.glob("checkpoints/*.zip"))
        return False

    def strike(self, kind: str, rng: random.Random) -> bool:
        """Once play is under way, and then a random while later. False if the sweep ended first."""
        since = time.time()
        while self.driver.poll() is None and time.time() < since + _PATIENCE_SECONDS:
            time.sleep(rng.uniform(0, 0.6))
            actors = _actors("LearnerActor" if kind in ("driver", "node") else kind)
            if not actors or not self._has_saved_since(since):
                continue
            if kind == "driver":
                self.driver.kill()
                self.driver.wait()
                self._start()
            elif kind == "node":
                self._cluster.kill_node()
                self._cluster.add_node()
            else:
                try:
                    rng.choice(actors).kill()
                except psutil.NoSuchProcess:
                    continue
            return True
        return False

    def finish(self) -> Any:
        try:
            code = self.driver.wait(_PATIENCE_SECONDS)
        finally:
            self.driver.kill()
        assert code == 0, self.output.with_suffix(".log").read_text()
        return pbco_dist.load(self.output)


def _actors(kind: str) -> list[psutil.Process]:
    """Only processes below this one, so only this script's cluster."""
    found = []
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if "".join(process.cmdline()).startswith(f"ray::{kind}"):
                found.append(process)
    return found


def survive(cluster: LocalCluster, folder: Path, faults: int, seed: int) -> Counter[str]:
    """Returns the faults by kind. Raises AssertionError if one left a trace."""
    rng = random.Random(seed)
    plan = [kind for _ in range(0, faults, len(KINDS)) for kind in rng.sample(KINDS, len(KINDS))][:faults]
    expected = _Victim(cluster, folder / "undisturbed", "tracking.enabled=false").finish()
    survived: Counter[str] = Counter()
    while plan:
        victim, before = _Victim(cluster, folder / f"from-fault-{survived.total()}", *DISTURBED), len(plan)
        while plan and before - len(plan) < len(KINDS) and victim.strike(plan[0], rng):
            survived[plan.pop(0)] += 1
        assert victim.finish().equals(expected), "the table differs from the undisturbed one"
        assert len(plan) < before, "the sweep ended before any fault"
        runs = tracked_runs(victim.output)
        cells = sorted(run.data.tags.get("pbco.cell", "") for run in runs)
        assert cells == ["", *sorted(set(expected["cell"].to_pylist()))], "not one MLflow run a cell and a parent"
        assert {run.info.status for run in runs} == {"FINISHED"}
        assert not list(victim.output.glob("checkpoints/*"))
        print(f"identical after {survived.total()} faults: {dict(survived)}", flush=True)
    return survived


if __name__ == "__main__":
    count, chosen_seed = (int(value) for value in [*sys.argv[1:], *["50", "0"][len(sys.argv) - 1 :]])
    with local_cluster() as local, tempfile.TemporaryDirectory() as scratch:
        survive(local, Path(scratch), count, chosen_seed)
