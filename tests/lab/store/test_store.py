"""Resuming, damage, object stores, tracking servers that fail, and files of earlier releases."""

import json
import resource
import shutil
import socket
from pathlib import Path

import boto3
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from faults import tracked_runs
from helpers import free_port, outcome_of, run, run_apart
from moto.server import ThreadedMotoServer

import pbco_dist
from pbco_dist import InputError
from pbco_dist.core.errors import redact
from pbco_dist.lab.analysis.page import _to_csv
from pbco_dist.lab.store.folder import Folder
from pbco_dist.lab.store.locks import locked

FIXTURES = Path(__file__).parents[2] / "fixtures" / "version-1"
GAME = ("workers=0", "learner=ogd", "d=2", "horizon=200")
UNTRACKED = "tracking.enabled=false"


def files(folder):
    return {file: file.stat().st_mtime_ns for file in folder.glob("cells/*/*.arrow")}


def test_a_wider_sweep_computes_only_what_is_new_or_damaged(tmp_path):
    run("-m", *GAME, "seed=0,1", "instances=2", f"output={tmp_path}")
    (damaged, _), kept = files(tmp_path).items()
    content = bytearray(damaged.read_bytes())
    content[len(content) // 2] ^= 1
    damaged.write_bytes(content)
    with pytest.raises(InputError, match=f"{damaged.name} is damaged"):
        pbco_dist.load(tmp_path)

    printed = run("-m", *GAME, "seed=0,1,2", "instances=5", f"output={tmp_path}")
    assert f"{damaged} is damaged" in printed and len(list(tmp_path.glob("damaged/*"))) == 1
    assert kept in files(tmp_path).items()
    for seed in range(3):
        expected = outcome_of(f"{' '.join(GAME)} seed={seed} instances=5").regret.ravel().tolist()
        assert pbco_dist.load(tmp_path).filter(pc.field("seed") == seed)["regret"].to_pylist() == expected
    assert sorted(found.data.tags.get("pbco.instances", "") for found in tracked_runs(tmp_path)) == ["", "5", "5", "5"]


@pytest.mark.slow
def test_a_server_that_never_answers_loses_nothing_and_mlflow_is_filled_later(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        uri = f"http://me:hunter2@127.0.0.1:{silent.getsockname()[1]}"
        printed = run_apart(*GAME, f"output={tmp_path}", f"tracking.uri={uri}", "tracking.timeout=1")
    assert "MLflow is incomplete" in printed and "pbco_dist.track" in printed and "hunter2" not in printed
    assert pbco_dist.load(tmp_path).num_rows > 0
    for _ in range(2):
        run(tmp_path, module="track")
        assert [found.info.status for found in tracked_runs(tmp_path)] == ["FINISHED"] * 2


@pytest.mark.slow
def test_a_full_disk_gives_a_clear_error_and_damages_nothing(tmp_path):
    """A limit on file size fails a write halfway, as a full disk does."""
    arguments = (*GAME, f"output={tmp_path}", UNTRACKED)
    run(*arguments, "instances=1")
    before = pbco_dist.load(tmp_path)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    printed = run_apart(*arguments, "instances=65", "horizon=5000", code=1, preexec_fn=limit)
    assert f"Cannot write to output={tmp_path}: File too large" in printed
    assert pbco_dist.load(tmp_path).equals(before) and not list(tmp_path.rglob("*.tmp"))


def test_an_unwritable_output_is_refused(tmp_path):
    (tmp_path / "file").touch()
    assert "Cannot write to output=" in run(*GAME, f"output={tmp_path}/file/below", code=2)


@pytest.mark.slow
def test_results_go_to_an_object_store(tmp_path, monkeypatch):
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    try:
        keys = {"aws_access_key_id": "me", "aws_secret_access_key": "hunter2", "region_name": "us-east-1"}
        boto3.client("s3", endpoint_url=f"http://127.0.0.1:{port}", **keys).create_bucket(Bucket="bucket")
        uri = f"s3://me:hunter2@bucket/a-sweep?scheme=http&endpoint_override=127.0.0.1:{port}&region=us-east-1"
        arguments = (*GAME, "instances=2", "checkpoint_seconds=0", "block=50", f"output={uri}")
        printed = run(*arguments, cwd=tmp_path)
        assert (
            pbco_dist.load(uri)["regret"].to_pylist()
            == outcome_of(f"{' '.join(GAME)} instances=2").regret.ravel().tolist()
        )
        assert "MLflow UI" in printed and "hunter2" not in printed
        assert not any(b"hunter2" in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
        assert Folder(uri).exists("report/index.html") and not Folder(uri).names("checkpoints")
        with locked(Folder(uri)):
            assert "in use by another driver" in run(*arguments, cwd=tmp_path, code=2)
    finally:
        server.stop()


def test_a_newer_store_is_refused_by_name(tmp_path):
    (tmp_path / "store.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format version 2"):
        pbco_dist.load(tmp_path)
    assert "format version 2" in run(*GAME, f"output={tmp_path}", code=2)
    assert (tmp_path / "store.json").read_text() == '{"format": 2}'


def test_a_version_1_store_opens_and_its_checkpoint_goes_on(tmp_path):
    expected = json.loads((FIXTURES / "expected.json").read_text())
    output = shutil.copytree(FIXTURES / "store", tmp_path / "store")
    assert pbco_dist.load(output)["regret"].to_pylist() == expected["regret"]
    printed = run(*expected["overrides"], f"output={output}", UNTRACKED, "workers=0")
    assert "2 already done" in printed and "1 job(s) go on from a checkpoint" in printed
    finals = pbco_dist.load(output).filter(pc.field("t") == pc.field("horizon"))["regret"].to_pylist()
    assert finals == pytest.approx(expected["finals"], rel=1e-4)


@pytest.mark.parametrize("name", ["newton", "ogd", "flaxman", "grid", "sampled", "gaussian", "table"])
def test_a_version_1_learner_opens_and_goes_on(name):
    expected = json.loads((FIXTURES / "expected.json").read_text())["learners"][name]
    learner, played = pbco_dist.load_learner(FIXTURES / f"{name}.zip"), []
    for x in expected["contexts"]:
        decision = learner.act(x)
        learner.observe(decision, abs(decision.action))
        played.append(decision.action)
    assert played == pytest.approx(expected["actions"], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at s3://key:se/cr@et@bucket/x now", "at s3://***@bucket/x now"),
        ("https://host/a?region=eu&secret_key=abc&b=1", "https://host/a?region=eu&secret_key=***&b=1"),
        ("mail me@example.org", "mail me@example.org"),
    ],
)
def test_credentials_are_hidden(text, shown):
    assert redact(text) == shown


def test_text_stays_text_in_a_spreadsheet():
    assert _to_csv(pa.table({"name": ["=1+1"], "regret": [-2.5]})).decode().split() == ["name,regret", "'=1+1,-2.5"]
