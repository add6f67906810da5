"""Sweeps on a real Ray cluster of several nodes."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pyarrow.compute as pc
import pytest
from faults import actors
from helpers import free_port, outcome_of, run, run_apart, start, wait_until
from local_cluster import local_cluster

import pbco_dist
from pbco_dist.lab.cluster.placement import Node, Shape, fitted

UNTRACKED = "tracking.enabled=false"
NETS = ("-m", "learner=ogd,kexp", "learner.net=grid,sampled", "learner.points=9000", "learner.eta_scale=20", "d=4")
SHORT = ("horizon=25", "instances=2", "delay_jitter=2", "holdout=100", UNTRACKED)


@pytest.fixture(scope="module")
def unsharded(tmp_path_factory):
    output = tmp_path_factory.mktemp("unsharded")
    run(*NETS, *SHORT, "workers=0", f"output={output}")
    return pbco_dist.load(output)


def test_two_shards_on_two_nodes_give_the_single_node_table(unsharded, cluster, tmp_path):
    printed = run(*NETS, *SHORT, "learner.shards=2", f"output={tmp_path}", cluster=cluster)
    assert printed.count("2 shard(s) on 2 node(s)") == 2
    assert pbco_dist.load(tmp_path).equals(unsharded, check_metadata=True)


@pytest.mark.slow
def test_three_shards_share_one_worker_with_plain_cells_at_another_block_size(unsharded, tmp_path):
    assert "3 shard(s)" in run_apart(*NETS, *SHORT, "learner.shards=3", "workers=1", "block=7", f"output={tmp_path}")
    assert pbco_dist.load(tmp_path).equals(unsharded, check_metadata=True)


def test_a_net_that_the_cluster_can_never_hold_is_refused(cluster, tmp_path):
    printed = run("learner=kexp", "learner.net=grid", "d=10", f"output={tmp_path}", UNTRACKED, cluster=cluster, code=2)
    assert "26,107,328,109 points and needs 105 GB, and 8.59 GB is available" in printed


@pytest.mark.slow
def test_an_address_with_no_cluster_is_refused(tmp_path):
    assert "no Ray answers" in run(f"ray.address=127.0.0.1:{free_port()}", f"output={tmp_path}", UNTRACKED, code=2)


LITTERING = """
import gc, sys, threading, time
from pbco_dist.lab.cluster import runtime

def litter():
    while refs:
        cycle = [refs.pop(), *([] for _ in range(2000))]
        cycle.append(cycle)
        del cycle
        time.sleep(0.0003)

ray = runtime.import_ray()
with runtime._joined(sys.argv[1]):
    refs = [ray.put(number) for number in range(3000)]
    threading.Thread(target=litter, daemon=True).start()
assert gc.isenabled()
"""


def test_the_driver_outlives_garbage_that_another_thread_collects_as_it_leaves_the_cluster(cluster):
    """A lost worker's errors leave Ray's objects in cycles, and MLflow's thread is at work when the games end."""
    assert subprocess.run([sys.executable, "-c", LITTERING, cluster.address], env=cluster.env).returncode == 0


def test_quick_jobs_travel_together_and_survive_their_worker(cluster, tmp_path):
    keys = ("-m", "learner=ogd", "seed=range(200)", "d=2", "horizon=10", "instances=1", UNTRACKED)
    driver = start(*keys, f"output={tmp_path}", cluster=cluster)
    wait_until(lambda: actors("LearnerActor.play_bundle"))[0].kill()
    wait_until(lambda: len(list(tmp_path.glob("cells/*/*.arrow"))) == 200)
    driver.terminate()  # the report would take longer than the games
    assert "FAILED" not in driver.communicate(timeout=60)[0]
    here = pbco_dist.simulate(learner="ogd", seed=range(200), d=2, horizon=10, instances=1, workers=0)
    assert pbco_dist.load(tmp_path).equals(here.table, check_metadata=True)


def test_shards_share_the_cpus_that_a_lost_node_leaves():
    shape = Shape(shards=3, cpus=1.0, memory=10)
    assert [fitted(shape, [Node(1, 100)] * count).cpus for count in (3, 2, 1)] == [1, 0.5, 0.3333]
    assert fitted(shape, [Node(1, 15)] * 2) == shape  # it must wait for memory


STOPPED = ("learner=kexp", "d=4", "horizon=500", "instances=1", UNTRACKED)


@pytest.fixture(scope="module")
def stopped(cluster, tmp_path_factory):
    output = tmp_path_factory.mktemp("stopped")
    driver = start(*STOPPED, "learner.shards=2", "checkpoint_seconds=0.1", f"output={output}", cluster=cluster)
    wait_until(lambda: len(list(output.glob("checkpoints/*.zip"))) >= 3)
    driver.send_signal(signal.SIGTERM)
    printed = driver.communicate(timeout=120)[0]
    assert "To resume" in printed and driver.returncode == 143 and "through the driver" not in printed
    return output


@pytest.mark.parametrize("damage", [False, True])
def test_a_sharded_game_stopped_by_sigterm_goes_on_with_other_shards(damage, stopped, cluster, tmp_path):
    shutil.copytree(stopped, tmp_path, dirs_exist_ok=True)
    if damage:
        piece = next(tmp_path.glob("checkpoints/*-*.zip"))
        piece.write_bytes(piece.read_bytes()[:400] + b"oops" + piece.read_bytes()[404:])
    printed = run(*STOPPED, "learner.shards=3", f"output={tmp_path}", cluster=cluster)
    assert "go on from a checkpoint" in printed and ("is damaged" in printed) == damage
    assert pbco_dist.load(tmp_path)["regret"].to_pylist() == outcome_of(" ".join(STOPPED)).regret[0].tolist()


@pytest.mark.slow
def test_a_submitted_job_uses_a_node_that_joins_later(tmp_path):
    """The head has no CPU, so nothing can be played until the other node comes."""
    port, game = free_port(), ("learner=kexp", "d=3", "adversary=adaptive", "horizon=200", "instances=3")
    with local_cluster(nodes=1, head_cpus=0, dashboard_port=port) as cluster:
        script = Path(__file__).parents[3] / "jobs" / "submit.sh"
        env = {
            **cluster.env,
            "PATH": f"{Path(sys.executable).parent}:{cluster.env['PATH']}",
            "CLUSTER_PYTHON": sys.executable,
        }
        arguments = [script, f"http://127.0.0.1:{port}", *game, "learner.shards=2", f"output={tmp_path}/a b", UNTRACKED]
        with subprocess.Popen(arguments, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as job:
            printed = ""
            while "waiting for workers" not in printed:
                line = job.stdout.readline()
                assert line, printed
                printed += line
            cluster.add_node()
            printed = job.communicate(timeout=200)[0]
        assert job.returncode == 0, printed
    finals = pbco_dist.load(tmp_path / "a b").filter(pc.field("t") == 200)["regret"].to_pylist()
    assert finals == pytest.approx(outcome_of(" ".join(game)).regret[:, -1].tolist(), abs=1e-3)
