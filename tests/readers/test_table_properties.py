"""Random tables in random dialects come back, and no damage to a file gives anything but a result or an InputError."""

import csv
import gzip
import io
import itertools

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_table_kinds import FRAME, SAME, written

from pbco_dist import InputError
from pbco_dist.lab.adversaries.files import forget_tables
from pbco_dist.lab.adversaries.table import Table

SEEDED = settings(
    derandomize=True, database=None, deadline=None, max_examples=120, suppress_health_check=list(HealthCheck)
)
LABELS = ["a", "Köln", 'say "hi"', "x, y", "p;q", "two\nlines", "it's", "a|b", "t\tu", "back\\slash"]
FILES = [
    *(content.encode() if isinstance(content, str) else content for content in SAME.values()),
    *(
        written(lambda file, write=write: write(pa.table(FRAME), file))
        for write in (pa.parquet.write_table, pa.feather.write_feather)
    ),
    b"t,size,y\n2024-03-14 01:05:09 CET,4 KB,0:00:14.5\n"
    b"2024-03-15 02:00:00 CET,1 MB,0:01:02\n2024-04-01 00:00:00 CET,,1:00:00\n",
]
_names = itertools.count()


def read(folder, content):
    (path := folder / str(next(_names))).write_bytes(content)
    try:
        return Table(path=str(path), target="y").dataset()
    finally:
        forget_tables()


@SEEDED
@given(
    rows=st.lists(
        st.tuples(st.sampled_from(LABELS), st.integers(-(10**6), 10**6), st.integers(-(10**6), 10**6)), max_size=12
    ),
    separator=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    order=st.permutations(range(3)),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_table_comes_back_from_any_dialect(tmp_path, rows, separator, quoting, end, mark, encoding, order, pack):
    rows = [("a", 150, 250), ("b", -75, 125), ("a", 1, 2), *rows]
    cells = [
        ("label", "x", "y"),
        *((label, *(f"{own / 100:.2f}".replace(".", mark) for own in both)) for label, *both in rows),
    ]
    writer = csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows([row[index] for index in order] for row in cells)
    found, (labels, x, y) = read(tmp_path, pack(text.getvalue().encode(encoding))), zip(*rows, strict=True)
    assert found.arrays[1].tolist() == [own / 100 for own in y]
    assert {column.name: column.width for column in found.encoder.columns} == {"label": len(set(labels)) - 1, "x": 1}
    for label, own, context in zip(labels, x, found.arrays[0], strict=True):
        assert found.encoder.encode_row({"label": label, "x": own / 100}) == pytest.approx(context)


@settings(SEEDED, max_examples=300)
@given(
    content=st.sampled_from(FILES),
    edits=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n", b"#", b"e9", b"\\"]),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_mutated_bytes_give_a_result_or_an_input_error(tmp_path, content, edits):
    for share, removed, inserted in edits:
        place = int(share * len(content))
        content = content[:place] + inserted + content[place + removed :]
    try:
        contexts, targets = read(tmp_path, content).arrays
    except InputError:
        return
    assert np.isfinite(contexts).all() and np.isfinite(targets).all() and len(contexts) == len(targets) > 1
