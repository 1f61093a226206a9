"""`submit` and `fetch`, against a head started with `ray start`, and clusters that are not there."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pytest
import ray
import requests
from private_cluster import QUICK_CHECKS
from support import cli, each

import ats_ray as ats
from ats_ray.actors.cluster import connected
from ats_ray.actors.job import FOLDER_MARK, ORDER
from ats_ray.actors.shipment import Shipment

TOKEN = "a-token-for-this-test"
PRIVATE_MOUNTS = ["unshare", "--map-root-user", "--mount"]
SMALL = ["--points=256", "--width=16", "--no-features", "--no-verify"]
PROBLEM_FILE = """
from pathlib import Path
import ats_ray as ats
from shapes import bowl

def heat(start: str, label: str):
    print("running", ats.__file__, "with", label)
    x0 = [float(word) for word in Path(start).read_text().split()]
    horizon = float((Path(__file__).parent / "horizon.txt").read_text())
    exact = lambda t, x: bowl(x) + len(x0) * (horizon - t)
    return ats.Parabolic(x0=x0, horizon=horizon, diffusion=1.0, terminal=bowl, exact=exact)
"""
# As ray.cluster_utils adds one. `ray start` makes no second node for a Ray that keeps to loopback.
WORKER_NODE = """
import os, signal, sys
from ray._private import node, parameter
ports = {"min_worker_port": 0, "max_worker_port": 0, "node_manager_port": 0, "dashboard_agent_listen_port": 0}
sizes = {"num_cpus": 1, "object_store_memory": 150 << 20}
own = node.Node(parameter.RayParams(gcs_address=sys.argv[1], temp_dir=os.getcwd() + "/r", **ports, **sizes), head=False)
signal.pause()
"""
CLIENT = """
import glob, os, signal, sys, ray, ats_ray as ats
from ats_ray._training.recorder import Recorder
try:
    ray.init(sys.argv[1])
except ConnectionAbortedError:  # Ray's proxy sometimes fails to fork its server
    ray.shutdown()
    ray.init(sys.argv[1])
record, settings = Recorder.record, {"steps": 32, "round_steps": 4, "points": 256, "width": 16, "verify": False}
Recorder.record = lambda self, number, *rest: record(self, number, *rest) or number == 2 and os.kill(os.getpid(), 15)
try:
    ats.solve("sector", out="run", shards=1, **settings)
except KeyboardInterrupt:
    assert glob.glob("run/checkpoints/*.index.*")
    Recorder.record = record
    assert ats.resume("run").summary["shards"] == 1 and len(glob.glob("run/points/*")) > 1
    assert ats.load("run")([0.5, 0.1]) == ats.solve("sector", shards=0, **settings)([0.5, 0.1])
    print("whole")
"""


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Head:
    def __init__(self, home, dashboard, gcs, client):
        self.home, self.url = Path(home), f"http://127.0.0.1:{dashboard}"
        self.address, self.client_address = f"127.0.0.1:{gcs}", f"ray://127.0.0.1:{client}"

    def ask(self, method, path):
        return requests.request(method, self.url + path, headers={"Authorization": f"Bearer {TOKEN}"}, timeout=60)

    def cli(self, *arguments, token=TOKEN):
        # Ray's own client would prefer RAY_ADDRESS to the address that the user gave.
        variables = {"RAY_AUTH_TOKEN": token, "RAY_ADDRESS": "http://127.0.0.1:9"}
        return cli(*arguments, "--address", self.url, env=os.environ | variables)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        with suppress(requests.ConnectionError):
            if condition():
                return
        time.sleep(0.1)
    pytest.fail("It never happened.")


@contextmanager
def ray_node(home, command, hidden=()):
    """The process of a node, which has an empty disk of its own over each `hidden` folder."""
    variables = {
        "HOME": home,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "RAY_AUTH_TOKEN": TOKEN,
        "RAY_CLIENT_SERVER_CHECK_CHANNEL_TIMEOUT_S": "120",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    for folder in hidden:
        command = [*PRIVATE_MOUNTS, "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', folder, *command]
    started = psutil.Popen(command, env=os.environ | variables, cwd=home, stdout=subprocess.DEVNULL)
    try:
        yield started
    finally:
        kill(started)


def kill(node):
    with suppress(psutil.Error):
        processes = [*node.children(recursive=True), node]
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(processes, timeout=1)


@pytest.fixture(scope="module")
def head():
    gcs, dashboard, agent, client = free_ports(4)
    with TemporaryDirectory(dir="/tmp") as home:
        flags = f"--head --port={gcs} --dashboard-port={dashboard} --dashboard-agent-listen-port={agent} --num-cpus=2"
        flags += f" --ray-client-server-port={client} --temp-dir={home}/r"
        flags += " --block --node-ip-address=127.0.0.1 --min-worker-port=0 --max-worker-port=0"
        with ray_node(home, ["ray", "start", *flags.split(), f"--system-config={json.dumps(QUICK_CHECKS)}"]):
            found = Head(home, dashboard, gcs, client)
            wait_until(
                lambda: found.ask("GET", "/api/jobs/").ok and socket.socket().connect_ex(("127.0.0.1", agent)) == 0
            )
            yield found


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "my project; $(x)"
    (folder / "shapes").mkdir(parents=True)
    (folder / "heat.py").write_text(PROBLEM_FILE)
    (folder / "shapes" / "__init__.py").write_text("from squares import bowl")
    (folder / "squares.py").write_text("def bowl(x):\n    return x.square().sum(-1)")
    (folder / "horizon.txt").write_text("0.5")
    (folder / "private.py").write_text("password = 1")
    (folder / ".gitignore").write_text("*.txt")
    (tmp_path / "start's.txt").write_text("1 2")
    return folder


def test_a_job_gets_the_package_and_the_users_files_and_its_folder_comes_back(head, project):
    label = "$(touch oops); 'quoted' `x`"
    problem = [f"{project}/heat.py:heat", "--set=start=start's.txt", f"--set=label={label}", "--steps=64", *SMALL]
    done = head.cli("submit", *problem, "--out=back", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["shards"], result["run_dir"]) == (1, str(Path("back").resolve()))
    assert f"running {head.home}" in done.stderr and f"with {label}" in done.stderr
    assert done.stderr.count("100%") == 1
    here = json.loads(cli("run", *problem, "--shards=0", "--json").stdout)
    assert result["value"] == here["value"] == pytest.approx(ats.load("back").value)
    assert ats.load("back").equation.horizon == 0.5
    logs = list(head.home.glob("r/session_latest/logs/job-driver-ats-fetch-*"))
    assert logs and not any(FOLDER_MARK in log.read_text() for log in logs)


def has_private_mounts():
    return shutil.which("unshare") and not subprocess.run([*PRIVATE_MOUNTS, "true"], capture_output=True).returncode


def test_under_ray_client_the_folder_is_written_on_the_callers_disk(head, tmp_path):
    if not has_private_mounts():
        pytest.skip("needs mount namespaces")
    own_disk = [*PRIVATE_MOUNTS, "sh", "-c", 'mount -t tmpfs none "$0" && cd "$0" && exec "$@"', tmp_path]
    command = [*own_disk, sys.executable, "-c", CLIENT, head.client_address]
    done = subprocess.run(command, env=os.environ | {"RAY_AUTH_TOKEN": TOKEN}, capture_output=True, text=True)
    assert done.stdout.split()[-1:] == ["whole"], done.stderr
    assert not list(tmp_path.iterdir())  # which is the head's disk


def test_a_job_on_nodes_with_no_shared_folder_outlives_one_of_them(head, project, tmp_path):
    if not has_private_mounts():
        pytest.skip("needs mount namespaces")
    problem = [f"{project}/heat.py:heat", "--set=start=start's.txt", "--set=label=far", "--steps=2000", *SMALL]
    problem += ["--points=768"]
    with ExitStack() as stack:
        command, nodes = [sys.executable, "-c", WORKER_NODE, head.address], []
        for home in [stack.enter_context(TemporaryDirectory(dir="/tmp")) for _ in range(2)]:
            nodes.append(stack.enter_context(ray_node(home, command, [head.home, tmp_path])))
        wait_until(lambda: head.ask("GET", "/api/v0/nodes").text.count("ALIVE") == 3)
        submitted = head.cli("submit", *problem, "--shards=3", "--detach", "--json")
        assert submitted.returncode == 0, submitted.stderr
        job = json.loads(submitted.stdout)["job"]
        wait_until((head.home / "ats-ray-runs" / job / "points").exists)
        assert any("Actor" in " ".join(words) for _, words in each(nodes[0].children(True), psutil.Process.cmdline))
        kill(nodes[0])
        fetched = head.cli("fetch", job, "--out=back", "--json")
    assert fetched.returncode == 0, fetched.stderr
    assert json.loads(fetched.stdout)["recoveries"] >= 1
    assert ats.load("back").summary["value"] == json.loads(cli("run", *problem, "--shards=0", "--json").stdout)["value"]
    wait_until(lambda: "ALIVE" not in head.ask("GET", "/api/v0/nodes").text.replace("ALIVE", "", 1))


def test_a_detached_job_is_stopped_fetched_and_resumed(head):
    flags = ["black-scholes", "--set=dim=4", "--steps=1500", "--shards=0", *SMALL]
    job = json.loads(head.cli("submit", *flags, "--detach", "--json").stdout)["job"]
    wait_until((head.home / "ats-ray-runs" / job / "points").exists)
    head.ask("POST", f"/api/jobs/{job}/stop").raise_for_status()
    stopped = head.cli("fetch", job)
    assert stopped.returncode == 1 and "was stopped" in stopped.stderr
    assert json.loads(Path("runs", job, "result.json").read_text())["status"] == "stopped"
    resumed = head.cli("submit", job, "--resume", "--json")
    assert resumed.returncode == 0, resumed.stderr
    assert json.loads(resumed.stdout)["value"] == ats.resume(f"runs/{job}").summary["value"]


def test_the_jobs_exit_status_comes_back(head):
    refused = head.cli("submit", "poisson", "--set=dimm=3")
    assert refused.returncode == 2 and "did you mean 'dim'" in refused.stderr
    assert not Path("runs").exists()


def test_a_wrong_token_and_an_unknown_job_say_so(head):
    failed = head.cli("submit", "poisson", token="wrong")
    assert failed.returncode == 1 and "token" in failed.stderr and len(failed.stderr.splitlines()) == 1
    unknown = head.cli("fetch", "nothing")
    assert unknown.returncode == 2 and "no run nothing" in unknown.stderr


def test_another_version_of_ray_says_so(head):
    script = "import ray; ray.__version__ = '2.99.0'; from ats_ray._cli import main; main()"
    command = [sys.executable, "-c", script, "submit", "poisson", "--address", head.url]
    failed = subprocess.run(command, env=os.environ | {"RAY_AUTH_TOKEN": TOKEN}, capture_output=True, text=True)
    assert failed.returncode == 1 and f"has Ray {ray.__version__}, and this machine has 2.99.0" in failed.stderr


@pytest.mark.parametrize("listening", [False, True])
def test_a_cluster_that_is_absent_or_silent_says_so(listening, monkeypatch):
    from ats_ray.actors.submission import Jobs

    for module in ("cluster", "submission"):
        monkeypatch.setattr(f"ats_ray.actors.{module}.ANSWER_SECONDS", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ats.RunError, match="Cannot reach the Ray cluster"):
            Jobs(f"http://{address}")
        with pytest.raises(ats.RunError, match="Cannot join the Ray cluster"), connected(address, 1):
            pytest.fail("joined")


def test_only_what_the_problem_needs_is_shipped(project, tmp_path):
    shipment = Shipment()
    shipment.add_problem(f"{project}/heat.py")
    shipment.write(tmp_path / "job", {})
    shipped = {path.name for path in (tmp_path / "job").iterdir()}
    assert shipped == {"ats_ray", ORDER, "heat.py", "shapes", "squares.py", "horizon.txt"}


def test_files_too_large_for_a_job_are_named(tmp_path):
    with Path("huge.npy").open("wb") as file:
        file.truncate(200 << 20)
    shipment = Shipment()
    shipment.add_parameter(["huge.npy"])
    with pytest.raises(ats.InputError, match="huge.npy is the largest"):
        shipment.write(tmp_path / "job", {})
