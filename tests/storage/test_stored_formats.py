"""A run folder of each format version, as it was written then, still opens whole. Never regenerate one."""

import pytest
from support import ROOT

import ats_ray as ats
from ats_ray._storage.folder import RunFolder


def test_format_1():
    folder = ROOT / "tests" / "stored" / "format-1"
    solution = ats.load(folder)
    assert solution.value == pytest.approx(8.69000202490216, rel=1e-9)
    assert solution.history["step"].to_pylist() == [8]
    assert solution.equation.dim == 2
    assert len(RunFolder(folder).read_snapshots()[8]) == 16
