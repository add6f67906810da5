"""Three hosts with real Slurm, in namespaces of this machine. It takes root, and Debian's slurm-wlm and iproute2.

`isolate` first moves the program into namespaces of its own. They have no route out, and all in them ends with it.
"""

import os
import secrets
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import psutil

from pbco_dist.lab.cluster import runtime

T = TypeVar("T")

ADDRESSES = {"a": "10.99.0.1", "b": "10.99.0.2", "c": "10.99.0.3"}
_UNSHARE = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
# Without cgroups or systemd, which a namespace lacks.
_SLURM_CONF = """
ClusterName=trials
SlurmctldHost=a
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir=/tmp/spool
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/node-%n.log
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SlurmdTimeout=20
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=a,b,c CPUs=1 RealMemory=3000
PartitionName=usual Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2
"""


def isolate() -> None:
    if os.getpid() != 1:
        os.execvp("unshare", [*_UNSHARE, sys.executable, *sys.argv])


def wait_for(condition: Callable[[], T], what: str, seconds: float = 400) -> T:
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Gave up waiting for {what}.")
        time.sleep(0.25)
    return found


def _shell(script: str) -> None:
    subprocess.run(["sh", "-ec", script], check=True)


class Hosts:
    def __init__(self, folder: Path) -> None:
        """All hosts share `folder`, which must lie outside /tmp: each has a /tmp of its own."""
        assert os.getpid() == 1, "call isolate() first"
        self.folder, self._inits = folder, dict[str, psutil.Process]()
        self._env = {
            **runtime.QUIET,
            **runtime.private_home(folder),
            "PATH": f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin",
            "SLURM_CONF": str(folder / "slurm.conf"),
        }
        (folder / "slurm.conf").write_text(_SLURM_CONF.format(folder=folder))
        (folder / "key").touch(0o600)
        (folder / "key").write_text(secrets.token_hex(64))
        names = {"localhost": "127.0.0.1", **ADDRESSES}
        (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
        _shell(f"mount --bind {folder}/hosts /etc/hosts; mount --bind /dev/null /etc/resolv.conf")
        _shell("ip link set lo up; ip link add switch up type bridge")
        for host in ADDRESSES:
            self.boot(host)
        self.run("slurmctld")

    def boot(self, host: str) -> None:
        if host in self._inits:
            self.crash(host)
        # The shell is the host's init: it collects orphans, and the host dies with it.
        starter = psutil.Popen([*_UNSHARE, "bash", "-c", "while sleep 1; do :; done"], stderr=subprocess.DEVNULL)
        (init,) = wait_for(starter.children, "a host")
        wait_for(init.children, "its init")
        self._inits[host] = init
        _shell(
            f"ip link delete cable-{host} 2>/dev/null || true\n"
            f"ip link add cable-{host} type veth peer name eth0 address 02:99:00:00:00:0{host} netns {init.pid}\n"
            f"ip link set cable-{host} master switch up"
        )
        setup = f"""
            hostname {host}
            for folder in /tmp /run /dev/shm; do mount -t tmpfs tmpfs $folder; done
            ip link set lo up; ip link set eth0 up; ip address add {ADDRESSES[host]}/24 dev eth0
            mkdir /run/munge /tmp/spool
            munged --force --key-file={self.folder}/key --log-file=/run/munge/log --seed-file=/run/munge/seed
            slurmd"""
        self.run("sh", "-ec", setup, host=host)

    def crash(self, host: str) -> None:
        self._inits.pop(host).kill()

    def cut_cable(self, host: str) -> None:
        _shell(f"ip link set cable-{host} down")

    def processes(self) -> list[psutil.Process]:
        return psutil.Process().children(recursive=True)

    def run(self, *command: str, host: str = "a") -> str:
        entering = ["nsenter", f"--target={self._inits[host].pid}", "--net", "--mount", "--uts", "--pid"]
        words = [*entering, "env", f"--chdir={self.folder}", *command]
        return subprocess.run(words, env=self._env, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()
