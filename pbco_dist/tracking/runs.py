"""Makes MLflow agree with the store: a parent run, and one child for each cell. Every step can be repeated."""

import contextlib
import logging
import math
import os
import re
import tempfile
import time
from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pbco_dist.analysis.curves import Curves
from pbco_dist.base.errors import redact
from pbco_dist.store.folder import MemoryFolder
from pbco_dist.store.store import Record, Store, to_ipc
from pbco_dist.tracking import database, view

OFFLINE = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
# By default a dead server holds one call for minutes.
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "15"}
_PARENT, _PARENT_TAG = "parent", "mlflow.parentRunId"


@dataclass
class _Run:
    id: str
    status: str
    started: int
    artifacts: str  # a URI
    tags: dict[str, str]
    params: set[str]
    drawn_to: int = 0  # the last round of the curve that was logged in play


class Runs:
    def __init__(self, store: Store, uri: str | None, experiment: str, is_thorough: bool = False) -> None:
        """Thorough, it also looks for artifacts that were deleted."""
        self._store, self._experiment_name, self._marker = store, experiment, store.marker()
        # SQLite needs a real file, which an object store does not give.
        self.home = store.folder.local or Path("results", f"mlflow-{self._store_tag}").resolve()
        self.is_embedded, self._is_thorough = uri is None, is_thorough
        self.uri = uri or database.database_uri(self.home)
        self.is_served = self.uri.startswith(("http://", "https://"))
        self.experiment = ""
        self._runs: dict[str, _Run] = {}
        os.environ.update(OFFLINE | {"MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true"})
        os.environ.update({key: value for key, value in _IMPATIENT.items() if key not in os.environ})
        os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "CRITICAL")  # its lines can hold the URI's credentials

    @property
    def _store_tag(self) -> str:
        return re.sub("[^0-9a-f]", "", self._marker["id"])  # it goes into a query

    @property
    def _view_tag(self) -> str:
        """Empty in the output's own database: a copy gets a new id with its first sweep, and open links must last."""
        return "" if self.is_embedded else self._store_tag

    def link(self, server: str | None = None, mode: str = "CHART") -> str:
        root = server or redact(self.uri).replace("***@", "").rstrip("/")
        return root + view.page(self.experiment, self._view_tag, mode) if self.experiment else root

    def open(self) -> None:
        """Reach the experiment and its saved view, and touch no run."""
        from mlflow import MlflowClient

        logging.getLogger("alembic").setLevel(logging.WARNING)
        if self.is_embedded:
            database.create(self.home)
            database.settle_in(self.home, self._store_tag)
        self._client = MlflowClient(self.uri)
        found = self._client.get_experiment_by_name(self._experiment_name)
        if found is None:
            artifacts = (self.home / database.ARTIFACTS).as_uri() if self.is_embedded else None
            self.experiment = self._client.create_experiment(self._experiment_name, artifacts)
        else:
            self.experiment = found.experiment_id
            if found.lifecycle_stage != "active":  # its name cannot be used for a new one
                self._client.restore_experiment(self.experiment)
        for key, value in view.tags(self._view_tag).items():
            if found is None or found.tags.get(key) != value:
                self._client.set_experiment_tag(self.experiment, key, value)

    def connect(self) -> None:
        self.open()
        self._runs, duplicates = {}, []
        for run in self._search():
            key, info = run.data.tags.get("pbco.cell", _PARENT), run.info
            if key in self._runs:  # a request that timed out can have been carried out too
                duplicates.append(info.run_id)
            else:
                tags = {name: value for name, value in run.data.tags.items() if name.startswith(("pbco.", _PARENT_TAG))}
                self._runs[key] = _Run(
                    info.run_id, info.status, info.start_time, info.artifact_uri, tags, set(run.data.params)
                )
        for run_id in duplicates:
            self._client.delete_run(run_id)
        if _PARENT not in self._runs:
            self._create(_PARENT, self._marker["sweep"], {})
        if not isinstance(self._store.folder, MemoryFolder):
            self._tag(self._runs[_PARENT], "pbco.output", self._store.folder.shown)
        for key, run in self._runs.items():
            if key != _PARENT:
                self._tag(run, _PARENT_TAG, self._runs[_PARENT].id)

    def check(self) -> None:
        """Raises if MLflow itself is at fault, and not just one item."""
        if self._client.get_run(self._runs[_PARENT].id).info.lifecycle_stage != "active":
            raise LookupError("The parent run was deleted.")

    def forget(self, cell: str) -> None:
        """If its run was deleted meanwhile, the next step makes a new one."""
        if cell in self._runs and self._client.get_run(self._runs[cell].id).info.lifecycle_stage != "active":
            del self._runs[cell]

    def start(self, record: Record) -> None:
        self._set_status(self._runs[_PARENT], "RUNNING")
        self._set_status(self._child(record), "RUNNING")

    def progress(self, record: Record, share: float, curve: list[tuple[int, float]]) -> None:
        from mlflow.entities import Metric

        self.start(record)
        run, now = self._runs[record["cell"]], int(1000 * time.time())
        metrics = [Metric("live_loss", total / t, now, t) for t, total in curve if t > run.drawn_to]
        step = min(int(share * record["config"]["horizon"]), record["config"]["horizon"] - 1)
        self._client.log_batch(run.id, [*metrics, Metric("progress", share, now, step)])
        run.drawn_to = max(run.drawn_to, curve[-1][0])

    def fail(self, record: Record, cause: str) -> None:
        run = self._child(record)
        self._tag(run, "pbco.cause", cause[:4000])
        self._set_status(run, "FAILED")

    def finish(self, cell: str, status: str = "FINISHED") -> None:
        from pbco_dist.tracking import entries

        parts = self._store.parts(cell)[cell]
        count, known = str(len({instance for part in parts for instance in part.instances})), self._runs.get(cell)
        is_logged = known and known.tags.get("pbco.instances") == count and known.status == status
        if known and is_logged and (not self._is_thorough or self._repository(known).list_artifacts()):
            return
        record, table = self._store.read_cell(parts)
        if known and known.tags.get("pbco.instances", count) != count:
            self.remove(cell)  # its curves are of other instances, and cannot be replaced
        run = self._child(record)
        self._client.log_batch(run.id, entries.final_metrics(record, Curves.of(record, table), run.started))
        self._attach(run, {"results.arrow": to_ipc(table)})
        self._tag(run, "pbco.cause", "")
        self._tag(run, "pbco.instances", count)
        # The duration is then the cell's own play, without the time in which it waited for a worker.
        ended = run.started + math.ceil(1000 * record["seconds"]) if math.isfinite(record["seconds"]) else None
        self._client.set_terminated(run.id, status, ended)
        run.status = status

    def remove(self, cell: str) -> None:
        if cell in self._runs:
            self._client.delete_run(self._runs[cell].id)
            del self._runs[cell]

    def keep_only(self, cells: Container[str]) -> None:
        for cell in [key for key in self._runs if key != _PARENT and key not in cells]:
            self.remove(cell)

    def close(self, status: str, report: dict[str, bytes], superseded: Container[str] | None) -> None:
        """End the parent, and any child that an earlier or interrupted driver left running."""
        for key, run in self._runs.items():
            if key != _PARENT:
                self._set_status(run, "KILLED" if run.status == "RUNNING" else run.status)
                if superseded is not None:
                    self._tag(run, "pbco.version", "older" if key in superseded else "current")
        parent = self._runs[_PARENT]
        if report:  # an outdated figure must not pass for a current one
            for name in set(parent.tags.get("pbco.report", "").split()) - report.keys():
                with contextlib.suppress(Exception):  # not every kind of repository can delete
                    self._repository(parent).delete_artifacts(name)
        self._attach(parent, report)
        if report:
            self._tag(parent, "pbco.report", " ".join(report)[:4000])
        self._set_status(parent, status)

    def _search(self) -> Iterator[Any]:
        """This store's runs, oldest first."""
        query, token = f"tags.`pbco.store` = '{self._store_tag}'", None
        while True:
            page = self._client.search_runs(
                [self.experiment], query, max_results=200, order_by=["attributes.start_time ASC"], page_token=token
            )
            yield from page
            if not (token := page.token):
                return

    def _create(self, key: str, name: str, tags: dict[str, str]) -> None:
        run = self._client.create_run(
            self.experiment, tags={"pbco.store": self._store_tag, **tags}, run_name=name[:240]
        )
        self._runs[key] = _Run(run.info.run_id, "RUNNING", run.info.start_time, run.info.artifact_uri, tags, set())

    def _child(self, record: Record) -> _Run:
        from pbco_dist.tracking import entries

        cell = record["cell"]
        if cell not in self._runs:
            tags = {"pbco.cell": cell, "pbco.version": "current", _PARENT_TAG: self._runs[_PARENT].id}
            self._create(cell, record["labels"]["cell"], tags | entries.source_tags(record))
        run = self._runs[cell]
        # A param can never change, and some can without changing the cell: a table's path, for one.
        if params := [param for param in entries.params(record) if param.key not in run.params]:
            self._client.log_inputs(run.id, [entries.dataset(record)])
            self._client.log_batch(run.id, params=params)
            run.params.update(param.key for param in params)
        return run

    def _tag(self, run: _Run, key: str, value: str) -> None:
        if run.tags.get(key, "") != value:
            self._client.set_tag(run.id, key, value)
            run.tags[key] = value

    def _set_status(self, run: _Run, status: str) -> None:
        if run.status != status:
            if status == "RUNNING":
                self._client.update_run(run.id, status)
            else:
                self._client.set_terminated(run.id, status)
            run.status = status

    def _attach(self, run: _Run, files: dict[str, bytes]) -> None:
        if files:
            with tempfile.TemporaryDirectory() as folder:
                for name, content in files.items():
                    Path(folder, name).write_bytes(content)
                self._repository(run).log_artifacts(folder)

    def _repository(self, run: _Run) -> Any:
        """The client's own remembers a run's place by its id, which a copied output shares with its original."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        return get_artifact_repository(run.artifacts, tracking_uri=self.uri)
