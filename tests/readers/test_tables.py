"""Files as people have them give the clean file's numbers, or a message that names the cause."""

import datetime as dt
import gzip
import io

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest
from helpers import cell_of, outcome_of

from pbco_dist import InputError
from pbco_dist.lab.adversaries.table import Table
from pbco_dist.lab.games.opponent import Opponent
from pbco_dist.serving.learner import from_bytes

ROWS = [
    ["id", "Größe", "town", "day", "rooms", "price"],
    ["1", "54.5", "Köln", "2024-01-15", "2", "1200.5"],
    ["2", "80.25", "Paris", "2024-02-03", "3", "2100"],
    ["3", "33", "Köln", "2024-03-20", "", "800.75"],
    ["4", "120.125", "Málaga", "2024-04-01", "5", "3050"],
    ["5", "61", "Paris", "2024-05-30", "2", "1725.25"],
    ["6", "47.5", "Köln", "2024-06-13", "1", "990"],
    ["7", "99", "Málaga", "2024-07-04", "4", "2500.5"],
    ["8", "72", "Paris", "2024-08-22", "3", "1999"],
]


def text(separator=",", end="\n", change=lambda cell: cell):
    return "".join(separator.join(map(change, row)) + end for row in ROWS)


def columnar(write):
    buffer = io.BytesIO()
    write(pyarrow.csv.read_csv(io.BytesIO(text().encode())), buffer)
    return buffer.getvalue()


def dated(form):
    return text(";", change=lambda cell: dt.date.fromisoformat(cell).strftime(form) if "-" in cell else cell)


def read(tmp_path, content, name="table.csv", target="price", **options):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Table(path=str(path), target=target, **options).dataset()


FORMS = {
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "windows code page": text().encode("cp1252"),
    "mac code page and line ends": text(end="\r").encode("mac_roman"),
    "semicolons and decimal commas": text(";", change=lambda cell: cell.replace(".", ",")),
    "quoted decimal commas": text(change=lambda cell: '"' + cell.replace(".", ",") + '"'),
    "declared separator": "sep=|\n" + text("|"),
    "title": "Flats, by price,,,,,\nExported today\n\n" + text(),
    "title that names the target": "Report,price,,,,\n" + text(),
    "empty rows": text(end="\n\n,,,,,\n"),
    "windows line ends": text(end="\r\n"),
    "trailing separators": text(end=",\n"),
    "spaces": text(" , "),
    "upper case": text().upper(),
    "missing as NA": text(change=lambda cell: cell or "N/A"),
    "total and note": text() + "Total,,,,,14366\nSource: a survey\n",
    "currency and thousands": text().replace("1200.5", '"$1,200.50"').replace("2100", '"$2,100.00"'),
    "day first": dated("%d.%m.%Y"),
    "month first": dated("%m/%d/%y"),
    "named months": dated("%d %b %Y"),
    "parquet": columnar(pyarrow.parquet.write_table),
    "arrow": columnar(pyarrow.feather.write_feather),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_ordinary_form_gives_the_clean_files_numbers(form, tmp_path):
    clean, found = read(tmp_path, text(), "clean.csv"), read(tmp_path, FORMS[form])
    for ours, expected in zip(found.arrays, clean.arrays, strict=True):
        np.testing.assert_array_equal(ours, expected)
    shared = "learner=newton adversary=table adversary.target=price adversary.path="
    assert cell_of(f"{shared}{tmp_path}/table.csv").id == cell_of(f"{shared}{tmp_path}/clean.csv").id


def test_the_clean_file_is_read_rightly_and_explained(tmp_path):
    dataset = read(tmp_path, gzip.compress(text().encode()), "table.csv.gz")
    contexts, targets = dataset.arrays
    sizes = np.array([float(row[1]) for row in ROWS[1:]])
    assert targets.tolist() == [float(row[5]) for row in ROWS[1:]]
    assert contexts[:, 0].tolist() == [1] * 8 and contexts[:, 1] == pytest.approx((sizes - sizes.mean()) / sizes.std())
    notes = "\n".join(dataset.notes)
    for remark in ("Dropped 'id': an id", "'town': 3 categories", "'day': a date", "1 missing cell(s) filled"):
        assert remark in notes


def test_the_target_has_no_say_in_the_contexts(tmp_path):
    other = read(tmp_path, text().replace("3050", "-7"), "other.csv")
    np.testing.assert_array_equal(other.arrays[0], read(tmp_path, text()).arrays[0])
    assert other.digest != read(tmp_path, text()).digest


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('x,price\n"1,234",1\n"2,500",2\n', r"'x', line 2: '1,234' .* adversary.decimal"),
        ("x;price\n1.234;1\n2.500;2\n", "adversary.decimal"),
        ("day,price\n01/02/2024,1\n03/04/2024,2\n", "line 2: '01/02/2024' .* adversary.date_order"),
        (text().replace("80.25", "8O.25"), "'Größe', line 3: '8O.25' is not a number"),
        (text().replace("2024-02-03", "2024-02-31"), "line 3: '2024-02-31' is not a date"),
        (text().replace("2100", "ask"), "'price', line 3: 'ask' is not a number"),
        (text().replace("80.25", "inf"), "line 3: 'inf' is too large"),
        (text().replace("80.25", "80,25"), "line 3 has 7 cells, and the header 6"),
        (text().replace("Paris", '"Paris', 1), "cells"),
        (text().replace("price", "prize"), "no single column 'price'. Did you mean 'prize'"),
        (text().replace("rooms", "price"), "2 columns are named 'price'"),
        (text().encode().replace(b"Paris", b"Par\xeds", 1), "line 3 has a byte that is not UTF-8"),
        ("x,price\n", "no rows"),
        ("", "no table"),
        ("x,price\n1,5\n2,5\n", "the same in every row"),
        ("x,price\n1,4\n1,5\n", "no column beside the target"),
        (b"PK\x03\x04 a workbook", "Save the sheet as CSV"),
        (b"PAR1 and no more", "cannot read"),
        pytest.param("x,price\n" + "1,2\n" * 2_000_001, "limits are 2,000,000 rows", id="rows"),
        pytest.param(
            ",".join(map(str, range(1001))) + ",price\n" + "1," * 1001 + "1\n" + "2," * 1001 + "2\n",
            "limits are 1,000 features",
            id="features",
        ),
    ],
)
def test_an_unclear_file_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_unclear(tmp_path):
    content = "day;code;price\n01/02/2024;1;1,234\n03/01/2024;2;2,500\n"
    dataset = read(tmp_path, content, decimal="point", date_order="dmy", categories=["CODE"])
    assert dataset.arrays[1].tolist() == [1234, 2500] and dataset.arrays[0][0, 1] > 0
    assert "'code': 2 categories" in "".join(dataset.notes)
    dataset = read(tmp_path, content, decimal="comma", date_order="mdy", drop=["code"])
    assert dataset.arrays[1].tolist() == [1.234, 2.5] and dataset.arrays[0][0, 1] < 0


def test_rows_are_shuffled_by_instance_or_kept_in_order(tmp_path):
    targets = read(tmp_path, text()).arrays[1].tolist()

    def played(shuffle):
        cell = cell_of(
            f"adversary=table adversary.path={tmp_path}/table.csv adversary.target=price adversary.shuffle={shuffle}"
        )
        opponent = Opponent(cell.problem, cell.problem.adversary.data(), range(2))
        return np.hstack([opponent.commit(count).targets for count in (3, 13)]).tolist()

    assert played(False) == [targets * 2] * 2
    first, second = played(True)
    assert first != second and first[:8] != first[8:] and sorted(first[:8]) == sorted(first[8:]) == sorted(targets)


def test_a_kept_learner_takes_raw_rows_and_plays_in_the_targets_units(tmp_path):
    dataset = read(tmp_path, text())
    overrides = f"learner=newton adversary=table adversary.path={tmp_path}/table.csv adversary.target=price instances=1"
    learner = from_bytes(outcome_of(overrides, keep_learners=True).learners[0], "the learner")
    for row, context in zip(ROWS[1:], dataset.arrays[0], strict=True):
        assert learner.predict(dict(zip(ROWS[0], row, strict=True))) == pytest.approx(learner.predict(context))
    typed = {"größe": 80.25, "TOWN": "paris", "day": dt.date(2024, 2, 3), "rooms": 3}
    assert learner.predict(typed) == pytest.approx(2100, rel=0.05)
    assert 800 < learner.act({**typed, "TOWN": "unseen", "rooms": None}).action <= 3050
    with pytest.raises(InputError, match="lacks the column 'rooms'"):
        learner.predict({"größe": 1, "town": "", "day": None})
    with pytest.raises(InputError, match="should hold a number"):
        learner.predict({**typed, "rooms": "many"})


def test_arrows_own_types(tmp_path):
    table = pa.table(
        {
            "flag": [True, False, None, True],
            "kind": pa.array(["a", "b", "a", "b"]).dictionary_encode(),
            "at": [dt.datetime(2024, 1, 1, hour, tzinfo=dt.UTC) for hour in (1, 5, 9, 22)],
            "nested": [[1], [2], [], None],
            "size": [1.0, float("nan"), 3.0, None],
            "price": [1, 2, 3, 4],
        }
    )
    pyarrow.parquet.write_table(table, tmp_path / "t.parquet")
    columns = Table(path=str(tmp_path / "t.parquet"), target="price").dataset().encoder.columns
    assert [(column.kind, column.width) for column in columns] == [
        ("category", 2),
        ("category", 1),
        ("date", 3),
        ("number", 2),
    ]
