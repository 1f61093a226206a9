"""The package, installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.parametrize(("source", "shards"), [("wheel", 0), ("git", 1)])
def test_an_installed_copy_has_one_top_level_name_and_runs(source, shards, tmp_path):
    clone, target, pip = tmp_path / "clone", tmp_path / "site", [sys.executable, "-m", "pip", "--quiet"]
    clone.mkdir()
    for name in ("ats_ray", "actors"):
        shutil.copytree(ROOT / name, clone / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, clone)
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "--wheel-dir", tmp_path, clone], check=True)
        requirement = next(tmp_path.glob("*.whl"))
    else:
        git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
            subprocess.run([*git, *arguments], check=True)
        requirement = f"git+{clone.as_uri()}"
    subprocess.run([*pip, "install", *offline, "--target", target, requirement], check=True)
    assert {path.name for path in target.iterdir() if path.suffix != ".dist-info"} == {"ats_ray", "bin"}
    assert (target / "ats_ray" / "actors" / "ray_workers.py").is_file()

    installed = {"env": os.environ | {"PYTHONPATH": str(target)}, "text": True}
    where = subprocess.check_output([sys.executable, "-c", "import ats_ray; print(ats_ray.__file__)"], **installed)
    assert where.startswith(str(target))
    command = [target / "bin" / "ats-ray", "run", "black-scholes", "--steps", "128", "--shards", str(shards), "--json"]
    assert json.loads(subprocess.check_output(command, **installed))["value"] == pytest.approx(69.767379, rel=0.02)
