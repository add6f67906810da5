"""Users' classes, from a folder outside the package, and the docs' examples."""

import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pytest
from faults import tracked_runs
from helpers import cell_of, outcome_of, run

import pbco_dist
from pbco_dist import InputError
from pbco_dist.core import archive
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import Match

DOCS = Path(__file__).parents[3] / "docs"
OWN = DOCS / "examples" / "own"
BROKEN = """
import multiprocessing, os, signal
from two_sided import TwoSided

class Terminated:
    def __del__(self):  # here Python prints an exception and goes on, so a SIGTERM must not become one
        signal.raise_signal(signal.SIGTERM)

class Broken(TwoSided):
    def __init__(self, setting, rng, how, token):
        super().__init__(setting, rng, 0.1, 0.05)
        self.how = how

    def act(self, x):
        decision = super().act(x)
        if self.how == "raises":
            raise KeyError("no luck")
        if self.how == "exits":
            os._exit(1)
        if self.how == "terminated":
            Terminated()
            child = multiprocessing.get_context("fork").Process(target=signal.raise_signal, args=(signal.SIGTERM,))
            child.start()
            child.join()
            assert child.exitcode == -signal.SIGTERM
        decision.action = float("nan")
        return decision
"""


def test_the_docs_learner_runs_on_workers_beside_cells_that_fail_alone(cluster, tmp_path):
    folder = shutil.copytree(OWN, tmp_path / "my configs")
    (folder / "broken.py").write_text(BROKEN)
    (folder / "learner" / "broken.yaml").write_text(
        "name: =broken\n_target_: broken.Broken\nhow: nan\ntoken: s3://me:hunter2@bucket\n"
    )
    sweep = [
        "-m",
        "learner=zero,two_sided,broken",
        "learner.how=raises,nan,exits,terminated",
        "d=3",
        "horizon=3000",
        "instances=2",
    ]
    printed = run("--config-dir", folder, *sweep, "retries=1", f"output={tmp_path}/out", cluster=cluster, code=1)
    finals = (
        pbco_dist.load(tmp_path / "out")
        .filter(pc.field("t") == 3000)
        .group_by("learner")
        .aggregate([("regret", "mean")])
    )
    regrets = dict(zip(*finals.to_pydict().values(), strict=True))
    assert regrets.keys() == {"zero", "two_sided"} and regrets["two_sided"] < regrets["zero"] / 2
    runs = tracked_runs(tmp_path / "out")
    assert sorted(found.info.status for found in runs) == ["FAILED"] * 5 + ["FINISHED"] * 2
    causes, page = (
        " ".join(found.data.tags.get("pbco.cause", "") for found in runs),
        (tmp_path / "out/report/index.html").read_text(),
    )
    for cause in ("no luck", "played nan", "died 2 time(s)"):
        assert cause in printed and cause in causes and cause in page
    assert printed.count("died 2 time(s)") == 1 and printed.count("played nan") == 2  # SIGTERM ended no game
    stored = b"".join(file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file())
    assert "hunter2" not in printed and b"hunter2" not in stored


def test_own_adversary_loss_and_model_run_on_workers_with_our_learners(cluster, tmp_path):
    own = ["adversary=seasons", "loss=tolerant", "model=sine", "d=2", "horizon=1500", "instances=1"]
    learners = ["learner=zero,ogd,flaxman,kexp", "learner.points=200", "learner.eta_scale=5"]
    run("-m", "--config-dir", OWN, *own, *learners, "tracking.enabled=false", f"output={tmp_path}", cluster=cluster)
    regrets = {
        row["learner"]: row["regret"] for row in pbco_dist.load(tmp_path).filter(pc.field("t") == 1500).to_pylist()
    }
    assert len(regrets) == 4 and regrets.pop("zero") > max(regrets.values()) > 0


def test_an_own_loss_gets_the_comparator_of_its_built_in_twin():
    shared = "learner=zero adversary=switching d=3 horizon=500 instances=1"
    own, built_in = outcome_of(f"{shared} loss=tolerant loss.margin=0", OWN), outcome_of(f"{shared} loss=absolute")
    assert own.regret[0, -1] == pytest.approx(built_in.regret[0, -1], abs=0.01)


def test_own_classes_are_checkpointed():
    overrides = "learner=two_sided adversary=seasons d=2 horizon=100 instances=1 delay=3"
    job = Job((cell_of(overrides, OWN),), range(1), block=30)
    first = Match.here(job, None)
    first.advance(0)
    saved = archive.unpack(first.snapshot(), "the checkpoint")
    second = Match.here(job, None, saved)
    second.advance(np.inf)
    np.testing.assert_array_equal(second.outcomes()[job.cells[0].id].regret, outcome_of(overrides, OWN).regret)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("learner=two_sided learner._target_=nowhere.Class", "No module named 'nowhere'"),
        ("learner=two_sided learner._target_=world.Sine", r"lacks the method act\(\)"),
        ("learner=two_sided +learner.speed=1", "speed"),
        ("learner=newton model=sine", "needs model=linear"),
    ],
)
def test_a_class_that_does_not_fit_is_refused_before_work_starts(overrides, message):
    with pytest.raises(InputError, match=message):
        cell_of(overrides, OWN)


def test_the_docs_learner_passes_the_conformance_check():
    assert pbco_dist.check_learner(runpy.run_path(str(OWN / "two_sided.py"))["TwoSided"], rate=0.1, spread=0.05) is None


def test_the_timeout_example_beats_any_fixed_timeout(capsys):
    runpy.run_path(str(DOCS / "examples" / "timeout.py"))
    learnt, fixed = map(int, re.findall(r"\d+", capsys.readouterr().out)[:2])
    assert learnt < fixed / 2
