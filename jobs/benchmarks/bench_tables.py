"""Reading a table beside Arrow, refusals under a memory cap, serving a row. Usage: bench_tables.py [limits|rows]"""

import gzip
import json
import resource
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

_CAP = 4_000_000_000


def _measure(reader: str, path: str) -> None:
    """In a process of its own. Imports are left out of the time and of the memory."""
    from pbco_dist import InputError
    from pbco_dist.lab.adversaries.table import Table
    from pbco_dist.readers import dataset  # noqa: F401

    def peak() -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    pa.array([1]).to_numpy()  # Arrow imports pandas on first use
    base, started, matrix, refusal = peak(), time.process_time(), 0, ""
    if reader == "arrow":
        pyarrow.csv.read_csv(path)
    else:
        if reader == "capped":
            resource.setrlimit(resource.RLIMIT_AS, (_CAP, _CAP))
        try:
            matrix = Table(path=path, target="y").data()[0].nbytes
        except InputError as error:
            refusal = str(error)
    print(json.dumps({"cpu": time.process_time() - started, "bytes": peak() - base - matrix, "refusal": refusal}))


def measure(reader: str, path: Path) -> dict[str, Any]:
    return json.loads(
        subprocess.run([sys.executable, __file__, reader, str(path)], check=True, stdout=subprocess.PIPE).stdout
    )


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    columns: dict[str, Any] = {f"x{i}": rng.normal(50, 20, rows).round(3) for i in range(5)}
    columns |= {f"n{i}": rng.integers(0, 10_000, rows) for i in range(2)}
    columns |= {f"label{i}": np.array(["north", "south", "east", "west"])[rng.integers(0, 4, rows)] for i in range(3)}
    columns |= {
        "time": (1_700_000_000 + np.cumsum(rng.integers(0, 40, rows))).astype("datetime64[s]"),
        "y": rng.gamma(9, 9, rows).round(2),
    }
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def speed(folder: Path) -> None:
    for rows in (200_000, 2_000_000):
        write_table(folder / "table.csv", rows)
        theirs, ours = (
            min((measure(reader, folder / "table.csv") for _ in range(2)), key=lambda own: own["cpu"])
            for reader in ("arrow", "ours")
        )
        assert not ours["refusal"], ours
        print(
            f"{rows:,} rows: {ours['cpu']:.2f} s of CPU, {ours['cpu'] / theirs['cpu']:.1f}x Arrow's; "
            f"{ours['bytes'] / 1e6:.0f} MB beside the features, {ours['bytes'] / theirs['bytes']:.1f}x"
        )


def rows(folder: Path) -> None:
    from pbco_dist import make_learner
    from pbco_dist.lab.adversaries.table import Table

    write_table(path := folder / "table.csv", 5000)
    table, encoder = pyarrow.csv.read_csv(path).drop_columns("y"), Table(path=str(path), target="y").dataset().encoder
    actions, some = np.random.default_rng(0).uniform(-1, 1, len(table)), table.to_pylist()
    learner = make_learner("auto").fit(table, actions, np.abs(actions - np.asarray(table["x0"]) / 100))
    ways: dict[str, Any] = {
        "json.dumps": lambda row: json.dumps(row, default=str),
        "a file's schema": encoder.encode_row,
        "auto's act": lambda row: learner.discard(learner.act(row)),
        "auto's predict": learner.predict,
    }
    times = {name: min(timeit.repeat(lambda way=way: [*map(way, some)], number=1)) for name, way in ways.items()}  # type: ignore[misc]
    for name, seconds in times.items():
        print(f"{name}: {seconds / len(some) * 1e6:.1f} µs a row, {seconds / times['json.dumps']:.1f}x json.dumps")


def limits(folder: Path) -> None:
    labels = "".join(f"{','.join([str(row % 33) + 'z'] * 4)},{row}\n" for row in range(1000))
    texts = {
        "rows": "x,y\n" + "1,2\n" * 20_000_000,
        "cells": "x," * 39 + "y\n" + ("1," * 39 + "2\n") * 1_000_000,
        "columns": "x," * 50_000 + "y\n" + "1," * 50_000 + "2\n",
        "rows × features": "a,b,c,d,y\n" + labels * 1500,
        "JSON keys": "".join(f'{{"k{row}": 1, "y": {row}}}\n' for row in range(200_000)),
    }
    for name, text in texts.items():
        (folder / name).write_text(text)
    (folder / "unpacked bytes").write_bytes(gzip.compress(b"x,y\n") + gzip.compress(b"1" * 50_000_000) * 200)
    pq.write_table(pa.table({"x": pa.repeat(1, 30_000_000), "y": pa.repeat(2, 30_000_000)}), folder / "Parquet rows")
    long = pa.DictionaryArray.from_arrays(np.zeros(1_000_000, np.int32), ["x" * 100_000])
    pq.write_table(
        pa.table({"x": long, "y": np.arange(1_000_000)}),
        folder / "Parquet text",
        store_schema=False,
        write_statistics=False,
    )
    for path in sorted(folder.iterdir()):
        found = measure("capped", path)
        assert "limit" in found["refusal"], found
        print(f"{path.name}: refused in {found['cpu']:.1f} s and {found['bytes'] / 1e6:.0f} MB")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        _measure(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            {"limits": limits, "rows": rows, "": speed}["".join(sys.argv[1:])](Path(scratch))
