"""What the learner needs of its surroundings: few modules, and nothing that only Linux has."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import cloudpickle

from pbco_dist.lab.custom import pickling

ROOT = Path(__file__).parents[1]
PLAY = """
import json, numpy as np, pbco_dist
found = []
for name, keys in (("auto", {"actions": {"a": (0, 1), "b": {"choices": ["x", "y"]}}}), ("newton", {"d": 1}))[:COUNT]:
    learner = pbco_dist.make_learner(name, **keys)
    for x in np.random.default_rng(0).random((200, 1)):
        decision = learner.act(x)
        learner.observe(decision, abs((decision.action["a"] if name == "auto" else decision.action) - x[0] / 2))
    found.append(learner.predict([0.5]))
"""


def printed_by(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_auto_loads_no_other_learner_and_nothing_of_the_lab():
    loaded = printed_by(f"COUNT = 1{PLAY}import sys; print(*sys.modules)").split()
    unwanted = r"pbco_dist\.(lab|readers|cli|learners\.(kexp|ogd|flaxman|newton))|ray$|mlflow$|hydra$|matplotlib$"
    assert "pbco_dist.learners.auto" in loaded and not [name for name in loaded if re.match(unwanted, name)]


WITHOUT_UNIX = """
import os, runpy, signal, sys
import matplotlib.pyplot, numba, pandas, pyarrow, psutil, lightgbm, rich.progress  # these choose by sys.platform
for name in ("fcntl", "resource", "pwd", "grp", "termios", "ray"):
    sys.modules[name] = None
for name in ("fork", "register_at_fork", "getuid", "killpg", "sched_getaffinity", "setsid"):
    delattr(os, name)
for name in ("pthread_sigmask", "SIGKILL", "SIGHUP", "SIGALRM"):
    delattr(signal, name)
COUNT = 2
PLAY
pbco_dist.simulate(learner="zero", horizon=10, instances=2, workers=0, output="out", tracking=False)
assert pbco_dist.load("out")["t"][-1].as_py() == 10
x, wait = np.random.default_rng(0).random((2, 400))
pandas.DataFrame({"x": x, "wait": wait, "cost": (wait - x) ** 2}).to_csv("log.csv", index=False)
sys.argv[1:] = "log.csv --action wait --loss cost --output out".split()
try:
    runpy.run_module("pbco_dist.learn", run_name="__main__")
except SystemExit as end:
    print(end.code, pbco_dist.explain(pbco_dist.load_learner("out/learner.zip")).table["follows"][0])
"""


def test_nothing_that_windows_lacks_is_needed_without_ray(tmp_path):
    assert printed_by(WITHOUT_UNIX.replace("PLAY", PLAY), cwd=tmp_path).endswith("0 x (+)\n")


def test_pickles_load_without_cloudpickles_private_table(monkeypatch):
    content = pickling.dumps({"a": 1})
    monkeypatch.delattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID")
    assert pickling.loads(content) == {"a": 1}


def test_the_core_wheel_asks_for_the_same_versions_but_pins_no_numba():
    whole, core = (tomllib.loads((ROOT / name).read_text())["project"] for name in ("pyproject.toml", ".ci/core.toml"))
    assert (core["version"], core["requires-python"]) == (whole["version"], whole["requires-python"])
    (own,) = set(core["dependencies"]) - set(whole["dependencies"])
    assert own.startswith("numba") and "<" not in own
