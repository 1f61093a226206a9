"""What earlier releases and other Pythons stored still opens whole. Never write anything under tests/stored again.

Beside each set of files, expected.json holds what their own writer read back from them.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT

import ats_ray as ats
from ats_ray._service.handlers import Handlers
from ats_ray._service.limits import Limits
from ats_ray._service.store import Store
from ats_ray._storage.files import Files
from ats_ray._storage.folder import RunFolder
from ats_ray._storage.pickles import to_stored

RELEASED, FOREIGN = ROOT / "tests" / "stored" / "0.1.0", ROOT / "tests" / "stored" / "python-3.12"
EXPECTED = json.loads((RELEASED / "expected.json").read_text()) | json.loads((FOREIGN / "expected.json").read_text())
HEAT = """
import torch, ats_ray as ats
terminal = lambda x: torch.sin(x[:, 0] * x[:, 1]) + torch.cos(x[:, 2] + x[:, 0])
heat = ats.Parabolic(x0=[0.0] * 3, horizon=1.0, diffusion=1.0, drift=lambda t, x: 0.05 * x, terminal=terminal)
"""
pytestmark = pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")
on_its_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="0.1.0's pickles are those of 3.11")
on_another_python = pytest.mark.skipif(sys.version_info[:2] == (3, 12), reason="these pickles are those of 3.12")


def copied(folder):
    return Path(shutil.copytree(folder, folder.name))


def assert_as_written(solution, name):
    assert solution(*EXPECTED[name]["at"]) == pytest.approx(EXPECTED[name]["u"], rel=1e-6)
    assert solution.gradient(*EXPECTED[name]["at"]) == pytest.approx(np.array(EXPECTED[name]["gradient"]), rel=1e-6)


def test_a_built_in_problems_folder():
    solution = ats.load(RELEASED / "built-in")
    assert solution.value == pytest.approx(8.69000202490216, rel=1e-9)
    assert solution.history["step"].to_pylist() == [8]
    assert solution.equation.dim == 2
    assert len(RunFolder(RELEASED / "built-in").read_snapshots()[8]) == 16


@on_its_python
@pytest.mark.parametrize("name", ["own-equation", "own-network"])
def test_a_folder_with_the_users_code(name):
    solution = ats.load(copied(RELEASED / name))
    assert_as_written(solution, name)
    assert solution.history["step"].to_pylist() == [2, 4, 6, 8]
    assert ats.resume(name).summary["status"] == "finished"  # which compares the equation with its fingerprint
    assert np.isfinite(solution.verify(paths=32).corrected)


@on_its_python
def test_an_equation_that_captured_solutions_opens_and_is_stored_again_without_their_keys():
    solution = ats.load(RELEASED / "captures")
    assert_as_written(solution, "captures")
    x = torch.tensor(EXPECTED["captures"]["at"][1], dtype=torch.float64)
    assert solution.equation.terminal(x).tolist() == pytest.approx(EXPECTED["captures"]["terminal"], rel=1e-6)
    assert b"the-hidden-secret" in (RELEASED / "captures" / "equation.pickle").read_bytes()
    assert b"the-hidden-secret" not in to_stored(solution.equation) + to_stored(solution)


@on_its_python
@pytest.mark.parametrize("name", ["stopped-parabolic", "stopped-elliptic"])
def test_a_checkpoint_resumes_to_where_its_writer_got(name):
    before = ats.load(copied(RELEASED / name))
    assert_as_written(before, name)
    kept, resumed = before.history["interior_loss"].to_pylist(), ats.resume(name)
    assert 0 < len(kept) < 4 and resumed.history["interior_loss"].to_pylist()[: len(kept)] == kept
    assert resumed.summary["steps"] == 8
    assert resumed(*EXPECTED[name]["at"]) == pytest.approx(EXPECTED[name]["resumed"], abs=1e-3)


def test_a_saved_sampler_goes_on_as_it_would_have():
    sampler = ats.Sampler(ats.Box([0, 0], [1, 1]), 8, 2, seed=3, boundary_points=2)
    sampler.restore(RELEASED / "sampler.safetensors")
    assert sampler.points.tolist() == EXPECTED["sampler"]["points"]
    assert sampler.tell(sampler.ask()[:, 1]) == pytest.approx(np.array(EXPECTED["sampler"]["next"]), abs=1e-6)


def test_a_services_state():
    store = Store(Limits(), Files(copied(RELEASED / "service")))
    handlers = Handlers(lambda method, *arguments: getattr(store, method)(*arguments), Limits())
    assert handlers.describe("disc").round == 1
    assert handlers.points("disc", False)[1].tolist() == EXPECTED["service"]["points"]
    candidates = np.concatenate(list(handlers.ask("disc", False)[3]))
    assert candidates == pytest.approx(np.array(EXPECTED["service"]["candidates"]), abs=1e-6)


def test_another_pythons_folder_is_compiled_again_from_its_source():
    solution = ats.load(copied(FOREIGN / "format-2"))
    assert_as_written(solution, "format-2")
    assert solution.equation.drift(torch.zeros(1), torch.ones(1, 3)).tolist() == [pytest.approx([0.05] * 3)]
    assert np.isfinite(solution.verify(paths=32).corrected)


@on_another_python
def test_a_network_that_needs_another_pythons_bytecode_takes_the_equation_again_or_its_file():
    folder, names = copied(FOREIGN / "0.1.0"), {}
    with pytest.raises(ats.InputError, match=r"another version of Python.*load\(run_dir, equation\)"):
        ats.load(folder)
    exec(HEAT, names)
    assert_as_written(ats.Solution(RunFolder(folder, names["heat"])), "0.1.0")
    exec(HEAT.replace("0.05", "0.06"), names)
    with pytest.raises(ats.InputError, match="has changed"):
        RunFolder(folder, names["heat"])

    Path("heat.py").write_text(HEAT)
    settings = json.loads((folder / "settings.json").read_text())
    settings["problem"] |= {"name": "heat", "file": str(Path("heat.py").resolve())}
    (folder / "settings.json").write_text(json.dumps(settings))
    assert_as_written(ats.load(folder), "0.1.0")


@on_another_python
def test_a_network_that_needs_no_code_answers_and_only_a_check_is_refused():
    folder = copied(RELEASED / "captures")
    shutil.copy(FOREIGN / "0.1.0" / "equation.pickle", folder)
    assert_as_written(solution := ats.load(folder), "captures")
    with pytest.raises(ats.InputError, match="another version of Python"):
        solution.verify(paths=32)


def test_a_setting_from_a_later_release_asks_for_an_upgrade():
    path = copied(RELEASED / "built-in") / "settings.json"
    settings = json.loads(path.read_text())
    path.write_text(json.dumps(settings | {"settings": settings["settings"] | {"momentum": 0.9}}))
    with pytest.raises(ats.InputError, match="settings.momentum; upgrade"):
        ats.load(path.parent)
