import json
import subprocess
import sys
from pathlib import Path

import pytest
from commands import QUICK_FLAGS, command, refusal
from support import cli

import ats_ray as ats
from ats_ray._base.settings import Options
from ats_ray._cli.flags import parse_parameters
from ats_ray._problems import PROBLEMS


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"]])
def test_help_imports_neither_torch_nor_ray(arguments):
    ended = subprocess.run([sys.executable, "-X", "importtime", "-m", "ats_ray", *arguments], capture_output=True)
    imported = {line.rpartition("|")[2].strip() for line in ended.stderr.decode().splitlines()}
    assert ended.returncode == 0
    assert "typer" in imported
    assert not imported & {"torch", "ray"}


def test_help_is_grouped_with_the_common_flags_first():
    text = command("run", "--help").out
    places = [text.index(part) for part in ("--tolerance", "--json", "Where it runs:", "--shards", "--dflm-form")]
    assert places == sorted(places)
    assert all(text.count(f"\n  --{name.replace('_', '-')} ") == 1 for name in Options.model_fields)


def test_the_version():
    assert command("--version") == (0, f"ats-ray {ats.__version__}\n", "")


def test_problems_lists_each_with_defaults_that_work():
    text, listed = command("problems").out, json.loads(command("problems", "--json").out)
    assert list(listed) == list(PROBLEMS)
    assert "payoff=arithmetic" in text
    for name, entry in listed.items():
        assert f"{name:18}{entry['about']}" in text
        assert ats.problem(name, **entry["parameters"]).dim == ats.problem(name).dim


def test_run_prints_one_json_object_and_resume_repeats_it():
    status, out, _ = command("run", "black-scholes", "--set", "dim=2", "--out", "here", "--json", *QUICK_FLAGS)
    summary = json.loads(out)
    assert (status, summary["steps"], summary["run_dir"]) == (0, 4, str(Path("here").resolve()))
    assert summary["seconds"] > summary["train_seconds"] > 0 < summary["relative_error"]
    assert summary["value"] == pytest.approx(ats.load("here").value)
    assert json.loads(command("resume", "here", "--json").out) == summary
    again = command("run", "black-scholes", "--set", "dim=2", "--out", "here", "--json", "--resume", *QUICK_FLAGS)
    assert json.loads(again.out) == summary
    assert "never overwrites" in refusal("run", "black-scholes", "--out", "here", *QUICK_FLAGS)


@pytest.mark.filterwarnings("ignore::ats_ray.AccuracyWarning")
def test_a_run_with_no_exact_solution_ends_with_its_interval():
    status, out, _ = command("run", "allen-cahn", "--set", "dim=2", *QUICK_FLAGS, "--verify")
    (folder,) = Path("runs").iterdir()
    summary = ats.load(folder).summary
    assert status == 0
    assert f"corrected {summary['corrected']:.8g} ± {summary['half_width']:.2g}" in out
    assert summary["uncovered"] in " ".join(out.split())


def test_set_reads_numbers_lists_and_text():
    found = parse_parameters(["dim=5", "time-step = .5", "a=1,2.5", "b=[[1,0],[0,1]]", "c=max", "d=False", "e=x=y"])
    assert found == {
        "dim": 5,
        "time_step": 0.5,
        "a": [1, 2.5],
        "b": [[1, 0], [0, 1]],
        "c": "max",
        "d": False,
        "e": "x=y",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run blackscholes", "did you mean 'black-scholes'"),
        ("run poisson --set dims=3", "did you mean 'dim'"),
        ("run poisson --set dim", "NAME=VALUE"),
        ("run poisson --set dim=2.5", "dim of poisson is 2.5"),
        ("run poisson --set dim=0", "dim of poisson is 0"),
        ("run poisson --steps 0", "steps is 0"),
        ("run poisson --steps few", "--steps"),
        ("run poisson --stpes 3", "--stpes"),
        ("run poisson --method pin --shards 0", "did you mean 'pinn'"),
        ("run absent.py:name", "no file"),
        ("run absent.toml", "Cannot read absent.toml"),
        ("run job.yaml", ".toml run file"),
        ("run", "Missing argument"),
        ("solve poisson", "No such command"),
        ("resume .", "folder of a run"),
        ("eval . points.csv", "folder of a run"),
        ("report .", "folder of a run"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, message):
    assert message in refusal(*arguments.split())
    assert not list(Path().iterdir())


def test_the_status_reaches_the_shell():
    ended = cli("run", "poisson", "--steps", 0)
    assert (ended.returncode, ended.stdout) == (2, "")
    assert ended.stderr.startswith("Error: steps is 0")


def test_another_failure_exits_with_1():
    Path("model.py").write_text(
        "import ats_ray as ats\nbroken = ats.Parabolic(x0=[0], horizon=1, diffusion=1, terminal=lambda x: 1 / 0)"
    )
    status, out, err = command("run", "model.py:broken", "--json", *QUICK_FLAGS)
    assert (status, out) == (1, "")
    assert "ZeroDivisionError" in err
