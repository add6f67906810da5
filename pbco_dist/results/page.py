"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
import contextlib
import csv
import io
import json
import math
import zlib
from pathlib import Path
from typing import Any

import jinja2
import pyarrow as pa
import pyarrow.parquet as pq

from pbco_dist._spec import digest
from pbco_dist.results import figures, stats
from pbco_dist.results.folder import StorageError
from pbco_dist.results.rows import package_versions
from pbco_dist.results.stats import Curves, Row
from pbco_dist.results.store import Store

_MOST_ROWS = 600
_CONTENTS = "report/contents.json"


def current_report(store: Store, cells: list[Curves]) -> dict[str, bytes]:
    """The report's files. Drawing takes seconds, so they are written again only if outdated or damaged."""
    with contextlib.suppress(StorageError, ValueError, KeyError, TypeError):
        contents = json.loads(store.folder.read(_CONTENTS))
        if contents["source"] == _source(store, cells):
            files = {name: store.folder.read(f"report/{name}") for name in contents["checksums"] if "/" not in name}
            if _checksums(files) == contents["checksums"]:
                return files
    return write_report(store, cells)


def write_report(store: Store, cells: list[Curves]) -> dict[str, bytes]:
    """Write report/ into the store, and return its files by name."""
    source = _source(store, cells)
    tables = {
        "summary": stats.summary_rows(cells),
        "exponents": stats.exponent_rows(cells),
        "comparisons": stats.comparison_rows(cells),
    }
    drawn = {"paper": figures.paper_panels(cells)}
    drawn |= {f"regret-{number}": figure for number, figure in enumerate(figures.regret_curves(cells), 1)}
    files: dict[str, bytes] = {}
    images = {}
    for name, figure in drawn.items():
        if figure is None:
            continue
        for kind in ("png", "pdf"):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, dpi=110)
            figure.set_layout_engine("none")  # laid out once
            files[f"{name}.{kind}"] = buffer.getvalue()
        images[name] = base64.b64encode(files[f"{name}.png"]).decode()
    for name, rows in tables.items():
        if rows:
            files[f"{name}.csv"], files[f"{name}.parquet"] = _to_csv(rows), _to_parquet(rows)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8")).render(
        sweep=store.marker()["sweep"],
        cells=cells,
        partial=[cell for cell in cells if len(cell.instances) < cell.planned],
        failures=store.failures().values(),
        images=images,
        problems=len({cell.problem for cell in cells}),
        most_problems=figures.MOST_PROBLEMS,
        most_rows=_MOST_ROWS,
        has_risk=any(math.isfinite(row["excess_risk"]) for row in tables["summary"]),
        show=stats.show,
        estimate=stats.show_estimate,
        **tables,
    )
    files["index.html"] = page.encode()
    for name, content in files.items():
        store.folder.write(f"report/{name}", content)
    store.folder.write(_CONTENTS, json.dumps({"source": source, "checksums": _checksums(files)}).encode())
    return files


def _source(store: Store, cells: list[Curves]) -> str:
    games = [(cell.id, cell.planned, zlib.crc32(cell.regret.tobytes())) for cell in cells]
    return digest([store.marker()["sweep"], games, store.failures(), package_versions()])


def _checksums(files: dict[str, bytes]) -> dict[str, int]:
    return {name: zlib.crc32(content) for name, content in files.items()}


def _to_csv(rows: list[Row]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([rows[0], *([_spreadsheet_cell(value) for value in row.values()] for row in rows)])
    return text.getvalue().encode()


def _spreadsheet_cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return "" if value != value else value


def _to_parquet(rows: list[Row]) -> bytes:
    buffer = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows), buffer)
    return buffer.getvalue()
