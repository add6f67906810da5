import contextlib
import gc
import importlib
import io
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from pbco_dist.cli.command import exit_with
from pbco_dist.core.action_sets import sample_ball
from pbco_dist.core.environment import kept_environment
from pbco_dist.lab.config.sweep import make_sweep
from pbco_dist.lab.games.cell import Job
from pbco_dist.lab.games.match import play


def cell_of(overrides, config_dir=None):
    (cell,) = make_sweep(overrides.split(), config_dir=config_dir).cells
    return cell


def outcome_of(overrides, config_dir=None, **job):
    cell = cell_of(overrides, config_dir)
    return play(Job((cell,), job.pop("instances", range(cell.instances)), **job))[cell.id]


def linear_problem(d, rounds, seed=0):
    rng = np.random.default_rng(seed)
    contexts = sample_ball(rng, rounds, d)
    return contexts, contexts @ sample_ball(rng, 1, d)[0]


def actions(learner, contexts, targets):
    played = []
    for x, target in zip(contexts, targets, strict=True):
        decision = learner.act(x)
        learner.observe(decision, abs(decision.action - target))
        played.append(decision.action)
    return played


def command(*arguments, module="run", cluster=None):
    joining = [f"ray.address={cluster.address}"] if cluster else []
    return [sys.executable, "-m", f"pbco_dist.{module}", *map(str, arguments), *joining]


def run(*arguments, code=0, module="run", cwd=".", cluster=None):
    """A command in this process, which saves the start of one. Returns all that it printed."""
    words, printed = command(*arguments, module=module, cluster=cluster), io.StringIO()
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        kept_environment(),
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(SystemExit) as ended,
    ):
        os.environ.update(cluster.env if cluster else {})
        patch.setattr(sys, "argv", words[2:])
        patch.setattr(sys, "path", list(sys.path))
        exit_with(importlib.import_module(words[2])._main)
    gc.unfreeze()
    assert ended.value.code == code, printed.getvalue()
    return printed.getvalue()


def run_apart(*arguments, code=0, module="run", cluster=None, **options):
    """The same in a process of its own, as a user runs it."""
    options.setdefault("env", cluster and cluster.env)
    done = subprocess.run(
        command(*arguments, module=module, cluster=cluster), capture_output=True, text=True, timeout=900, **options
    )
    printed = done.stdout + done.stderr
    assert done.returncode == code, printed
    assert "Traceback" not in printed, printed
    return printed


def start(*arguments, cluster=None, **options):
    options |= {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": cluster and cluster.env}
    return subprocess.Popen(command(*arguments, cluster=cluster), **options)


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.1)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
