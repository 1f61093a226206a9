"""The package, installed in each way, runs the main job on Ray outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from support import ROOT

SOURCES = ("ats_ray", "actors", "jobs", "pyproject.toml", "MANIFEST.in", "constraints.txt", "README.md", "LICENSE")


def from_a_zip(clone):
    return [shutil.make_archive("repository", "zip", clone.parent, clone.name)]


def from_an_sdist(clone):
    build = f"from setuptools import build_meta; build_meta.build_sdist({str(clone.parent)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=clone, check=True, capture_output=True)
    return list(clone.parent.glob("*.tar.gz"))


def from_git(clone):
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        subprocess.run([*git, *arguments], check=True)
    return [f"git+{clone.as_uri()}"]


def editable(clone):
    return ["--editable", clone]


def test_the_repository_has_no_symbolic_link():
    assert not [path for name in SOURCES for path in (ROOT / name).rglob("*") if path.is_symlink()]


@pytest.mark.parametrize("requirement", [from_a_zip, from_an_sdist, from_git, editable])
def test_an_installed_copy_has_one_top_level_name_and_runs_on_ray(requirement, tmp_path):
    clone, programs = tmp_path / "clone", tmp_path / "env" / "bin"
    clone.mkdir()
    for name in SOURCES:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, clone / name)
    # A new environment that borrows our dependencies. A folder named in a .pth file does not have its own read.
    venv.create(programs.parent, symlinks=True)
    site = next(programs.parent.glob("lib/*/site-packages"))
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    clean = {"env": {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}, "text": True}
    offline = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--ignore-installed", "--no-compile"]
    subprocess.run([programs / "python", "-m", "pip", "install", *offline, *requirement(clone)], check=True, **clean)
    if requirement is not editable:
        shutil.rmtree(clone)
        assert {path.name for path in site.iterdir() if not path.suffix} == {"ats_ray"}
        assert (site / "ats_ray" / "py.typed").is_file()

    script = "import importlib.util as u; print(u.find_spec('ats_ray.actors.job').origin, u.find_spec('actors'))"
    job, stray = subprocess.check_output([programs / "python", "-c", script], **clean).split()
    assert Path(job).is_relative_to(tmp_path) and stray == "None"
    flags = ["--steps=128", "--width=48", "--shards=1", "--no-verify", "--json"]
    result = json.loads(subprocess.check_output([programs / "ats-ray", "run", "black-scholes", *flags], **clean))
    assert result["shards"] == 1 and result["value"] == pytest.approx(69.767379, rel=0.02)
