"""The files under jobs/ agree with the command line and with one another."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import yaml
from support import ROOT
from typer.main import get_command

import ats_ray as ats
from ats_ray._cli import app
from ats_ray._cli.run_file import read_request

JOBS = ROOT / "jobs"


def parsed(words):
    """What our command line makes of a command."""
    program, name, *arguments = words
    assert program == "ats-ray"
    return get_command(app).commands[name].make_context(name, arguments).params


def test_the_large_run_file_runs_when_made_small():
    request = read_request(str(JOBS / "black-scholes-large.toml"), {}, {}, None)
    assert (request.options.points, request.options.candidates, request.parameters) == (10**6, 10, {"dim": 100})
    small = request.options.given() | {"points": 64, "batch": 64, "steps": 2, "shards": 0}
    assert ats.solve(ats.problem(request.problem, **request.parameters), **small).summary["steps"] == 2


def test_the_rayjob_has_room_for_its_command_and_the_images_version_of_ray():
    spec = yaml.safe_load((JOBS / "rayjob.yaml").read_text())["spec"]
    flags, cluster = parsed(shlex.split(spec["entrypoint"])), spec["rayClusterSpec"]
    groups = {group["groupName"]: group for group in cluster["workerGroupSpecs"]}
    limits = {name: group["template"]["spec"]["containers"][0]["resources"]["limits"] for name, group in groups.items()}
    assert flags["shards"] == groups["shards"]["replicas"] * int(limits["shards"]["cpu"])
    assert flags["resume"] and spec["backoffLimit"]
    assert flags["device"] == "cuda" and limits["learner"]["nvidia.com/gpu"] == "1"
    assert (ROOT / Path(flags["problem"]).relative_to("/opt/ats-ray")).is_file()
    assert f"ray=={cluster['rayVersion']}" in (ROOT / "constraints.txt").read_text().split()


def test_the_slurm_script_starts_a_run_that_a_requeued_job_resumes(tmp_path):
    commands = {"scontrol": "printf 'first\\nsecond\\n'", "sinfo": 'echo "${2#*=}"', "srun": "printf '%s\\n' \"$@\""}
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (folder := tmp_path / "my run").mkdir()
    variables = {"SLURM_JOB_NODELIST": "n[1-2]", "SLURM_JOB_NUM_NODES": "2", "SLURM_CPUS_PER_TASK": "8"}
    variables["PATH"] = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    words = subprocess.check_output([JOBS / "slurm.sh", "big.toml", folder], env=variables, text=True).splitlines()
    flags = parsed(words[words.index("--") + 1 :])
    assert flags["out"] == str(folder) and flags["resume"]
    assert flags["address"] == words[words.index("--address") + 1] == "first:6379"
