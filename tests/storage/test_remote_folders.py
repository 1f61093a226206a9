"""Run folders on a real S3 server, on loopback."""

import pickle
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
import requests
from moto.server import ThreadedMotoServer
from pyarrow import fs
from support import cli
from test_checkpoints import after_rounds, assert_same_run, solve, stop

import ats_ray as ats
from ats_ray._base.errors import Stopped
from ats_ray._storage import lock
from ats_ray._storage.files import Files, without_secrets

KEY, SECRET = "the-key-id", "the-hidden-secret"


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = "{}:{}".format(*server.get_host_and_port())
    requests.put(f"http://{address}/bucket", timeout=60).raise_for_status()
    yield address
    server.stop()


@pytest.fixture
def uri(endpoint, monkeypatch):
    for name, value in {"EC2_METADATA_DISABLED": "true", "ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    return f"s3://{KEY}:{SECRET}@bucket/{uuid.uuid4().hex}?region=us-east-1&scheme=http&endpoint_override={endpoint}"


def test_a_run_stops_and_resumes_on_ray_and_no_key_is_shown_or_stored(uri, endpoint, monkeypatch):
    expected = solve("local")
    after_rounds(monkeypatch, {6: stop})
    with pytest.raises(Stopped) as stopped:
        solve(uri)
    system, root = fs.FileSystem.from_uri(uri)
    found = [info for info in system.get_file_info(fs.FileSelector(root, recursive=True)) if info.is_file]
    stored = b"".join(system.open_input_stream(info.path).read() for info in found)
    assert any("checkpoints" in info.path for info in found)
    assert not any(text.encode() in stored for text in (KEY, SECRET, endpoint))

    shown = str(stopped.value).rpartition(" ")[2].strip("'")
    resumed = cli("resume", shown, "--shards", 1, "--checkpoint-seconds", 0.001)  # the keys are in the environment
    assert resumed.returncode == 0, resumed.stderr
    assert shown in resumed.stdout
    assert not any(text in f"{stopped.value}{shown}{resumed.stdout}{resumed.stderr}" for text in (KEY, SECRET))
    assert_same_run(ats.load(shown), expected)
    assert not Files(uri).names(".writers")
    with pytest.raises(ats.InputError, match="not empty"):
        solve(uri)


def test_an_actor_gets_the_drivers_keys(uri):
    files = Files(without_secrets(uri))
    script = (
        "import os, pickle, sys; pickle.load(sys.stdin.buffer).write('key', os.getenv('AWS_ACCESS_KEY_ID').encode())"
    )
    bare = {"AWS_EC2_METADATA_DISABLED": "true"}
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(files), env=bare, check=True)
    assert files.read("key") == KEY.encode()


def test_a_second_writer_is_refused_and_leaves_the_first_alone(uri):
    first = Files(uri)
    with lock.sole_writer(first):
        with pytest.raises(ats.InputError, match="Another run is writing"), lock.sole_writer(Files(uri)):
            pytest.fail("two writers")
        first.write("note", b"still mine")
    with lock.sole_writer(Files(uri)):
        assert first.read("note") == b"still mine"


def test_writers_that_start_together_never_both_get_the_folder(uri):
    start, decided = threading.Barrier(3), threading.Barrier(3)

    def contend(files):
        start.wait()
        try:
            with lock.sole_writer(files):
                decided.wait()
                return True
        except ats.InputError:
            decided.wait()
            return False

    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(contend, [Files(uri) for _ in range(3)])) <= 1


def test_a_silent_writer_loses_the_folder_and_can_change_nothing_when_it_wakes(uri, monkeypatch):
    silent = Files(uri)
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 3600)
    with lock.sole_writer(silent):
        silent.write("note", b"first")
        monkeypatch.setattr(lock, "_SILENT_SECONDS", 0)
        with lock.sole_writer(second := Files(uri)):
            second.write("note", b"second")
        for change in (lambda: silent.write("note", b"late"), lambda: silent.delete("note")):
            with pytest.raises(ats.RunError, match="took over"):
                change()
    assert second.read("note") == b"second"


@pytest.mark.parametrize(
    ("old", "new"),
    [("@bucket", "@no-such-bucket"), ("s3://", "s4://"), (SECRET, f"{SECRET}/x%"), ("?", "?colour=red&")],
)
def test_a_bad_uri_is_refused_without_its_keys(old, new, uri):
    with pytest.raises((ats.InputError, ats.RunError), match="Cannot") as refusal:
        solve(uri.replace(old, new))
    assert KEY not in str(refusal.value) and SECRET not in str(refusal.value)


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("s3://id:a/b@c@bucket/run?region=x", "s3://bucket/run?region=x"),
        (
            "abfs://box@account.dfs.core.windows.net/run?sp=r&sig=abc",
            "abfs://box@account.dfs.core.windows.net/run?sp=r",
        ),
        ("hdfs://host:8020/runs/me@work", "hdfs://host:8020/runs/me@work"),
    ],
)
def test_only_secrets_are_left_out_of_a_location(given, shown):
    assert without_secrets(given) == shown
