"""Stopping, damage and resuming, in one process."""

import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file
from support import priced

import ats_ray as ats
from ats_ray._base.errors import Stopped
from ats_ray._base.point_sets import Piece
from ats_ray._storage.checkpoints import Checkpoint, Progress, latest_checkpoint, write_checkpoint
from ats_ray._storage.files import Files
from ats_ray._storage.folder import RunFolder
from ats_ray._storage.lock import sole_writer
from ats_ray._training import loop
from ats_ray._training.recorder import Recorder

SMALL = {"steps": 64, "round_steps": 4, "points": 600, "batch": 32, "width": 16, "checkpoint_seconds": 1e-9}
SMALL["verify"] = False
PROBLEM_FILE = """
import ats_ray as ats
heat = ats.Parabolic(
    x0=[0.0, 1.0], horizon=1.0, diffusion={diffusion}, terminal=lambda x: x.square().sum(-1),
    exact=lambda t, x: x.square().sum(-1) + 2 * (1 - t),
)
"""


def solve(out, **settings):
    return ats.solve(ats.problem("black-scholes", dim=4), out=out, **{"shards": 0} | SMALL | settings)


def assert_same_run(one, other):
    x = np.outer(np.linspace(0.95, 1.05, 10), [1, 0.5, 1, 0.5])
    assert np.array_equal(one(0.3, x), other(0.3, x))
    for column in ("round", "step", "interior_loss"):
        assert one.history[column].to_pylist() == other.history[column].to_pylist()


def after_rounds(monkeypatch, actions):
    """Do each action once, when its round is recorded. Every round gets a checkpoint, however slow the machine."""
    record = Recorder.record

    def record_and_act(self, number, *arguments):
        record(self, number, *arguments)
        actions.pop(number, lambda: None)()

    monkeypatch.setattr(Recorder, "record", record_and_act)
    monkeypatch.setattr(loop, "_CHECKPOINT_SHARE", 1e9)
    return actions


def stop(number=signal.SIGTERM):
    os.kill(os.getpid(), number)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return solve(tmp_path_factory.mktemp("undisturbed"))


@pytest.fixture
def stopped(monkeypatch):
    after_rounds(monkeypatch, {6: stop})
    with pytest.raises(Stopped):
        solve("run")
    return Path("run")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_first(number, monkeypatch, undisturbed):
    after_rounds(monkeypatch, {6: lambda: stop(number)})
    with pytest.raises(Stopped, match="ats-ray resume"):
        solve("run", checkpoint_seconds=1e6)
    steps = RunFolder("run").read_result()["steps"]
    assert latest_checkpoint(Files("run")).round * SMALL["round_steps"] == steps > 0
    assert_same_run(ats.resume("run"), undisturbed)
    assert not list(Path("run/checkpoints").iterdir())


@pytest.mark.parametrize(("recipe", "staleness"), [("paper", 0), ("default", 3)])
def test_resuming_is_exact_at_any_staleness(recipe, staleness, monkeypatch):
    expected = solve("whole", recipe=recipe, staleness=staleness)
    after_rounds(monkeypatch, {0: stop, 7: stop})
    with pytest.raises(Stopped):
        solve("run", recipe=recipe, staleness=staleness)
    with pytest.raises(Stopped):
        ats.resume("run")
    assert_same_run(ats.resume("run"), expected)


def flip_a_bit(data):
    return data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]


@pytest.mark.parametrize("part", ["state", "index"])
@pytest.mark.parametrize("damage", [flip_a_bit, lambda data: data[: len(data) // 2]])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(part, damage, stopped, undisturbed):
    before, newest = sorted(stopped.glob(f"checkpoints/*.{part}.*"))
    newest.write_bytes(damage(newest.read_bytes()))
    with pytest.warns(RuntimeWarning, match="damaged"):
        assert before.name.startswith(latest_checkpoint(Files(stopped)).name)
        assert_same_run(ats.resume(stopped), undisturbed)


def test_with_no_whole_checkpoint_the_run_starts_again(stopped, undisturbed):
    for path in stopped.glob("checkpoints/*.state.*"):
        path.unlink()
    draft = stopped / "checkpoints" / ".round-0000009.state.safetensors.0123abcd.part"
    draft.write_bytes(b"cut short")
    with pytest.warns(RuntimeWarning, match="damaged"):
        assert_same_run(ats.resume(stopped), undisturbed)
    assert not draft.exists()


def test_a_write_that_finds_no_room_says_so_and_keeps_the_last_checkpoint(stopped, undisturbed):
    saved = {path: path.read_bytes() for path in stopped.glob("checkpoints/*")}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (max(map(len, saved.values())) // 2, limits[1]))
    try:
        with pytest.raises(ats.RunError, match="Cannot write checkpoints/.*intact; make room"):
            ats.resume(stopped)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path: path.read_bytes() for path in stopped.glob("checkpoints/*")} == saved
    assert_same_run(ats.resume(stopped), undisturbed)


def test_two_runs_cannot_write_one_folder(stopped):
    with sole_writer(Files(stopped)), pytest.raises(ats.InputError, match="Another run is writing"):
        ats.resume(stopped)


def test_a_changed_file_or_setting_is_refused_and_a_respelt_file_is_not(monkeypatch):
    file = Path("heat.py")
    file.write_text(PROBLEM_FILE.format(diffusion="1.0"))
    after_rounds(monkeypatch, {3: stop})
    with pytest.raises(Stopped):
        ats.solve("heat.py:heat", out="run", shards=0, **SMALL)
    with pytest.raises(ats.InputError, match="points cannot change"):
        ats.resume("run", points=64)
    file.write_text(PROBLEM_FILE.format(diffusion="1.001"))
    with pytest.raises(ats.InputError, match="equation has changed"):
        ats.resume("run")
    file.write_text(PROBLEM_FILE.format(diffusion="[1, 1]"))
    assert ats.resume("run").summary["steps"] == SMALL["steps"]


@pytest.mark.parametrize(
    "change",
    [
        {"terminal": lambda x: (x.mean(-1) - 100.1).clamp(min=0)},
        {"source": lambda t, x, u, grad: -0.051 * u},
        {"drift": lambda t, x: -0.05 * x},
        {"correlation": 0.31},
        {"horizon": 1.01},
        {"x0": [100.0] * 4 + [101.0]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_change_to_any_part_of_the_equation_is_refused(change, option_run):
    with pytest.raises(ats.InputError, match="equation has changed"):
        ats.resume(option_run, priced(**OPTION | change))


OPTION = {"terminal": lambda x: (x.mean(-1) - 100).clamp(min=0)}


@pytest.fixture(scope="module")
def option_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("option")
    ats.solve(priced(**OPTION), out=folder, shards=0, **SMALL | {"steps": 1})
    ats.resume(folder, priced(**OPTION))
    return folder


def test_a_checkpoint_is_a_safetensors_file_of_any_layout():
    columns = np.arange(12, dtype=np.float32).reshape(3, 4).T
    pieces = [Piece(np.arange(4), columns, np.ones(4, np.float32), np.zeros((0, 3), np.float32), 2.5, 0.5)]
    learner = {"odd": np.arange(3, dtype=np.float32), "step": np.array([7])}
    write_checkpoint(Files("run"), Progress(5, {}), Checkpoint(learner, [columns[0]], pieces))
    assert np.array_equal(load_file("run/checkpoints/round-0000005.state.safetensors")["piece.0.walkers"], columns)
    read = Checkpoint.read(Files("run"), latest_checkpoint(Files("run")).name)
    np.testing.assert_equal((read.learner, read.weights, tuple(read.pieces[0])), (learner, [columns[0]], (*pieces[0],)))
