"""The Ray that a command starts for itself."""

import ipaddress
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support import cli, each

from ats_ray._base.machine import usable_cores

AWKWARD = """
import os, threading, ats_ray as ats
from pathlib import Path

def diffusion(t, x):
    return x * 0 + float(Path("~/.volatility").expanduser().read_text())  # as Arrow reads ~/.aws/credentials

equation, values = ats.Parabolic(x0=[0.0], horizon=1.0, diffusion=diffusion, terminal=lambda x: x[:, 0] ** 2), []
def solve():
    values.append(ats.solve(equation, shards=1, steps=8, width=16, verify=False).summary["value"])

threads = [threading.Thread(target=solve) for _ in range(2)]  # the one that starts Ray may be the first to end
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
print(len(values), len(set(values)))
"""


LATE = """
import sys, ats_ray as ats
from ats_ray.actors import late_start

settings = {"steps": 30, "points": 512, "verify": False}
short = ats.solve("sector", **settings)
assert short.summary["shards"] == 0 and "ray" not in sys.modules

def wait_for_ray(self, move=late_start.LateStart._move_if_ready):
    if self._starting is not None:
        self._starting.result().wait_until_up()
    move(self)

late_start.LateStart._is_worthwhile, late_start.LateStart._move_if_ready = lambda *_: True, wait_for_ray
moved = ats.solve("sector", **settings)
print(moved.summary["shards"] > 0, moved.relative_error == short.relative_error, sys.modules["ray"].is_initialized())
"""


def alive(processes):
    return [p for p, running in each(processes, lambda p: p.is_running() and p.status() != "zombie") if running]


def test_it_keeps_to_this_machine_and_ctrl_c_saves_and_leaves_nothing(tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    # Ray finds this file in either home, so even a broken product would ask no metadata address.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    flags = ["poisson", "--set", "dim=2", "--steps", "600", "--width", "16", "--points", "512"]
    flags += ["--no-verify", "--json"]
    run = subprocess.Popen(
        [sys.executable, "-m", "ats_ray", "run", *flags, "--shards", "1", "--out", "stopped"],
        env=environment | {"HOME": str(home)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        assert any("step" in line for line in run.stderr)
        run.send_signal(signal.SIGSTOP)
        started = psutil.Process(run.pid).children(recursive=True)
        # Direct children only: a worker has the raylet's name between its fork and its exec.
        named = each(psutil.Process(run.pid).children(), psutil.Process.name)
        servers = [p for p, name in named if name in ("gcs_server", "raylet")]
        assert len(servers) == 2
        for server in servers:
            given = server.environ()
            assert given["HOME"] != str(home)
            assert (Path(given["HOME"]) / "ray_bootstrap_config.yaml").is_file()
            assert given["RAY_USAGE_STATS_ENABLED"] == given["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
        connections = [c for _, found in each(started, psutil.Process.net_connections) for c in found]
        listening = [c.laddr.ip for c in connections if c.status == "LISTEN"]
        assert listening and all(ipaddress.ip_address(ip.removeprefix("::ffff:")).is_loopback for ip in listening)
        os.killpg(run.pid, signal.SIGINT)  # as a terminal does
        run.send_signal(signal.SIGCONT)
        assert "ats-ray resume" in run.communicate(timeout=60)[1]
    finally:
        run.kill()
    assert run.returncode == 1
    assert not alive(started)
    assert [path.name for path in home.iterdir()] == ["ray_bootstrap_config.yaml"]

    resumed = json.loads(cli("resume", "stopped", "--shards", 0, "--json").stdout)
    undisturbed = json.loads(cli("run", *flags, "--shards", 0).stdout)
    assert resumed["steps"] == 600
    assert resumed["relative_error"] == undisturbed["relative_error"]


@pytest.mark.skipif(usable_cores() < 2, reason="one core never moves to Ray")
def test_a_short_run_starts_no_ray_and_a_long_one_moves_there_with_the_same_result():
    environment = {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"}
    done = subprocess.run([sys.executable, "-c", LATE], env=environment, capture_output=True, text=True, timeout=300)
    assert done.stdout.split()[-3:] == ["True", "True", "False"], done.stderr


def test_a_ray_that_cannot_start_is_explained(tmp_path):
    too_long_for_a_socket = tmp_path / ("x" * 120)
    result = cli("run", "sector", "--shards", 1, env=os.environ | {"RAY_TMPDIR": str(too_long_for_a_socket)})
    assert result.returncode == 1 and "The embedded Ray did not start" in result.stderr
    assert "set RAY_TMPDIR to a short path" in result.stderr
    assert "Traceback" not in result.stderr and not (tmp_path / "runs").exists()


def test_two_threads_finish_with_a_long_odd_tmpdir_and_actors_see_the_users_home(tmp_path):
    home, scratch = tmp_path / "home", tmp_path / "é b" / ("slurm_job_" * 9)
    scratch.mkdir(parents=True)
    home.mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    (home / ".volatility").write_text("0.5")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    environment |= {"HOME": str(home), "TMPDIR": str(scratch)}
    done = subprocess.run([sys.executable, "-c", AWKWARD], env=environment, capture_output=True, text=True, timeout=300)
    assert done.stdout.split()[-2:] == ["2", "1"], done.stderr
    assert (home / ".volatility").read_text() == "0.5"
