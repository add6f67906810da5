"""Makes MLflow agree with the store: a parent run, and one child for each cell. Every step can be repeated."""

import logging
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pbco_dist._archive import write_atomically
from pbco_dist._errors import InputError, redact
from pbco_dist.results.rows import flat_keys
from pbco_dist.results.stats import Curves, band
from pbco_dist.results.store import Record, Store, to_ipc

_OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
# By default a dead server holds one call for minutes.
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "15"}
_PARENT = "parent"


class _Run(NamedTuple):
    id: str
    status: str
    started: int
    instances: str  # how many its metrics cover; empty before any are logged


class Runs:
    def __init__(self, store: Store, uri: str | None, experiment: str) -> None:
        self._store, self._experiment_name, self._marker = store, experiment, store.marker()
        # SQLite needs a real file, which an object store does not give.
        self._home = store.folder.local or Path("results", f"mlflow-{self._store_tag}").resolve()
        self.is_embedded = uri is None
        self.uri = uri or "sqlite:///" + re.sub("[%?#]", lambda sign: f"%{ord(sign[0]):02X}", f"{self._home}/mlflow.db")
        self._experiment = ""
        self._runs: dict[str, _Run] = {}

    @property
    def _store_tag(self) -> str:
        return re.sub("[^0-9a-f]", "", self._marker["id"])  # it goes into a query

    def connect(self) -> None:
        os.environ.update(_OFFLINE | {"MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true"})
        os.environ.update(_IMPATIENT | {key: os.environ[key] for key in _IMPATIENT if key in os.environ})
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "CRITICAL")  # its lines can hold the URI's credentials
        from mlflow import MlflowClient

        logging.getLogger("alembic").setLevel(logging.WARNING)
        if self.is_embedded:
            self._create_database()
        self._client = MlflowClient(self.uri)
        self._experiment = self._find_experiment()
        self._runs, duplicates = {}, []
        for run in self._search():
            key, info = run.data.tags.get("pbco.cell", _PARENT), run.info
            if key in self._runs:  # a request that timed out can have been carried out too
                duplicates.append(info.run_id)
            else:
                self._runs[key] = _Run(
                    info.run_id, info.status, info.start_time, run.data.tags.get("pbco.instances", "")
                )
        for run_id in duplicates:
            self._client.delete_run(run_id)
        if _PARENT not in self._runs:
            self._create(_PARENT, self._marker["sweep"], {"pbco.output": self._store.folder.shown})

    def _create_database(self) -> None:
        """Build the schema aside and move it in: a kill halfway would leave one that MLflow refuses."""
        from mlflow.store.db.utils import _initialize_tables
        from sqlalchemy import URL, create_engine

        if not (self._home / "mlflow.db").exists():
            self._home.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory() as folder:
                engine = create_engine(URL.create("sqlite", database=f"{folder}/mlflow.db"))
                _initialize_tables(engine)
                engine.dispose()
                write_atomically(self._home / "mlflow.db", Path(folder, "mlflow.db").read_bytes())

    def _find_experiment(self) -> str:
        found = self._client.get_experiment_by_name(self._experiment_name)
        if found is None:
            artifacts = (self._home / "mlflow-artifacts").as_uri() if self.is_embedded else None
            return self._client.create_experiment(self._experiment_name, artifacts)
        if found.lifecycle_stage != "active":
            raise InputError(f"The experiment {self._experiment_name!r} was deleted: set another tracking.experiment.")
        return found.experiment_id

    def _search(self) -> Iterator[Any]:
        """This store's runs, oldest first."""
        query, token = f"tags.`pbco.store` = '{self._store_tag}'", None
        while True:
            page = self._client.search_runs(
                [self._experiment],
                query,
                max_results=200,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            yield from page
            if not (token := page.token):
                return

    def _create(self, key: str, name: str, tags: dict[str, str]) -> None:
        run = self._client.create_run(
            self._experiment, tags={"pbco.store": self._store_tag, **tags}, run_name=name[:240]
        )
        self._runs[key] = _Run(run.info.run_id, "RUNNING", run.info.start_time, "")

    def _set_status(self, key: str, status: str) -> None:
        run = self._runs[key]
        if run.status != status:
            if status == "RUNNING":
                self._client.update_run(run.id, status)
            else:
                self._client.set_terminated(run.id, status)
            self._runs[key] = run._replace(status=status)

    def _child(self, record: Record, instances: str = "") -> _Run:
        cell = record["cell"]
        if cell in self._runs and instances and self._runs[cell].instances not in ("", instances):
            self._client.delete_run(
                self._runs.pop(cell).id
            )  # its curves are of other instances, and cannot be replaced
        if cell not in self._runs:
            tags = {"pbco.cell": cell, "mlflow.parentRunId": self._runs[_PARENT].id}
            self._create(cell, record["labels"]["cell"], tags)
        return self._runs[cell]

    def start(self, record: Record) -> None:
        self._set_status(_PARENT, "RUNNING")
        self._child(record)
        self._set_status(record["cell"], "RUNNING")

    def fail(self, record: Record, cause: str) -> None:
        from mlflow.entities import RunTag

        self._log(self._child(record), record, [], [RunTag("pbco.cause", cause[:4000])])
        self._set_status(record["cell"], "FAILED")

    def finish(self, cell: str, status: str = "FINISHED") -> None:
        from mlflow.entities import Metric, RunTag

        parts = self._store.parts(cell)[cell]
        count, known = str(sum(len(part.instances) for part in parts)), self._runs.get(cell)
        if known and known.instances == count and known.status == status:
            return
        record, table = self._store.read_cell(parts)
        run, curves = self._child(record, count), Curves.of(record, table)
        series = dict(zip(("regret", "regret_low", "regret_high"), band(curves.regret), strict=True))
        series["cum_loss"] = table["cum_loss"].to_numpy().reshape(curves.regret.shape).mean(axis=0)
        # A fixed timestamp makes a point that is logged twice the same point.
        metrics = [
            Metric(name, value, run.started, t)
            for name, values in series.items()
            for t, value in zip(curves.t.tolist(), values.tolist(), strict=True)
        ]
        metrics.append(Metric("excess_risk", float(curves.excess_risk.mean()), run.started, curves.horizon))
        metrics = [metric for metric in metrics if metric.value == metric.value]
        tags = [
            RunTag("pbco.instances", count),
            *([RunTag("pbco.cause", "")] if known and known.status == "FAILED" else []),
        ]
        self._log(run, record, metrics, tags)
        self._runs[cell] = run._replace(instances=count)
        self._attach(run, {"results.arrow": to_ipc(table)})
        self._set_status(cell, status)

    def close(self, status: str, report: dict[str, bytes]) -> None:
        """End the parent, and any child that an earlier or interrupted driver left running."""
        for key, run in list(self._runs.items()):
            if run.status == "RUNNING" and key != _PARENT:
                self._set_status(key, "KILLED")
        self._attach(self._runs[_PARENT], report)
        self._set_status(_PARENT, status)

    def _log(self, run: _Run, record: Record, metrics: list[Any], tags: list[Any]) -> None:
        from mlflow.entities import Param

        keys = {key: value for key, value in flat_keys(record).items() if value is not None}
        safe = {re.sub(r"[^\w.\-]", "_", key)[:240]: str(value)[:500] for key, value in keys.items()}
        # A param can never change, and some can without changing the cell: a table's path, for one.
        logged = self._client.get_run(run.id).data.params
        params = [Param(key, value) for key, value in safe.items() if key not in logged]
        self._client.log_batch(run.id, metrics, params[:100], tags)

    def _attach(self, run: _Run, files: dict[str, bytes]) -> None:
        if files:
            with tempfile.TemporaryDirectory() as folder:
                for name, content in files.items():
                    Path(folder, name).write_bytes(content)
                self._client.log_artifacts(run.id, folder)

    def directions(self) -> list[str]:
        page = f"/#/experiments/{self._experiment}/runs?workflowType=machine_learning"
        if self.uri.startswith(("http://", "https://")):
            return [f"MLflow: {redact(self.uri).replace('***@', '').rstrip('/')}{page}"]
        command = [sys.executable, "-m", "mlflow", "ui", "--backend-store-uri", redact(self.uri)]
        offline = " ".join(f"{key}={value}" for key, value in _OFFLINE.items())
        return [f"MLflow UI: {offline} {shlex.join(command)}", f"  then open http://127.0.0.1:5000{page}"]
