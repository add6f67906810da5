"""What spreadsheets, JSON writers, data lakes and dashboards export: the right table, or a message with the cause."""

import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from test_table_kinds import CLEAN, FRAME, LOADS, MOMENTS, ROWS, TARGETS, read, with_column, workbook, written, zipped

from pbco_dist import InputError
from pbco_dist.cli.log_file import read_log
from pbco_dist.lab.adversaries.files import forget_tables, hold
from pbco_dist.lab.adversaries.table import Table
from pbco_dist.readers import vowpal_text
from pbco_dist.readers.raw import Request

__all__ = ["read"]

HEADER, *DATA = ROWS
RECORDS = FRAME.to_dict("records")
BY_HOST = sorted(DATA, key=lambda row: row[0])
NESTED = pa.table({"host": FRAME.host, "req": [{"load": load} for load in LOADS], "y": TARGETS})


def sheet(rows, change=lambda sheet: None, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    change(book.active)
    return written(book.save)


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def parquet(table, **options):
    return written(lambda file: pq.write_table(table, file, **options))


def notes(found):
    return "\n".join(found.notes)


def in_memory(frame, **keys):
    try:
        return Table(path=hold(frame), target="y", **keys).dataset()
    finally:
        forget_tables()


def averaged(rows, label):
    return [*rows, [label, None, np.mean([row[2] for row in rows])]]


SAME = {
    "sum, average and count": sheet(
        [*ROWS, [], ["Sum", None, sum(TARGETS)], ["Average", None, np.mean(TARGETS)], ["Count", None, 12]]
    ),
    "averages of groups": sheet(
        [
            HEADER,
            *averaged(DATA[:5], "first Average"),
            *averaged(DATA[5:], "second Average"),
            ["Grand Average", None, np.mean(TARGETS)],
        ]
    ),
    "total on top": sheet([HEADER, ["Total", sum(LOADS), sum(TARGETS)], *DATA]),
    "target under a merged name": sheet([["host", "Results"], [None, "load", "y"], *DATA], merged=("A1:A2", "B1:C1")),
    "merged target": sheet([["Inputs", None, "y"], ["host", "load"], *DATA], merged=("A1:B1", "C1:C2")),
    "merged names": sheet([["host", "load", "Result"], [None, None, "y"], *DATA], merged=("A1:A2", "B1:B2")),
    "notes aside": sheet([[*HEADER, None, "VAT", 0.19], [*DATA[0], None, "mean", 31.2], *DATA[1:]]),
    "a dictionary sheet": workbook([["column", "meaning"], ["y", "the cost"], ["load", "requests"]], ROWS),
    "a number in quotes": lines([*RECORDS[:5], {**RECORDS[5], "load": str(LOADS[5])}, *RECORDS[6:]]),
    "mixed lists": lines({**record, "args": [1, "a"]} for record in RECORDS),
    "a banner": "Starting server\n" + lines(RECORDS),
    "an array": json.dumps(RECORDS, indent=1),
    "an answer with rows": json.dumps({"count": 12, "rows": RECORDS}),
    **{f"pandas' {form}": FRAME.to_json(orient=form) for form in ("columns", "index", "split")},
    "deltas": parquet(pa.table(FRAME), use_dictionary=False, column_encoding={"host": "DELTA_BYTE_ARRAY"}),
    "a repeated index": written(FRAME.set_axis([*range(6)] * 2).to_parquet),
    "a repeated index as text": FRAME.set_axis([*range(6)] * 2).to_csv(),
}


@pytest.mark.parametrize("form", SAME)
def test_each_export_gives_the_clean_files_columns_and_numbers(form, read):
    found = read(SAME[form])
    assert found.digest == read(CLEAN).digest and [own.name for own in found.encoder.columns] == ["host", "load"]


def test_labels_that_are_merged_downwards_hold_in_each_row(read):
    rows = [HEADER, *([host if row % 4 == 0 else None, *rest] for row, (host, *rest) in enumerate(BY_HOST))]
    assert read(sheet(rows, merged=("A2:A5", "A6:A9", "A10:A13"))).digest == read(sheet([HEADER, *BY_HOST])).digest


def test_labels_that_name_statistics_stay_data(read):
    rows = [
        [name, load, y]
        for name, (_, load, y) in zip(["min", "max", "mean", "sum", "p99", "p50"] * 2, DATA, strict=True)
    ]
    assert read(sheet([HEADER, *rows])).arrays[1].tolist() == TARGETS


def test_a_name_that_holds_a_statistic_stays_data(read):
    rows = [["Max Baucus" if y == max(TARGETS) else host, load, y] for host, load, y in DATA]
    assert read(sheet([HEADER, *rows])).arrays[1].tolist() == TARGETS


def test_formulas_without_saved_values_are_named(read):
    content = sheet([[*HEADER, "twice"], *([*row, f"=B{line}*2"] for line, row in enumerate(DATA, 2))])
    with pytest.raises(InputError, match=r"column D, 'twice', has 12 formula\(s\) with no saved values"):
        read(content, "twice")

    def saved(values):
        with zipfile.ZipFile(pa.BufferReader(content)) as book:
            files = {
                name: re.sub(rb"<v ?/>|<v></v>", lambda _: next(values), book.read(name)) for name in book.namelist()
            }
        return zipped(**files)

    for own in (content, saved(iter([b"<v>0</v>"] * 12))):
        assert "'twice', has 12 formula(s) with no saved values" in notes(read(own))
    assert read(saved(b"<v>%d</v>" % (2 * load) for load in LOADS), "twice").arrays[1].tolist() == [
        2 * x for x in LOADS
    ]


def test_error_cells_are_missing_and_hidden_rows_are_noted(read):
    def with_cells(cell, change=lambda sheet: None):
        return read(sheet([["x", "y"], *zip([0.1, 0.25, 0.5, cell] * 3, TARGETS, strict=True)], change))

    assert with_cells("#DIV/0!").digest == with_cells(None).digest
    assert "2 hidden row(s)" in notes(with_cells(1, lambda own: own.row_dimensions.group(3, 4, hidden=True)))


@pytest.mark.parametrize(("form", "unit"), [("h:mm:ss", 2_400), ("[h]:mm:ss", 60)])
def test_a_spreadsheets_durations_are_seconds(form, unit, read):
    def formatted(own):
        for cell in own["A"][1:]:
            cell.number_format = form

    found = read(sheet([["x", "y"], *([load * unit / 86_400, y] for _, load, y in DATA)], formatted))
    assert found.digest == read(with_column(load * unit for load in LOADS)).digest
    assert found.encoder.encode_row({"x": pd.Timedelta(seconds=LOADS[1] * unit)}) == pytest.approx(found.arrays[0][1])


def test_json_with_mixed_types_and_damage(read):
    extras = [{"code": 5}, "timeout"] * 6
    content = lines({**record, "extra": extra} for record, extra in zip(RECORDS, extras, strict=True))
    assert read(content, drop="extra").digest == read(CLEAN).digest
    content = lines({**record, "resp": {"ms": load, "ok": True}} for record, load in zip(RECORDS, LOADS, strict=True))
    assert read(content, drop="resp").digest == read(CLEAN).digest
    gaps = (lines([{**RECORDS[0], "load": gap}, *RECORDS[1:]]) for gap in ("", None))
    assert len({read(own).digest for own in gaps}) == 1
    with pytest.raises(InputError, match="line 13 is cut short"):
        read(lines(RECORDS) + '{"host": "a", "lo')


def test_records_in_any_typed_table_become_columns(read):
    clean, frame = read(CLEAN), NESTED.to_pandas()
    files = parquet(NESTED), written(lambda file: pa.feather.write_feather(NESTED, file)), lines(NESTED.to_pylist())
    for found in (*map(read, files), in_memory(frame), in_memory(pl.from_arrow(NESTED))):
        assert found.digest == clean.digest and found.encoder.columns[1].name == "req.load"
        for table in (NESTED, frame, NESTED.to_pylist()):
            assert found.encoder.encode_table(table) == pytest.approx(clean.arrays[0])
    assert read(parquet(NESTED), "req.load").arrays[1].tolist() == LOADS


def test_folders_with_an_empty_part_or_former_versions(tmp_path, read):
    pq.write_table(pa.table(FRAME[:6]), tmp_path / "1.parquet")
    pq.write_table(pa.table(FRAME[6:].assign(load=None)), tmp_path / "2.parquet")
    assert "'load': a number; 6 missing" in notes(Table(path=str(tmp_path), target="y").dataset())
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="_delta_log"):
        Table(path=str(tmp_path), target="y", drop="host").dataset()


def test_pandas_periods_date_index_and_intervals(read):
    months = FRAME.assign(month=pd.period_range("2022-01", periods=12, freq="M"))
    dated, cut = FRAME.set_axis(pd.date_range("2024", periods=12)), FRAME.assign(load=pd.cut(FRAME.load, 3))
    cases = (read(written(months.to_parquet)), months, "date"), (in_memory(dated), dated, "date")
    for found, frame, kind in (*cases, (in_memory(cut), cut, "category")):
        assert [own.kind for own in found.encoder.columns].count(kind) == 1 + (kind == "category")
        assert found.encoder.encode_table(frame) == pytest.approx(found.arrays[0])
        assert found.encoder.encode_row(frame.iloc[3]) == pytest.approx(found.arrays[0][3])
    assert cases[0][0].encoder.encode_row({**RECORDS[2], "month": "2022-03"}) == pytest.approx(cases[0][0].arrays[0][2])


@pytest.mark.parametrize(
    ("name", "cells", "values"),
    [
        ("duration", ["2:55", "13:00", "20:31"], [175, 780, 1231]),
        ("x", ["36 months", "60 months"], [36, 60]),
        ("x", ["1 week", "19 days", "2 weeks"], [7 * 86_400, 19 * 86_400, 14 * 86_400]),
        ("x", ["2 min 5 sec", "49 min", "1 hour 2 minutes"], [125, 2940, 3720]),
        ("x", ["5m", "1m30s", "12m"], [300, 90, 720]),
        ("x", ["USD 12.50", "USD 1,478.25", "$3"], [12.5, 1478.25, 3]),
    ],
)
def test_more_units(name, cells, values, read):
    found = read(with_column(cells, name))
    assert found.digest == read(with_column(values)).digest
    assert found.encoder.encode_table([{name: cell} for cell in cells]) == pytest.approx(found.arrays[0][: len(cells)])


def test_units_that_cannot_be_compared(read):
    for cells, problem in ((["238 Mb/s", "147 MB/s"], "may be in bits"), (["¥446250", "$1478"], "not a number like")):
        for target in "xy":
            with pytest.raises(InputError, match=problem):
                read(with_column(cells), target)
    assert "line 2: '5' has no % sign" in notes(read(with_column(["5", "38%", "20"])))


@pytest.mark.parametrize("form", ["%b %d, %Y @ %H:%M:%S.000", "%B %dth %Y, %H:%M:%S.000", "%d. %b %Y - %H:%M:%S"])
def test_dates_as_dashboards_write_them(form, read):
    assert read(with_column(own.strftime(form) for own in MOMENTS)).digest == read(with_column(MOMENTS)).digest


@pytest.mark.parametrize(
    ("cells", "values", "unit"),
    [
        (["0:09:17", "1:00:00"], [557, 3600], "s"),
        (["2:17", "13:35"], [137, 815], "s"),
        (["6s", "4s"], [6, 4], "s"),
        (["39 threads", "8 threads"], [39, 8], "threads"),
        (["557 ms", "2.675 s"], [0.557, 2.675], "s"),
    ],
)
def test_a_logs_actions_are_read_as_targets_are(cells, values, unit, tmp_path):
    (tmp_path / "log").write_text(with_column(cells, "timeout"))
    found, log = read_log(str(tmp_path / "log"), Request("y"), ["timeout"])
    assert log.actions[:2, 0] == pytest.approx(values) and f"'timeout', a number in {unit}" in notes(found)


def test_vowpal_wabbits_features(tmp_path):
    def log_of(*features):
        rounds = [f"ca {row}:{row % 5}:0.1 | {own}" for row, own in enumerate(features * 6)]
        (tmp_path / "log").write_text("\n".join(["ca pdf 0:10:0.1 | x:1", *rounds]))
        found, _ = read_log(str(tmp_path / "log"), Request(vowpal_text.COST), [vowpal_text.ACTION], vowpal_text.DENSITY)
        assert "Skipped 1 line(s), no action and cost: 1" in notes(found)
        return found.encoder, found.arrays[0][: len(features)]

    for features, rows in {
        ("x:1", "x:2 vip", "x:1"): [{"x": 1}, {"x": 2, "vip": True}, {"x": 1, "vip": None}],
        ("region:us", "region:eu"): [{"region": "us"}, {"region": "eu"}],
        (":1 :5", "a :2 :7"): [{"0": 1, "1": 5}, {"a": 1, 0: 2, 1: 7}],
        ("t=b", "t=a t=b", "t=a"): [{"t": "b"}, {"t": ["a", "b"]}, {"t=a": 1}],
    }.items():
        encoder, contexts = log_of(*features)
        assert encoder.encode_table(rows) == pytest.approx(contexts) and len(np.unique(contexts, axis=0)) == len(
            {*features}
        )
    assert [own.name for own in log_of(":1 :5", "a :2 :7")[0].columns] == ["0", "1", "a"]
