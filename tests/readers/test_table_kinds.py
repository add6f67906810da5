"""What tools export: each kind of file gets the right result, or a message that names the cause and the key."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from flaky_s3 import flaky_s3

from pbco_dist import InputError, simulate
from pbco_dist.lab.adversaries.table import Table

LOADS = [7, 31, 12, 55, 23, 48, 3, 39, 18, 60, 27, 44]
TARGETS = [round(9.5 + 0.7 * load + 3 * (load % 4), 2) for load in LOADS]
FRAME = pd.DataFrame({"host": list("abc") * 4, "load": LOADS, "y": TARGETS})
CLEAN = FRAME.to_csv(index=False)
LINES = CLEAN.splitlines(keepends=True)
MOMENTS = [dt.datetime(2025, 5, 13, 2, 7, 11) + dt.timedelta(hours=7 * i, minutes=i) for i in range(12)]


@pytest.fixture
def read(tmp_path):
    def reader(content, target="y", **keys):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.DAT"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Table(path=str(path), target=target, **keys).dataset()

    return reader


def with_column(cells, name="x", separator=","):
    return pd.DataFrame({name: (list(cells) * 12)[:12], "y": TARGETS}).to_csv(index=False, sep=separator)


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(**files):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return written(write)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return written(book.save)


ROWS = [list(FRAME.columns), *FRAME.to_numpy().tolist()]
SUMS = (sum(TARGETS[:6]), sum(TARGETS[6:]))
SAME = {
    "xz": lzma.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(**{"README.md": "hello", "t.CSV": CLEAN}),
    "xlsx": workbook([["notes"]], [["A title"], [], *ROWS]),
    "json lines": gzip.compress(FRAME.to_json(orient="records", lines=True).encode()),
    "write.table": '"host" "load" "y"\n'
    + "".join(f'"{i + 1}" "{h}" {x} {y}\n' for i, (h, x, y) in enumerate(ROWS[1:])),
    "write.table with empty last cells": '"host"\t"load"\t"y"\t"note"\n'
    + "".join(f'"{i}"\t"{h}"\t{x}\t{y}\t\n' for i, (h, x, y) in enumerate(ROWS[1:])),
    "separator after each row": LINES[0] + "".join(line.replace("\n", ",\n") for line in LINES[1:]),
    "aligned": FRAME.to_string(index=False),
    "psql": " host | load | y\n------+------+---\n" + "".join(LINES[1:]).replace(",", " | ") + "(12 rows)\n",
    "markdown": "|host|load|y|\n|---|---|---|\n" + "".join(f"|{h}|{x}|{y}|\n" for h, x, y in ROWS[1:]),
    "savetxt": "# " + CLEAN,
    "single quotes": re.sub(r"([a-z]+)", r"'\1'", CLEAN),
    "backslash quotes": CLEAN.replace("a,", r'"say \"a\", ok",'),
    "line ends in cells": CLEAN.replace("b,", '"two\nlines",'),
    "row of units": LINES[0] + ",req/s,ms\n" + "".join(LINES[1:]),
    "header again": "".join(LINES[:5] + LINES[:1] + LINES[5:]),
    "load tester's total": CLEAN + f"Aggregated,{sum(LOADS)},31.5\n",
    "unlabelled total": CLEAN + f",{sum(LOADS)},{sum(SUMS):.2f}\n",
    "subtotals": "".join(LINES[:7])
    + f"a Total,1,{SUMS[0]:.2f}\n"
    + "".join(LINES[7:])
    + f"b Total,1,{SUMS[1]:.2f}\nGrand Total,2,{sum(SUMS):.2f}\n",
    "mean and max below": CLEAN + f"Mean,1,{np.mean(TARGETS):.2f}\nMax,2,{max(TARGETS)}\n",
    "sum is a label": CLEAN.replace("c,", "sum,"),
    "total is a label": CLEAN.replace("c,", "total,"),
    "colours": re.sub("(?m)^([abc]),", r"#ff000\1,", CLEAN),
    "addresses": re.sub("(?m)^([abc]),", lambda found: f"192.168.100.{ord(found[1]) + 9},", CLEAN),
    "units in the target": LINES[0] + "".join(line.replace("\n", " ms\n") for line in LINES[1:]),
}


@pytest.mark.parametrize("form", SAME)
def test_each_kind_of_file_gives_the_clean_files_numbers_and_accounts_for_its_lines(form, read):
    found = read(SAME[form])
    assert found.digest == read(CLEAN).digest
    total, *parts = map(
        int, re.findall(r"\d+", next(note for note in found.notes if re.match(r"Read \d+ lines", note)))
    )
    assert total == sum(parts) and parts[0] == 12 and f"from {min(TARGETS)} to {max(TARGETS):g}" in "".join(found.notes)
    assert not isinstance(SAME[form], str) or total == len(SAME[form].splitlines())


@pytest.mark.parametrize(
    ("content", "message", "keys"),
    [
        (CLEAN.replace("b,23", '"b,23'), "line 6 opens a quote.*quote=none", {"quote": "none"}),
        (CLEAN.replace("b,31", '"b,31').replace("b,23", 'b",23'), "line 3 closes in line 6", {"quote": "none"}),
        (CLEAN + "# b,1,2.5\n", "line 14 begins with #.*comment='#'", {"comment": "#"}),
        (with_column(f"25-04-{day}" for day in range(13, 25)), "year or the day first", {"date_order": "ymd"}),
        (with_column(["0.1", "+Inf"]), "adversary.categories", {"categories": "x"}),
        (workbook(ROWS, ROWS), "adversary.sheet", {"sheet": "Sheet1"}),
        ("x,y\n" + "".join(f'"{i},5",1.{i:02}3\n' for i in range(12)), "adversary.decimal", {"decimal": "point"}),
        ("".join(f"{x},{y}\n" for _, x, y in ROWS[1:]), "no header", None),
        (CLEAN.replace("b,23,", "23,"), "line 6 has 2 cells", None),
        (CLEAN.replace("a,7,", '"a\nb",7,').replace("b,23,", "b,2e,"), "line 7: '2e'", None),
        ('{"y": 1}\n{"y": "a"}\n', "line 2: 'a' is not a number", None),
        (zipped(a=CLEAN, b=CLEAN), "one table", None),
        (
            written(lambda file: pq.write_table(pa.table({"x": [1, 2], "y": [[1], [2]]}), file)),
            "one number a row",
            None,
        ),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else str(value)[:25],
)
def test_an_ambiguous_file_names_its_cause_and_the_key_settles_it(content, message, keys, read):
    with pytest.raises(InputError, match=message):
        read(content)
    assert keys is None or len(read(content, **keys).arrays[1]) == 12


def test_a_data_row_is_never_taken_for_the_header(read):
    rows = "".join(f"{i},{x},{y}\n" for i, (_, x, y) in enumerate(ROWS[1:]))
    assert read(",load,55\n" + rows, "55").arrays[1].tolist() == TARGETS
    with pytest.raises(InputError, match="no header"):
        read(rows, "55")


def test_text_may_be_left_off_a_rows_end(read):
    found = read("load,y,note\n" + "".join(f"{x},{y}{',retry' * (h == 'a')}\n" for h, x, y in ROWS[1:]))
    assert found.arrays[1].tolist() == TARGETS and found.encoder.columns[1].levels == ["", "retry"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12ms", "1.5 s", "2min", "300µs"], [0.012, 1.5, 120, 0.0003]),
        (["4 KB", "1.5MiB", "2 GB", "7 B"], [4e3, 1.5 * 2**20, 2e9, 7]),
        (["41.0 W", "3.5 W", "1,200.5 W"], [41, 3.5, 1200.5]),
        (["0 days 00:04:47", "1 days 02:00:00.250000", "-1 days +23:59:00"], [287, 93600.25, -60]),
        (["02:41", "47:20", "1:00:05"], [161, 2840, 3605]),
        (["1h2m3s", "45.5s", "PT1M30S"], [3723, 45.5, 90]),
        (["$1,000", "$6,565"], [1000, 6565]),
        (["(1,200.50)", "12.5%", "−3"], [-1200.5, 0.125, -3]),
    ],
)
def test_amounts_as_features_as_targets_and_in_raw_rows(cells, values, read):
    expected, found = (values * 12)[:12], read(with_column(cells))
    assert read(with_column(cells), "x").arrays[1] == pytest.approx(expected)
    assert found.arrays[0] == pytest.approx(read(with_column(values)).arrays[0])
    assert found.encoder.encode_row({"x": cells[1]}) == pytest.approx(found.arrays[0][1])


@pytest.mark.parametrize(
    ("form", "hours"),
    [
        ("%Y-%m-%d %H:%M:%S.00+00", 0),
        ("%Y-%m-%d %H:%M:%S GMT", 0),
        ("%Y-%m-%d %H:%M:%S CEST", 2),
        ("%Y-%m-%d %H:%M:%S,000", 0),
        ("%a, %d %b %Y %H:%M:%S GMT", 0),
        ("%d/%b/%Y:%H:%M:%S -0700", -7),
        ("%Y-%m-%dT%H:%M:%S+05:30[Asia/Kolkata]", 5.5),
        ("%Y%m%dT%H%M%SZ", 0),
        ("%a %b %d %H:%M:%S UTC %Y", 0),
        ("%m/%d/%Y %I:%M:%S %p", 0),
        (1, 0),
        (1000, 0),
    ],
)
def test_timestamps_in_every_common_form(form, hours, read):
    local = [moment + dt.timedelta(hours=hours) for moment in MOMENTS]
    cells = [
        own.strftime(form) if isinstance(form, str) else int(own.replace(tzinfo=dt.UTC).timestamp()) * form
        for own in local
    ]
    found = read(with_column(cells, "time"))
    assert found.digest == read(with_column(MOMENTS, "time")).digest and found.encoder.columns[0].periods == [1]
    assert found.encoder.encode_row({"time": cells[3]}) == pytest.approx(found.arrays[0][3])


@pytest.mark.parametrize(
    ("name", "cells", "kind", "width"),
    [
        ("month", ["2023-01", "2023-02", "2023-03"], "date", 3),
        ("date", [20231220, 20231223, 20231227], "date", 1),
        ("python", ["3.9", "3.10", "3.1", "3.11"], "category", 3),
        ("python", ["3.10.12", "3.11.4", "3.9.18"], "category", 2),
        ("appVersion", ["1.2", "1.3", "2.5"], "category", 2),
        ("extraversion", ["1.2", "1.3", "2.5"], "number", 1),
        ("responseCode", [200, 404, 503], "category", 2),
        ("network", ["3G", "4G", "5G"], "category", 2),
        ("compression", ["none", "", "gzip"], "category", 2),
        ("region", ["NA", "", "EU"], "category", 2),
        ("NO", LOADS, "number", 1),
        ("bytes", [1710378309 + load for load in LOADS], "number", 1),
    ],
)
def test_what_a_column_is_taken_for(name, cells, kind, width, read):
    found = read(with_column(cells, name))
    assert [(column.kind, column.width) for column in found.encoder.columns] == [(kind, width)]
    for cell, context in zip(cells, found.arrays[0], strict=False):
        assert found.encoder.encode_row({name: cell}) == pytest.approx(context)


def test_repeated_names_dictionaries_and_lists(read):
    assert [column.name for column in read(CLEAN.replace("host", "load")).encoder.columns] == ["load", "load.1"]
    vectors = np.random.default_rng(0).random((12, 3))
    table = pa.table({"kind": pa.array([10, 20, 5] * 4).dictionary_encode(), "v": vectors.tolist(), "y": TARGETS})
    found = read(written(lambda file: pq.write_table(table, file)))
    assert [column.width for column in found.encoder.columns] == [2, 1, 1, 1]
    assert found.arrays[0][:, 3:] == pytest.approx((vectors - vectors.mean(axis=0)) / vectors.std(axis=0))
    assert found.encoder.encode_row({"kind": 20, "v": vectors[1]}) == pytest.approx(found.arrays[0][1])


def test_a_wild_target_is_named_and_a_wild_feature_does_not_break_the_comparator(read, tmp_path):
    assert re.search(
        r"line 6: '9e6'.*adversary.action_range", read(CLEAN.replace(f",{TARGETS[4]}", ",9e6")).wild_target
    )
    x = np.random.default_rng(0).normal(size=200)
    frame = pd.DataFrame({"x": np.where(np.arange(200) == 9, 1e6, x), "y": 50 + 9 * x})
    results = simulate(
        learner="newton", adversary={"name": "table", "path": frame, "target": "y"}, instances=1, workers=0
    )
    assert results.table["regret"][-1].as_py() > 0 and "row 10" in "".join(results.notes)


def test_folders_uris_and_tables_in_memory_give_the_files_cell(read, tmp_path):
    def cell(path):
        adversary = {"name": "table", "path": path, "target": "y"}
        return simulate(learner="zero", adversary=adversary, horizon=5, instances=1, workers=0).table["cell"][0].as_py()

    (tmp_path / "t.csv").write_text(CLEAN)
    (parts := tmp_path / "parts").mkdir()
    (parts / "_SUCCESS").touch()
    for number, rows in ((2, FRAME[:5]), (10, FRAME[5:])):
        rows.to_parquet(parts / f"part-{number}.parquet", index=False)
    with flaky_s3() as s3:
        files, place = pa.fs.FileSystem.from_uri(s3.uri("t.csv"))
        with files.open_output_stream(place) as file:
            file.write(CLEAN.encode())
        sources = (parts, s3.uri("t.csv"), FRAME, pl.from_pandas(FRAME), pa.table(FRAME))
        assert {cell(source) for source in sources} == {cell(tmp_path / "t.csv")}


def test_a_dropped_column_is_never_loaded(read):
    content = bytearray(written(lambda file: pq.write_table(pa.table(FRAME), file, compression="none")))
    start = pq.ParquetFile(io.BytesIO(content)).metadata.row_group(0).column(0).dictionary_page_offset
    content[start : start + 20] = b"\xff" * 20
    assert read(bytes(content), drop="host").arrays[1].tolist() == TARGETS
    with pytest.raises(InputError, match="cannot read"):
        read(bytes(content))
