"""The memory and the cores that a run may use, and the torch settings that it runs under."""

import threading
from pathlib import Path

import pytest
import torch
from commands import QUICK

import ats_ray as ats
from ats_ray._base import machine
from ats_ray._base.torch_state import own_process_state


@pytest.mark.parametrize(
    ("settings", "setting"),
    [
        ({"points": 20_000_000}, "points"),
        ({"points": 20_000_000, "shards": None}, "points"),
        ({"boundary_points": 20_000_000}, "boundary_points"),
        ({"points": 100_000, "candidates": 1000}, "points or candidates"),
        ({"points": 50_000, "batch": 50_000, "method": "pinn", "width": 64}, "batch"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_with_the_setting_to_lower(settings, setting, monkeypatch):
    monkeypatch.setattr("ats_ray._api.workers.usable_bytes", lambda: 2e9)
    monkeypatch.setattr("ats_ray._api.workers._ray_is_running", lambda: False)
    with pytest.raises(ats.InputError, match=rf"needs at least .* GB .* this machine has 2.0 GB; lower {setting}\."):
        ats.solve(ats.problem("black-scholes", dim=50), **QUICK | settings)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": "4096"}),
        (
            "4:cpu,cpuacct:/docker/a\n3:memory:/docker/a",
            {
                "cpu/cpu.cfs_quota_us": "100000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "4096",
            },
        ),
    ],
)
def test_a_control_groups_limits_count(membership, files, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_GROUPS", Path())
    monkeypatch.setattr(machine, "_MEMBERSHIP", Path("membership"))
    assert (machine.usable_cores(), machine.usable_bytes()) == (1, 4096)


def test_a_run_ignores_torchs_default_device_and_leaves_it_alone():
    expected = ats.solve(ats.problem("hjb", dim=2), **QUICK).summary["value"]
    equation = ats.problem("hjb", dim=2)
    torch.set_default_device("meta")
    try:
        assert ats.solve(equation, **QUICK).summary["value"] == expected
        assert torch.empty(0).is_meta
    finally:
        torch.set_default_device(None)


def test_a_thread_that_ends_first_leaves_the_settings_of_one_that_goes_on():
    entered, may_leave = threading.Event(), threading.Event()

    def first():
        with own_process_state():
            entered.set()
            may_leave.wait()

    torch.set_default_dtype(torch.float64)
    try:
        (thread := threading.Thread(target=first)).start()
        entered.wait()
        with own_process_state():
            may_leave.set()
            thread.join()
            assert torch.get_default_dtype() == torch.float32
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
