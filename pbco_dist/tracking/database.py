"""The SQLite database that an output keeps for MLflow."""

import contextlib
import re
import sqlite3
import tempfile
from importlib import metadata
from pathlib import Path

from pbco_dist.base.archive import write_atomically
from pbco_dist.base.cache import cache_root

ARTIFACTS = "mlflow-artifacts"


def database_uri(home: Path) -> str:
    return "sqlite:///" + re.sub("[%?#]", lambda sign: f"%{ord(sign[0]):02X}", f"{home}/mlflow.db")


def create(home: Path) -> None:
    """Move the schema in whole: a kill halfway would leave one that MLflow refuses."""
    if not (home / "mlflow.db").exists():
        home.mkdir(parents=True, exist_ok=True)
        write_atomically(home / "mlflow.db", _empty_database())


def _empty_database() -> bytes:
    """MLflow's migrations take seconds, so their result is cached."""
    cached = cache_root() / f"mlflow-{metadata.version('mlflow')}.db"
    with contextlib.suppress(OSError):
        return cached.read_bytes()
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import URL, create_engine

    with tempfile.TemporaryDirectory() as folder:
        engine = create_engine(URL.create("sqlite", database=f"{folder}/mlflow.db"))
        _initialize_tables(engine)
        engine.dispose()
        content = Path(folder, "mlflow.db").read_bytes()
    with contextlib.suppress(OSError):
        write_atomically(cached, content)
    return content


def settle_in(home: Path, store_tag: str) -> None:
    """MLflow keeps absolute paths, so the database of a copied or moved output would write into the old folder."""
    here = (home / ARTIFACTS).as_uri()
    with contextlib.closing(sqlite3.connect(home / "mlflow.db", timeout=30)) as connection, connection:
        for table, column in (("experiments", "artifact_location"), ("runs", "artifact_uri")):
            for row, old in connection.execute(f"SELECT rowid, {column} FROM {table}").fetchall():
                _, marker, rest = (old or "").rpartition(f"/{ARTIFACTS}")
                if marker and old.startswith("file:") and old != here + rest:
                    connection.execute(f"UPDATE {table} SET {column} = ? WHERE rowid = ?", (here + rest, row))
        # Runs of earlier releases lack the tag that the saved view selects by.
        connection.execute(
            "INSERT OR IGNORE INTO tags (key, value, run_uuid) "
            "SELECT 'pbco.version', 'current', run_uuid FROM tags WHERE key = 'pbco.cell'"
        )
        # The oldest run is this output's own. Another output may have been pointed at this database.
        oldest = "SELECT value FROM tags WHERE key = 'pbco.store' ORDER BY rowid LIMIT 1"
        connection.execute(
            f"UPDATE tags SET value = ?1 WHERE key = 'pbco.store' AND value != ?1 AND value = ({oldest})", (store_tag,)
        )
