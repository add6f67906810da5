"""A learner in service sees a value as it was in training, whichever library passes it, or says that it cannot."""

import csv
import datetime as dt
import enum
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from test_table_kinds import read, with_column, workbook, written

from pbco_dist import DataWarning, InputError, Learner, load_learner, make_learner
from pbco_dist.serving.contexts import Contexts

__all__ = ["read"]

Region = enum.Enum("Region", {"us": "us", "EUROPE": "eu"})
Zone = enum.StrEnum("Zone", {"NORTH": "us"})
STAMPS = [1704269700000, 1704402960000, 1704536220000]


@pytest.mark.parametrize(
    ("cells", "given", "keys"),
    [
        (["007", "012", "300"], [12, 12.0, np.int8(12), "12"], {}),
        (["0.50", "1.10", "2.25"], [1.1, np.float32(1.1), "1.1"], {"categories": "id"}),
        (["3.9", "3.10", "3.11"], [3.1], {}),
        (["t", "f"], [False, 0, np.False_, "false"], {}),
        (["True", "False"], [0, 0.0, "no"], {}),
        (["eu", "us", "asia"], [Region.us, Zone.NORTH, b"us", " US ", np.array("us")], {}),
        (["asia", "eu"], [Region.EUROPE], {}),
    ],
)
def test_a_label_is_found_by_what_it_spells(cells, given, keys, read):
    found = read(with_column(cells, "id"), **keys)
    for value in given:
        assert found.encoder.encode_row({"id": value}).tolist() == found.arrays[0][1].tolist()


@pytest.mark.parametrize(
    ("cells", "given"),
    [
        ([0, 1], [True, "true", np.array(1)]),
        (["741 ms", "1002 ms"], [dt.timedelta(milliseconds=1002), "1.002 s", "0:00:01.002", 1002]),
        (["1.741 s", "0.005 s"], [np.timedelta64(5, "ms"), pd.Timedelta("5ms")]),
        (["10,02", "10020"], ["10.020"]),  # text is read as the table's own was
        (["21:16", "08:15"], [dt.datetime(2024, 1, 3, 8, 15), dt.time(8, 15), "2024-01-03 08:15", "08:15:00"]),
        (STAMPS, [STAMPS[1] / 1000, str(STAMPS[1]), "2024-01-04T21:16Z", np.datetime64(STAMPS[1], "ms")]),
        (["2024-01-04", "2024-01-13"], [np.datetime64("2024-01-13"), dt.date(2024, 1, 13), "01/13/2024", 20240113]),
        (["2024-01-04T21:16:00", "2024-01-03T08:15:00"], [np.datetime64("2024-01-03T08:15"), STAMPS[0]]),
    ],
)
def test_a_number_or_a_moment_is_found_in_any_form(cells, given, read):
    found = read(with_column(cells, "time"))
    for value in given:
        assert found.encoder.encode_row({"time": value}) == pytest.approx(found.arrays[0][1])


@pytest.mark.parametrize(
    ("name", "cells", "given"),
    [
        ("version", ["3.1", "3.10", "3.11"], 3.1),
        ("account_id", ["12345678901234567", "22345678901234567", ""], 12345678901234567.0),
        ("sex", ["m", "f"], False),
        ("tier_id", ["1½", "2x", "3"], 1.5),
        ("latency", [741, 1002], dt.timedelta(seconds=1)),
        ("price", ["$5", "$7"], "¥500"),
        ("day", ["2024-01-04", "2024-01-13"], "01/02/2024"),
        ("day", ["2024-01-04", "2024-01-13"], dt.time(8)),
        ("day", ["2024-01-04", "2024-01-13"], "08:15"),
        ("day", ["2024-01-04", "2024-01-13"], 45_000),
        ("size", [1, 2, 3], {1, 2}),
        ("size", [1, 2, 3], 10**400),
    ],
)
def test_a_value_that_is_not_certain_is_refused_with_its_column(name, cells, given, read):
    with pytest.raises(InputError, match=f"Column '{name}' .* and has "):
        read(with_column(cells, name)).encoder.encode_row({name: given})


def test_labels_in_a_workbook_and_beyond_the_most_frequent(read):
    found = read(workbook([["x", "y"], *zip([1.125, 2.375] * 3, range(6), strict=True)]), categories="x")
    assert found.encoder.encode_row({"x": 2.375}).tolist() == found.arrays[0][1].tolist()
    labels = [*[f"3.{minor}" for minor in range(2, 40)] * 3, "3.1"]
    found = read(pd.DataFrame({"version": labels, "y": range(len(labels))}).to_csv(index=False))
    assert found.encoder.encode_table([{"version": own} for own in labels]) == pytest.approx(found.arrays[0])
    assert "keep_default_na=False" in "".join(read(with_column(["EU", "NA", ""])).notes)


def _with_gaps(rng, values):
    return pd.Series(values).where(rng.random(len(values)) > 0.1)


TYPED = {
    "float": lambda rng, n: rng.normal(0, 100, n).round(3),
    "gaps": lambda rng, n: _with_gaps(rng, rng.integers(0, 50, n)),
    "flag": lambda rng, n: rng.random(n) < 0.5,
    "flag with gaps": lambda rng, n: _with_gaps(rng, rng.random(n) < 0.5),
    "label": lambda rng, n: _with_gaps(rng, rng.choice(["eu", "Köln", "a, b"], n)),
    "store_id": lambda rng, n: rng.choice(["007", "012", "300"], n),
    "member": lambda rng, n: rng.choice(["t", "f"], n),
    "version": lambda rng, n: rng.choice(["3.9", "3.10", "3.11"], n),
    "day": lambda rng, n: pd.Timestamp("2024") + pd.to_timedelta(rng.integers(0, 400, n), "D"),
    "time": lambda rng, n: _with_gaps(rng, pd.Timestamp("2024") + pd.to_timedelta(rng.integers(0, 10**7, n), "s")),
    "clock": lambda rng, n: [dt.time(*own) for own in rng.integers(0, 24, (n, 3))],
    "wait": lambda rng, n: pd.to_timedelta(rng.integers(1, 10**5, n), "s"),
    "latency": lambda rng, n: [f"{own} ms" for own in rng.integers(1, 30, n)],
}


def sources(frame):
    text = frame.to_csv(index=False)
    return {
        "text": list(csv.DictReader(io.StringIO(text))),
        "pandas": frame,
        "pandas from text": pd.read_csv(io.StringIO(text)),
        "polars": pl.from_pandas(frame),
        "polars from text": pl.read_csv(text.encode(), try_parse_dates=True),
        "Arrow": pa.table(frame),
        "Arrow from text": pa.csv.read_csv(io.BytesIO(text.encode())),
        "JSON": json.loads(frame.to_json(orient="records", date_format="iso")),
        "NumPy": frame.to_records(index=False),
        "rows": [row for _, row in frame.iterrows()],
    }


@pytest.mark.parametrize("seed", range(9))
def test_each_row_gets_the_same_action_from_any_source(seed, read, tmp_path):
    rng, count = np.random.default_rng(seed), 60
    frame = pd.DataFrame({str(name): TYPED[name](rng, count) for name in rng.choice([*TYPED], 5, replace=False)})
    ideals = sum(pd.factorize(frame[name], sort=True)[0] / frame[name].nunique() for name in frame) / 6
    actions = rng.random(count)
    learner, trained_on = make_learner("auto", horizon=count, action_range=(0, 1), seed=seed), frame
    if seed % 3:  # from a file, as the commands do
        table = frame.assign(y=ideals)
        dataset = read(table.to_csv(index=False) if seed % 3 == 1 else written(table.to_parquet))
        learner, trained_on = (
            Learner(learner._player, Contexts(dataset.encoder.width, dataset.encoder)),
            dataset.arrays[0],
        )
    learner.fit(trained_on, actions, (actions - ideals) ** 2).save(tmp_path / "learner")
    expected, learner = learner.predict(trained_on), load_learner(tmp_path / "learner")
    assert len(set(expected)) > 5
    for name, table in sources(frame).items():
        with warnings.catch_warnings(action="error"):
            assert learner.predict(table).tolist() == expected.tolist(), name


def requests(rng, count):
    columns = {"kb": rng.uniform(1, 5000, count), "region": rng.choice(["eu", "us", "asia"], count)}
    return pd.DataFrame(columns | {"wait": _with_gaps(rng, rng.lognormal(0, 2, count))})


@pytest.fixture(params=["rows", "a frame", "a file"])
def trained(request, read, tmp_path):
    rng = np.random.default_rng(0)
    frame, actions, learner = requests(rng, 600), rng.random(600), make_learner("auto", action_range=(0, 1))
    if request.param == "a file":
        dataset = read(frame.assign(y=actions).to_csv(index=False))
        learner = Learner(learner._player, Contexts(dataset.encoder.width, dataset.encoder))
    if request.param == "rows":
        for row in frame.to_dict("records"):
            learner.observe(decision := learner.act(row), decision.action)
    else:
        learner.fit(frame, actions, actions)
    learner.save(tmp_path / "learner")
    return load_learner(tmp_path / "learner")


def told(learner, frame, is_singly):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        [*map(learner.act, frame.to_dict("records"))] if is_singly else learner.predict(frame)
    assert all(own.category is DataWarning and own.filename == __file__ for own in found)
    return [str(own.message) for own in found]


@pytest.mark.parametrize("is_singly", [True, False])
def test_each_change_of_the_rows_is_told_once_and_sound_rows_never(trained, is_singly):
    rng = np.random.default_rng(1)
    frame = requests(rng, 1000).assign(extra=1.0)
    late = frame.assign(region=frame.region.where(rng.random(1000) < 0.75, "mars"), kb=1.5 * frame.kb)
    for sound in (frame, frame.sort_values("kb"), frame.iloc[[0] * 200], late):
        assert told(trained, sound, is_singly) == []
    changes = {
        "'region' is missing or has an unknown label in": frame.assign(region=frame.region + "-1"),
        "times larger": frame.assign(kb=frame.kb * 1000),
        "times smaller": frame.assign(kb=frame.kb / 60),
        "'size'": frame.rename(columns={"kb": "size"}),
    }
    for cause, changed in changes.items():
        if trained._contexts.encoder and "size" in cause:
            with pytest.raises(InputError, match="lacks the column 'kb'"):
                trained.predict(changed)
        else:
            message, *others = told(trained, changed[:300], is_singly)
            assert not others, (message, others)
            assert cause in message and told(trained, changed[300:500], is_singly) == []


def test_counters_dates_and_ids_in_a_live_stream_are_sound():
    learner, rng, start = make_learner("auto"), np.random.default_rng(0), dt.datetime(2024, 1, 1, 15)
    rows = [
        {
            "count": t,
            "at": start + dt.timedelta(minutes=t),
            "id": f"r{t}",
            "user": f"u{rng.zipf(1.3)}",
            "hour": t // 60 % 24,
        }
        | ({"rare": 1.0} if rng.random() < 0.1 else {})
        for t in range(2500)
    ]
    with warnings.catch_warnings(action="error"):
        decisions = [learner.act(row) for row in rows]
    assert decisions[61].context["at.hour"] == pytest.approx(16 + 1 / 60)


def test_a_log_with_its_newest_row_first_is_read_from_its_end():
    rng, count = np.random.default_rng(1), 6000
    actions, frame = 100 * rng.random(count), pd.DataFrame({"time": pd.date_range("2024", periods=count, freq="min")})
    losses = np.abs(actions - np.where(np.arange(count) < 0.6 * count, 30, 70))
    oldest, newest = (
        make_learner("auto", action_range=(0, 100)).fit(frame[::step], actions[::step], losses[::step]).predict(frame)
        for step in (1, -1)
    )
    assert newest.tolist() == oldest.tolist() and newest[-1] == pytest.approx(70, abs=5)


@pytest.mark.parametrize("name", ["from_a_file", "by_name"])
def test_a_learner_of_the_last_release_gives_the_same_actions(name, tmp_path):
    folder = Path(__file__).parents[1] / "fixtures/603d175"
    saved = json.loads((folder / "rows.json").read_text())
    load_learner(folder / f"{name}.zip").save(tmp_path / "again")
    typed = [{**row, "at": dt.datetime.fromisoformat(row["at"])} for row in saved["rows"]]
    for rows in (typed, saved["rows"], pd.DataFrame(typed).astype({"store_id": int})):
        assert load_learner(tmp_path / "again").predict(rows).tolist() == saved[name] and len(set(saved[name])) > 5
