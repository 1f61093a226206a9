"""`ats-ray serve` as its users meet it: a real process, over HTTP."""

import http.client
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pytest
import requests
import torch
from support import ROOT, cli, each
from test_sampler import CUBE, Ring, advance, bump

import ats_ray as ats
from ats_ray._service.limits import Limits
from ats_ray._service.store import Store
from ats_ray._service.wire import ARROW
from ats_ray._storage.files import Files

TOKEN = "only-for-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
SQUARE = {"domain": {"kind": "box", "lower": [0, 0], "upper": [1, 1]}, "points": 4, "candidates": 2}


PLATE = (ats.Polygon([[-1, -1], [2, -1], [0, 2]]) | ats.Box([0, 0], [2, 1])) - ats.Ball([0.5, 0], 0.3)


def descendants(pid, title):
    commands = each(psutil.Process(pid).children(recursive=True), psutil.Process.cmdline)
    return [process for process, words in commands if title in " ".join(words)]


class Server:
    def __init__(self, state):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url, self.state = f"http://127.0.0.1:{self.port}", state

    def start(self, *flags):
        limits = ["--max-samplers", 8, "--max-body-bytes", 1_000_000, "--max-queue", 2, *flags]
        command = [sys.executable, "-m", "ats_ray", "serve", "--port", self.port, "--state", self.state, *limits]
        environment = os.environ | {"ATS_RAY_TOKEN": TOKEN}
        self.process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment)
        assert any(self.url in line for line in self.process.stdout)
        self.client = ats.connect(self.url, TOKEN, timeout=180)

    def stop(self):
        self.process.terminate()
        return self.process.wait(120)

    def replica(self):
        return descendants(self.process.pid, "ServeReplica")[0]

    def call(self, method, path, headers=None, **options):
        return requests.request(method, self.url + path, headers=BEARER | (headers or {}), timeout=120, **options)

    def unfinished_tell(self, length):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        connection.request("POST", "/samplers/square/tell?round=0", headers=BEARER | {"Content-Length": str(length)})
        return connection


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("state"))
    try:
        server.start()
        yield server
    finally:
        assert server.stop() == 0


@pytest.fixture
def square(server):
    assert server.call("POST", "/samplers", json=SQUARE | {"name": "square"}).status_code == 201
    yield "/samplers/square"
    assert server.call("DELETE", "/samplers/square").status_code == 204


def arrow(table, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table)
    return {"data": sink.getvalue().to_pybytes(), "headers": {"Content-Type": ARROW}}


@pytest.mark.parametrize(
    ("domain", "points"), [(CUBE, 30_000), (ats.Ball([0, 1], 2), 50), (ats.Sector(), 50), (PLATE, 50)]
)
def test_the_service_gives_what_a_local_sampler_does(server, domain, points):
    local = ats.Sampler(domain, points, seed=2)
    with server.client.sampler(domain, points, seed=2) as remote:
        assert np.array_equal(advance(remote, 2), advance(local, 2))
        assert np.array_equal(remote.points, local.points) and np.array_equal(remote.weights, local.weights)
        assert remote.round == 2
    with pytest.raises(ats.InputError, match="no sampler"):
        remote.ask()


def test_a_domain_that_is_code_stays_with_the_client(server):
    with server.client.sampler(Ring(), 400) as remote:
        assert Ring().contains(torch.tensor(remote.ask())).all()
        points = advance(remote, 4, lambda x: bump(x, 0.5))
    assert points.shape == (400, 2) and Ring().contains(torch.tensor(points)).all()
    assert np.mean(bump(points, 0.5) > 0.1) > 0.4


def test_a_repeated_request_is_harmless(server, square):
    assert server.call("POST", f"{square}/ask").json() == server.call("POST", f"{square}/ask").json()
    first, again = (server.call("POST", f"{square}/tell?round=0", json={"scores": [0] * 8}) for _ in range(2))
    assert first.json() == again.json() == server.call("GET", f"{square}/points").json()
    assert server.call("POST", "/samplers", json=SQUARE | {"name": "square"}).json()["round"] == 1
    assert server.call("POST", f"{square}/tell?round=0", json={"scores": [1] * 8}).status_code == 409
    assert server.call("POST", "/samplers", json=SQUARE | {"name": "square", "seed": 1}).status_code == 409


def test_of_racing_tells_one_wins(server, square):
    def tell(number):
        return server.call("POST", f"{square}/tell?round=0", json={"scores": np.eye(8)[number].tolist()})

    with ThreadPoolExecutor(2) as pool:
        won, lost = sorted(pool.map(tell, (2, 3)), key=lambda reply: reply.status_code)
    assert (won.status_code, lost.status_code) == (200, 409)
    assert won.json() == server.call("GET", f"{square}/points").json()


@pytest.mark.parametrize(
    ("status", "round_", "options"),
    [
        (422, 0, {"json": {"scores": [1] * 7}}),
        (422, 0, {"json": {"scores": [1] * 7 + [-1]}}),
        (422, 0, {"data": '{"scores": [1, 1, 1, 1, 1, 1, 1, NaN]}', "headers": {"Content-Type": "application/json"}}),
        (422, 0, arrow(pa.table({"score": [1.0] * 7 + [None]}))),
        (422, 0, arrow(pa.table({"score": ["1"] * 8}))),
        (422, 0, arrow(pa.table({"score": [1.0] * 8}), compression="zstd")),
        (422, 0, {"data": b"not Arrow", "headers": {"Content-Type": ARROW}}),
        (415, 0, {"data": b"1,1", "headers": {"Content-Type": "text/csv"}}),
        (413, 0, {"data": (bytes(100_000) for _ in range(11)), "headers": {"Content-Type": ARROW}}),
        (409, 1, {"json": {"scores": [1] * 8}}),
        (401, 0, {"json": {"scores": [1] * 8}, "headers": {"Authorization": "Bearer wrong"}}),
    ],
)
def test_a_bad_tell_changes_nothing(server, square, status, round_, options):
    before = server.call("POST", f"{square}/ask").json()
    reply = server.call("POST", f"{square}/tell?round={round_}", **options)
    assert reply.status_code == status and reply.json()["detail"].endswith(".")
    assert server.call("POST", f"{square}/ask").json() == before


@pytest.mark.parametrize(
    "change", [{"points": 10**12}, {"name": "../up"}, {"domain": {"kind": "box", "lower": [1], "upper": [0]}}, {"x": 1}]
)
def test_a_bad_sampler_is_not_made(server, change):
    assert server.call("POST", "/samplers", json=SQUARE | change).status_code == 422
    assert server.call("GET", "/health").json()["samplers"] == 0


def test_limits_on_samplers_bodies_and_json(server):
    made = [server.client.sampler(CUBE, 4) for _ in range(7)] + [server.client.sampler(CUBE, 1000, 201)]
    assert server.call("POST", "/samplers", json=SQUARE).status_code == 429
    assert server.call("POST", f"/samplers/{made[-1].name}/ask").status_code == 413
    assert server.unfinished_tell(10**12).getresponse().status == 413
    for sampler in made:
        sampler.delete()


def test_a_full_queue_turns_requests_away(server, square):
    replica = server.replica()
    with ThreadPoolExecutor(12) as pool:
        replica.suspend()
        try:
            replies = [pool.submit(server.call, "POST", f"{square}/ask") for _ in range(12)]
            while not any(reply.done() for reply in replies):
                time.sleep(0.02)
        finally:
            replica.resume()
    assert {reply.result().status_code for reply in replies} == {200, 503}


def test_only_health_and_the_description_are_open(server):
    assert "swagger" in requests.get(f"{server.url}/docs", timeout=60).text
    paths = requests.get(f"{server.url}/openapi.json", timeout=60).json()["paths"]
    assert ARROW in paths["/samplers/{name}/tell"]["post"]["requestBody"]["content"]
    with pytest.raises(ats.InputError, match="token"):
        ats.connect(server.url).sampler(CUBE)


def test_the_examples_in_the_manual_run(server):
    text = (ROOT / "docs" / "service.md").read_text().replace("http://127.0.0.1:8000", server.url)
    (script,) = (block for block in re.findall(r"```bash\n(.*?)```", text, re.S) if "curl" in block)
    environment = os.environ | {"ATS_RAY_TOKEN": TOKEN}
    output = subprocess.run(["bash", "-e", "-c", script], env=environment, capture_output=True, check=True).stdout
    assert b'{"round":1,"points":[[' in output
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ATS_RAY_TOKEN", TOKEN)
        names = {}
        exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    assert names["points"].shape == (2000, 10)


def test_the_callbacks_work_against_the_service(server, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tests" / "integrations")
    import test_deepxde
    import test_pina

    test_deepxde.check_a_system_on_a_perforated_disk(server.client)
    test_pina.check_the_loss_receives_moved_points(server.client)
    for path in Path(server.state).glob("*.safetensors"):
        assert server.call("DELETE", f"/samplers/{path.stem}").status_code == 204


def test_starts_that_would_be_unsafe_are_refused(server):
    environment = {name: value for name, value in os.environ.items() if name != "ATS_RAY_TOKEN"}
    for flags, cause in ((["--host", "0.0.0.0"], "ATS_RAY_TOKEN"), ([], "Cannot listen")):
        result = cli("serve", "--port", server.port, *flags, env=environment)
        assert result.returncode == 2 and cause in result.stderr


def test_a_sampler_survives_the_killing_of_its_replica_and_of_the_whole_service(server, monkeypatch):
    local, remote = ats.Sampler(CUBE, 300), server.client.sampler(CUBE, 300)
    scores = bump(remote.ask())
    server.replica().kill()
    assert np.array_equal(remote.tell(scores), advance(local, 1))

    scores = bump(remote.ask())
    for process in [psutil.Process(server.process.pid), *psutil.Process(server.process.pid).children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    server.process.wait()
    monkeypatch.setattr("ats_ray._service.client._LONGEST_PAUSE", 0.02)  # so that it meets every stage of a start
    with ThreadPoolExecutor(1) as pool:
        told = pool.submit(remote.tell, scores)  # the client waits for the service to come back
        server.start()
    assert np.array_equal(told.result(), advance(local, 1))


def test_an_idle_sampler_expires_with_its_file(server, square, tmp_path):
    copy = Path(shutil.copy(server.state / "square.safetensors", tmp_path))
    assert Store(Limits(), Files(tmp_path)).sweep() == 1 and copy.exists()
    assert Store(Limits(idle_seconds=1e-9), Files(tmp_path)).sweep() == 0 and not copy.exists()


def test_two_replicas_on_the_callers_cluster_outlast_their_store_and_let_idle_samplers_go(cluster, tmp_path):
    import ray

    server = Server(tmp_path)
    try:
        server.start("--address", ray.get_runtime_context().gcs_address, "--replicas", 2, "--idle-seconds", 8)
        local, remote = ats.Sampler(CUBE, 300), server.client.sampler(CUBE, 300)
        assert np.array_equal(advance(remote, 8), advance(local, 8))  # asks and tells meet either replica
        (store,) = (each for each in ray.util.list_named_actors(True) if each["namespace"] == "ats-ray-service")
        ray.kill(ray.get_actor(**store), no_restart=False)
        assert np.array_equal(advance(remote, 2), advance(local, 2))
        deadline = time.monotonic() + 60
        while list(tmp_path.glob("*.safetensors")) and time.monotonic() < deadline:
            time.sleep(0.2)
        with pytest.raises(ats.InputError, match="expired"):
            remote.ask()
    finally:
        assert server.stop() == 0
    assert ray.get(ray.remote(lambda: "still up").remote()) == "still up"
