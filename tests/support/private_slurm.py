"""A one-node SLURM on loopback, run by the present user, with all its files in one folder."""

import contextlib
import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from launching import ENV, wait_for

TOOLS = ("munged", "slurmctld", "slurmd", "sbatch")
PATH = f"{ENV['PATH']}:/usr/sbin"

CONFIGURATION = """\
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=only Nodes=ALL Default=YES State=UP
"""


def missing_tools():
    return [tool for tool in TOOLS if not shutil.which(tool, path=PATH)]


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        return a.getsockname()[1], b.getsockname()[1]


@contextlib.contextmanager
def cluster():
    """Yields a function that runs a SLURM command against the cluster."""
    with tempfile.TemporaryDirectory(prefix="slurm") as name, contextlib.ExitStack() as daemons:
        folder = Path(name)
        folder.chmod(0o755)
        env = ENV | {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}

        def command(*words, cwd=None, check=True, **variables):
            done = subprocess.run(
                list(map(str, words)),
                cwd=cwd,
                env=env | variables,
                capture_output=True,
                text=True,
                timeout=60,
            )
            assert done.returncode == 0 or not check, done.stderr
            return done.stdout.strip()

        def start(*words):
            # Their logs go to the test's output, which pytest shows after a failure.
            process = subprocess.Popen(words, env=env, stdin=subprocess.DEVNULL)
            daemons.callback(process.wait, 60)
            daemons.callback(process.terminate)

        host = socket.gethostname().split(".")[0]
        settings = {"host": host, "ports": free_ports(), "user": getpass.getuser()}
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, **settings))
        # Jobs need no cgroups here. Before 24.05 they cannot be turned off, but version 1 of
        # them at least asks nothing of systemd.
        version = command("slurmd", "-V").split()[-1]
        plugin = "disabled" if version >= "24.05" else "cgroup/v1"
        (folder / "cgroup.conf").write_text(f"CgroupPlugin={plugin}\n")
        (folder / "state").mkdir()
        (folder / "spool").mkdir()
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-F", "-f", *(f"--{k}={folder}/munge.{v}" for k, v in files.items()))
        wait_for((folder / "munge.socket").exists)
        start("slurmctld", "-D", "-i")
        start("slurmd", "-D", "-N", host)
        wait_for(lambda: command("sinfo", "-h", "-o", "%t", check=False) == "idle")
        try:
            yield command
        finally:
            command("scancel", "--partition=only")
            wait_for(lambda: not command("squeue", "-h"))
