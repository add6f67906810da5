"""The report: one self-contained page, with its figures and tables as files beside it."""

import base64
import contextlib
import csv
import functools
import hashlib
import io
import itertools
import json
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pbco_dist.core.errors import InputError, describe
from pbco_dist.core.spec import digest
from pbco_dist.lab.analysis import comparing, rows
from pbco_dist.lab.analysis.answers import answers
from pbco_dist.lab.analysis.curves import Curves, by_problem, read_curves, rivals
from pbco_dist.lab.analysis.stats import Row
from pbco_dist.lab.analysis.words import show, show_estimate
from pbco_dist.lab.games.outcome import TRAFFIC
from pbco_dist.lab.store.folder import StorageError
from pbco_dist.lab.store.rows import package_versions
from pbco_dist.lab.store.store import Part, Store

_MOST_ROWS = 1000
_CONTENTS = "report/contents.json"
_OUR_FILES = re.compile(
    r"report/((paper|regret|by|trace|metrics|ranking|late)[\w.-]*\.(png|pdf)|(summary|exponents|comparisons)\.(csv|parquet))"
)
# In MLflow's preview a link to a part of the page does nothing.
_JUMPER = "if (event.target.hash) { document.querySelector(event.target.hash).scrollIntoView(); return false }"
_HERE = Path(__file__).parent


class Report(NamedTuple):
    files: dict[str, bytes]
    source: str  # a digest of all that it was made from
    superseded: list[str]
    cells: list[Curves] | None = None  # if they had to be read


def current_report(store: Store, parts: dict[str, list[Part]] | None = None) -> Report:
    """Reading the cells and drawing take long, so it is written again only if it is outdated or damaged."""
    source = _source(store, parts or store.parts(), False)
    with contextlib.suppress(StorageError, ValueError, KeyError, TypeError):
        contents = json.loads(store.folder.read(_CONTENTS))
        if contents["source"] == source:
            files = {name: store.folder.read(f"report/{name}") for name in contents["checksums"] if "/" not in name}
            if _checksums(files) == contents["checksums"]:
                return Report(files, source, contents["superseded"])
    cells = read_curves(store)
    return Report(write_report(store, cells), source, [cell.id for cell in cells if cell.is_superseded], cells)


def write_report(store: Store, stored: list[Curves], all_versions: bool = False) -> dict[str, bytes]:
    """Write report/ into the store, and return its files by name."""
    from pbco_dist.lab.analysis import figures

    source = _source(store, store.parts(), all_versions, {cell.id: len(cell.instances) for cell in stored})
    cells = [cell for cell in stored if all_versions or not cell.is_superseded]
    summary, exponents = _table(rows.summary_rows(cells)), _table(rows.exponent_rows(cells))
    tables = {"summary": summary, "exponents": exponents, "comparisons": _table(rows.comparison_rows(cells))}
    files, undrawn = _drawn(store, cells)
    images = {name[:-4]: base64.b64encode(content).decode() for name, content in files.items() if name.endswith(".png")}
    for name, table in tables.items():
        if table:
            files[f"{name}.csv"], files[f"{name}.parquet"] = _to_csv(table), _to_parquet(table)
    sorter = " ".join((_HERE / "sort.js").read_text(encoding="utf-8").split())
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string((_HERE / "page.html").read_text(encoding="utf-8")).render(
        sweep=store.marker()["sweep"],
        cells=cells,
        older=[cell for cell in stored if cell.is_superseded],
        all_versions=all_versions,
        partial=[cell for cell in cells if len(cell.instances) < cell.planned],
        failures=store.current_failures(),
        warnings=rows.warnings(cells),
        remarks=rows.remarks(cells),
        has_settings=any(len(same) > 1 for problem in by_problem(cells) for same in rivals(problem)),
        ranking=_leading(summary),
        images=images,
        undrawn=undrawn,
        answers=answers(cells, _rows(exponents)),
        is_late=any(cell.traffic for cell in cells),
        problems=len({cell.problem for cell in cells}),
        most_problems=figures.MOST_PROBLEMS,
        most_rows=_MOST_ROWS,
        has=functools.cache(lambda name: bool(summary) and np.isfinite(summary[name].to_numpy()).any()),
        show=show,
        estimate=show_estimate,
        sorter=sorter,
        jumper=_JUMPER,
        hashes=[base64.b64encode(hashlib.sha256(own.encode()).digest()).decode() for own in (sorter, _JUMPER)],
        **tables,
    )
    files["index.html"] = page.encode()
    for name, content in files.items():
        store.folder.write(f"report/{name}", content)
    for name in store.folder.names("report"):  # an outdated figure must not pass for a current one
        if _OUR_FILES.fullmatch(name) and name.removeprefix("report/") not in files:
            store.folder.remove(name)
    older = [cell.id for cell in stored if cell.is_superseded]
    contents = {"source": source, "checksums": _checksums(files), "superseded": older}
    store.folder.write(_CONTENTS, json.dumps(contents).encode())
    return files


def _table(listed: Iterable[Row]) -> pa.Table:
    """Built in pieces, as a row takes several times less memory in Arrow."""
    left, pieces = iter(listed), []
    while piece := [*itertools.islice(left, _MOST_ROWS)]:
        pieces.append(pa.Table.from_pylist(piece))
    return pa.concat_tables(pieces, promote_options="permissive") if pieces else pa.table({})


def _rows(table: pa.Table) -> Iterator[Row]:
    return (row for batch in table.to_batches() for row in batch.to_pylist())


def _leading(summary: pa.Table) -> list[Row]:
    """If there are too many rows for a page, the best of each problem."""
    best = np.argsort(summary["rank"].to_numpy(), kind="stable")[:_MOST_ROWS] if summary else np.zeros(0, int)
    return summary.take(np.sort(best)).to_pylist()


def _drawn(store: Store, cells: list[Curves]) -> tuple[dict[str, bytes], list[str]]:
    """The figures' files, and why any could not be drawn."""
    from pbco_dist.lab.analysis import by_key, figures, overviews, printing, traces

    def ranking() -> Any:
        gains = comparing.gains_by_learner(cells)
        return len(gains) > 1 and next(iter(gains.values())).shape[2] > 1 and overviews.ranking(gains)

    def against(name: str) -> Any:
        return any(cell.traffic for cell in cells) and printing.draw(cells, name, None, "learner", None, {}, None, 9)

    makers: dict[str, Callable[[], Any]] = {  # each gives a figure, or several by the ends of their names
        "paper": lambda: {"": figures.paper_panels(cells, False), "-tuned": figures.paper_panels(cells, True)},
        "by": lambda: {
            f"-{re.sub(r'[^A-Za-z0-9_.]', '_', key)[:80]}": own for key, own in by_key.key_figures(cells).items()
        },
        "regret": lambda: {f"-{number}": own for number, own in enumerate(figures.regret_curves(cells), 1)},
        "ranking": ranking,
        **{f"late-{name}": functools.partial(against, name) for name in TRAFFIC},
        "metrics": lambda: figures.metric_curves(cells),
        "trace": lambda: traces.trace_figure(store, cells),
    }
    files, undrawn = {}, []
    for name, make in makers.items():
        try:
            for end, figure in (made if isinstance(made := make(), dict) else {"": made}).items():
                for kind in ("png", "pdf") if figure else ():
                    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=110)
                    figure.set_layout_engine("none")  # laid out once
                    files[f"{name}{end}.{kind}"] = buffer.getvalue()
        except InputError:  # these cells do not suit that figure
            pass
        except StorageError:
            raise
        except Exception as error:
            undrawn.append(f"{name}: {describe(error)}")
    return files, undrawn


def _source(store: Store, parts: dict[str, list[Part]], all_versions: bool, read: dict[str, int] | None = None) -> str:
    """A part's name has its checksum. It is empty if a running sweep has stored more games than were `read`."""
    marker = store.marker()
    if read is not None and read != {
        cell: len({i for part in own for i in part.instances}) for cell, own in parts.items()
    }:
        return ""
    games = [part.name for own in parts.values() for part in own], marker.get("current")
    traces = sorted(store.parts(kind="traces"))
    layout = zlib.crc32((_HERE / "page.html").read_bytes())
    return digest([marker["sweep"], games, traces, all_versions, store.failures(), package_versions(), layout])


def _checksums(files: dict[str, bytes]) -> dict[str, int]:
    return {name: zlib.crc32(content) for name, content in files.items()}


def _to_csv(table: pa.Table) -> bytes:
    with io.TextIOWrapper(buffer := io.BytesIO(), "utf-8", newline="", write_through=True) as text:
        writer = csv.writer(text)
        writer.writerow(table.column_names)
        writer.writerows(map(_spreadsheet_cell, row.values()) for row in _rows(table))
        return buffer.getvalue()


def _spreadsheet_cell(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # a spreadsheet would run it as a formula
    return "" if value != value else value


def _to_parquet(table: pa.Table) -> bytes:
    buffer = io.BytesIO()
    pq.write_table(table, buffer)
    return buffer.getvalue()
