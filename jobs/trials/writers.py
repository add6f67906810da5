"""Starts three sweeps together on one new MLflow database, and checks that each gets its runs.

Usage: writers.py [TRIALS]
"""

import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from faults import tracked_runs

# Each waits with its imports done, so that all three reach the database at the same moment.
_SWEEP = """
import os, sys
os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")
import mlflow.store.tracking.sqlalchemy_store
import pbco_dist, pbco_dist.lab.simulation
print(flush=True), input()
tracking = {"uri": f"sqlite:///{sys.argv[1]}/mlflow.db"}
pbco_dist.simulate(learner=["zero", "ogd"], horizon=10, instances=1, workers=0, tracking=tracking)
"""


def write_together(folder: Path) -> None:
    command, pipe = [sys.executable, "-c", _SWEEP, str(folder)], subprocess.PIPE
    writers = [subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, stderr=pipe, text=True) for _ in range(3)]
    for writer in writers:
        assert writer.stdout and writer.stdout.readline()
    for writer in writers:
        print(file=writer.stdin, flush=True)
    said = "".join(writer.communicate()[1] for writer in writers)
    found = Counter((run.data.tags["pbco.store"], run.info.status) for run in tracked_runs(folder))
    assert [(status, count) for (_, status), count in found.items()] == [("FINISHED", 3)] * 3, (found, said)


if __name__ == "__main__":
    for trial in range(int(sys.argv[1]) if sys.argv[1:] else 20):
        with tempfile.TemporaryDirectory() as scratch:
            write_together(Path(scratch))
        print(f"trial {trial + 1}: no run was lost", flush=True)
