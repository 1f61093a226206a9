"""An equation that runs on the CPU runs on a GPU unchanged."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import ats_ray as ats

HAS_GPU = torch.cuda.is_available()


@pytest.mark.parametrize(
    "device", ["far", pytest.param("cuda", marks=pytest.mark.skipif(not HAS_GPU, reason="no GPU"))]
)
def test_another_device_gives_the_same_losses(device):
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("devices.py"), device], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stdout + done.stderr


@pytest.mark.skipif(HAS_GPU, reason="this machine has a GPU")
@pytest.mark.parametrize("shards", [0, None])
def test_cuda_without_a_gpu_is_refused(shards):
    with pytest.raises(ats.InputError, match="device is cuda"):
        ats.solve("sector", device="cuda", shards=shards, width=8)
