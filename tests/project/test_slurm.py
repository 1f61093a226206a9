"""jobs/slurm.sh under a real Slurm, whose one node is this machine."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import ROOT

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort=16817
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
NodeName=unresolved NodeAddr=127.0.0.1 Port=16818 CPUs=3 RealMemory=4000
PartitionName=all Nodes=ALL Default=YES
"""
ALONE = [name for _, name in socket.if_nameindex()] == ["lo"]  # its daemons listen on every address


@pytest.fixture
def folder():
    """Under pytest's own, the paths of Slurm's sockets would be too long."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as name:
        yield Path(name)


@pytest.fixture
def slurm(folder):
    """The environment of a user of the cluster."""
    if not (shutil.which("slurmctld") and ALONE and os.geteuid() == 0):
        pytest.skip("needs Slurm, root, and a network with loopback alone")
    # Slurm resolves no address at all unless the machine has one beside 127.0.0.1.
    subprocess.run(["ip", "address", "replace", "127.0.0.2/8", "dev", "lo"], check=True)
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(128))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
    munge = ["munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files]
    with ExitStack() as stack:
        for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D", "-N", "unresolved"]):
            stack.callback(stack.enter_context(subprocess.Popen(command, env=variables)).terminate)
            time.sleep(1)
        stack.callback(subprocess.run, ["scancel", "--user=root"], env=variables)
        yield variables


def test_a_job_runs_on_all_its_cores_and_finishes(slurm, tmp_path):
    (tmp_path / "run.toml").write_text('problem = "hjb"\nsteps = 40\nverify = false\n[set]\ndim = 4\n')
    sizes = ["--nodes=1", "--cpus-per-task=3", f"--output={tmp_path}/job.log"]
    job = ["sbatch", "--wait", *sizes, ROOT / "jobs" / "slurm.sh", tmp_path / "run.toml", tmp_path / "my run"]
    done = subprocess.run(job, env=slurm | {"TMPDIR": str(tmp_path)}, timeout=200)
    assert done.returncode == 0, (tmp_path / "job.log").read_text()
    assert not (tmp_path / "ray" / "ray_current_cluster").exists()  # a later ray.init would try to join it
    result = json.loads((tmp_path / "my run" / "result.json").read_text())
    assert (result["status"], result["shards"]) == ("finished", 2)
    assert result["relative_error"] < 0.01
