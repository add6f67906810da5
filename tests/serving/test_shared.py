"""`open_learner`, refits in the background, and ids."""

import os
import pickle
import resource
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from pbco_dist import DataWarning, InputError, load_learner, make_learner, open_learner
from pbco_dist.serving import shared

KNOBS = {"wait": (0, 10)}


def until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def learns(best, acting, observing=None):
    """It plays until the greedy action is near the best one."""

    def is_near():
        decision = acting.act({"load": np.random.random()})
        (observing or acting).observe(decision.id, abs(decision.action["wait"] - best))
        return all(abs(own.predict({"load": 0.5})["wait"] - best) < 0.2 for own in (acting, observing or acting))

    until(is_near)


@pytest.fixture
def path(tmp_path):
    yield tmp_path / "tuner.db"
    for learner in list(shared._open):
        learner.close()


def test_one_acts_another_observes_once_and_a_third_takes_over(path):
    first = open_learner(path, actions=KNOBS, rules=["wait >= 1"])
    until(lambda: first._journal._is_leading)
    second, third = open_learner(path, actions=KNOBS), pickle.loads(pickle.dumps(first))
    ids = [own.act().id for own in (first, second, third)]
    second.observe(ids[0], 1.0, action={"wait": 7}), third.fail(ids[1]), first.discard(ids[2])
    for id in (*ids, "unknown", "\ud800"):
        with pytest.raises(InputError, match="already observed, has expired, or is not this learner's"):
            first.observe(id, 1.0)
    rows = third.history().to_pylist()
    assert [(row["id"], row["failed"]) for row in rows] == [(ids[0], False), (ids[1], True)] and rows[0]["wait"] == 7
    first.close()
    learns(3, second, third)
    assert second.status().rounds == third.status().rounds == open_learner(path).history().num_rows


def test_rounds_that_no_refit_has_seen_are_learnt_before_the_next_start(path):
    with (learner := open_learner(path, actions=KNOBS))._training:
        for _ in range(400):
            learner.observe(decision := learner.act(), abs(decision.action["wait"] - 6.5))
        learner.close()
    assert open_learner(path).predict()["wait"] == pytest.approx(6.5, abs=0.5)


def test_a_fall_back_reaches_the_others(path):
    first, second = (open_learner(path, actions=KNOBS, default={"wait": 5}) for _ in range(2))

    def has_fallen_back():
        first.observe(decision := first.act(), 1.0 + (decision.action["wait"] != 5))
        return second._player.control.has_fallen_back

    until(has_fallen_back)
    assert np.mean([second.act().action["wait"] == 5 for _ in range(200)]) > 0.8


@pytest.mark.parametrize(("loss", "losses", "lost"), [(None, [], 1), (99, [99], 0)])
def test_a_decision_without_a_loss_expires(path, loss, losses, lost):
    learner = open_learner(path, actions=KNOBS, expire_after=0.01, expired_loss=loss)
    decision = learner.act()
    time.sleep(0.02)
    assert learner.history()["loss"].to_pylist() == losses and learner.status().lost == lost
    with pytest.raises(InputError, match="has expired"):
        learner.observe(decision, 1)


def test_an_earlier_model_is_restored_and_few_are_kept(path):
    rng = np.random.default_rng(0)
    start = make_learner("auto", actions=KNOBS).fit(None, {"wait": (log := rng.uniform(0, 10, 300))}, abs(log - 8))
    learner, other = open_learner(path, start=start), open_learner(path)
    for _ in range(12):
        other.fit(None, {"wait": (log := rng.uniform(0, 10, 30))}, 3 * abs(log - 2))
    assert len(learner.models()) == 8 and learner.status().rounds == 660
    assert learner._journal.run("SELECT count(DISTINCT draft) FROM pieces") == [(8,)]
    learner.observe(learner.act(), 1000)
    other.restore(1)
    until(lambda: learner.predict() == start.predict())
    assert learner.status().rounds == 300 and "the model 1 was restored" in str(learner.status())
    learner.save(path.with_suffix(".zip"))
    assert load_learner(path.with_suffix(".zip")).predict() == start.predict()
    assert learner._journal.run("SELECT count(*) FROM rounds") == [(0,)]
    with pytest.raises(InputError, match="There is no model 99"):
        learner.restore(99)


def test_a_learner_in_memory_refits_in_the_background():
    with make_learner("auto", actions=KNOBS, background=True) as learner:
        learns(7, learner)
        assert learner.models()[-1]["version"] > 1 and not learner._player.history.size


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("context", [None, [0.5, 0.5], {"load": 0.5, "zone": "a"}])
def test_no_request_loads_compiled_code(path, context):
    learner = make_learner("auto", actions=KNOBS | {"codec": {"choices": ["a", "b"]}})
    for _ in range(20):
        learner.observe(learner.act(context), np.random.random())
    open_learner(path, start=learner).close()
    program = f"""
from numba.core.event import install_recorder
import pbco_dist
learner = pbco_dist.open_learner({str(path)!r})
learner.status()
with install_recorder("numba:compiler_lock") as loads:
    learner.act({context}), learner.predict({context})
print(len(loads.buffer))"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "0\n"


def test_the_log_is_written_over_and_the_file_stays_locked(path, monkeypatch):
    monkeypatch.setattr("pbco_dist.serving.journal._MOST_LOG_PAGES", 0)
    learner, other = open_learner(path, actions=KNOBS), open_learner(path)
    for own in (learner, other):
        own.observe(own.act().id, 1.0)
        with own._following:
            own._journal.flush()
    other.close()
    # A process that finds no other's lock takes itself for the last, and deletes the log as it closes.
    program = f"import sqlite3; db = sqlite3.connect({str(path)!r}); db.execute('SELECT * FROM models'); db.close()"
    subprocess.run([sys.executable, "-c", program], check=True)
    assert Path(f"{path}-wal").exists() and learner.status().rounds == 2


def test_a_forked_worker_shares_it(path):
    waiting = (learner := open_learner(path, actions=KNOBS)).act()
    if not (child := os.fork()):
        try:
            learner.observe(waiting.id, 1), learner.observe(learner.act().id, 2)
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    learner.observe(learner.act().id, 3)
    assert learner.history()["loss"].to_pylist() == [1, 2, 3] and len(set(learner.history()["id"].to_pylist())) == 3


def test_a_file_that_does_not_fit_is_refused_and_left_as_it_is(path, monkeypatch):
    with pytest.raises(InputError, match="holds no learner"):
        open_learner(path)
    with open_learner(path, actions=KNOBS, limits={"seconds": 1}) as learner:
        learner.observe(learner.act(), 1, outcomes={"seconds": 1})
    for options, message in (
        ({"actions": {"wait": (0, 9)}}, "other knobs"),
        ({"limits": {"seconds": 2}}, "other limits"),
    ):
        with pytest.raises(InputError, match=message):
            open_learner(path, **options)
    whole, other = path.read_bytes(), path.with_name("other.db")
    with sqlite3.connect(other) as database:
        database.execute("CREATE TABLE theirs (value)")
    make_learner("auto").save(path.with_name("saved.zip"))
    place = whole.rindex(b"failure_loss")
    for content, message in (
        (whole[: len(whole) // 2], "damaged"),
        (whole[:place] + b"?" + whole[place + 1 :], "damaged"),
        (path.with_name("saved.zip").read_bytes(), "start=load_learner"),
        (other.read_bytes(), "another program's database"),
        (whole[:63] + b"\2" + whole[64:], "format version 2"),
    ):
        other.write_bytes(content)
        with pytest.raises(InputError, match=message), open_learner(other, actions=KNOBS) as learner:
            learner.status()
        assert other.read_bytes() == content
    assert open_learner(path).status().rounds == 1
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [SimpleNamespace(mountpoint="/", fstype="nfs4")])
    with pytest.raises(InputError, match="network file system"):
        open_learner(path)


def test_its_file_is_never_taken_for_a_saved_learner(path):
    learner = open_learner(path, actions=KNOBS)
    learner.observe(learner.act(), 1)
    for _ in ("open", "closed"):
        with pytest.raises(InputError, match="would destroy it"):
            make_learner("auto").save(path)
        with pytest.raises(InputError, match="Use open_learner"):
            load_learner(path)
        learner.close()
    assert open_learner(path).status().rounds == 1
    for wrong in (path.parent, path.parent / "missing" / "tuner.db"):
        with pytest.raises(InputError, match="a folder that exists"):
            open_learner(wrong, actions=KNOBS)


@pytest.mark.filterwarnings("ignore:The learner cannot take in")
@pytest.mark.parametrize("is_replaced", [False, True])
def test_no_loss_is_acknowledged_while_the_file_is_gone(path, is_replaced):
    learner = open_learner(path, actions=KNOBS)
    learner.observe(learner.act(), 1.0)
    aside = path.rename(path.with_name("aside"))
    path.touch() if is_replaced else None
    with pytest.raises(OSError, match="was deleted, moved or replaced"):
        learner.observe(decision := learner.act(), 2.0)
    until(lambda: "was deleted" in (learner.trouble or ""))
    learner.save(backup := path.with_name("backup.zip"))
    aside.replace(path)
    learner.observe(decision, 2.0)
    assert (load_learner(backup).status().rounds, learner.status().rounds) == (1, 2)


def test_text_that_is_not_valid_unicode_is_learnt_from_and_exported(path):
    learner = open_learner(path, actions=KNOBS)
    for _ in range(20):
        learner.observe(learner.act({"file\udce9": "caf\udce9"}).id, 1.0)
    assert learner.history()["file\\udce9"].to_pylist()[-1] == "caf\\udce9"


def test_a_file_of_format_version_1_opens(path):
    path.write_bytes((Path(__file__).parents[1] / "fixtures" / "shared_learner.db").read_bytes())
    learner = open_learner(path)
    ((id,),) = learner._journal.run("SELECT id FROM decisions")
    learner.observe(id, 1.0, outcomes={"seconds": 1})
    assert learner.status().rounds == 41 and learner.predict({"load": 0.5})["wait"] <= 9


def test_on_a_full_disk_it_still_acts_and_later_takes_the_loss(path):
    learner = open_learner(path, actions=KNOBS)
    learner.observe(learner.act(), 1)
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    try:
        with pytest.warns(DataWarning, match="disk is not full.*acts by its last model"):
            decision = learner.act()
        with pytest.raises(OSError, match="disk is not full"):
            learner.observe(decision.id, 2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    until(lambda: not learner.trouble)
    open_learner(path).observe(decision.id, 2)
    assert open_learner(path).history()["loss"].to_pylist() == [1, 2]


@pytest.mark.parametrize("name", ["auto", "newton"])
def test_a_learner_that_is_loaded_again_repeats_no_id_and_refuses_a_lost_decision(name, tmp_path):
    early = (learner := make_learner(name, 1)).act([1])
    learner.save(file := tmp_path / "learner.zip")
    late, first, second = learner.act([1]), load_learner(file), load_learner(file)
    new = first.act([1])
    assert len({early.id, late.id, new.id, second.act([1]).id, learner.copy(1).act([1]).id}) == 5
    with pytest.raises(InputError, match="made after this learner was saved"):
        first.observe(late, 1)
    first = pickle.loads(pickle.dumps(first))
    first.observe(early, 1), first.observe(new, 1)


def test_a_killed_save_leaves_no_litter_after_the_next(tmp_path):
    save = f"import pbco_dist; pbco_dist.make_learner('zero', 1, 9).save({str(tmp_path / 'a.zip')!r})"
    subprocess.run([sys.executable, "-c", f"import os; os.fsync = lambda _: os.kill(os.getpid(), 9); {save}"])
    assert len(os.listdir(tmp_path)) == 1
    exec(save)
    assert os.listdir(tmp_path) == ["a.zip"]


@pytest.mark.slow
def test_no_acknowledged_loss_is_lost_through_kills(tmp_path):
    code = f"import kills, pathlib; print(*kills.trial(pathlib.Path({str(tmp_path)!r}), 4, 40, 1600))"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2] / "jobs" / "trials")
    acknowledged, lost, repeated, _, _, versions = map(float, printed.split())
    assert acknowledged >= 1600 and lost == repeated == 0 and versions > 1
